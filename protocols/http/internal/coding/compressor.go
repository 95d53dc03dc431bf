package coding

import (
	"bytes"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"

	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
)

const (
	// maxRelayed bounds the encoders of bodies that one client reads. Each holds a few megabytes
	// for as long as that client takes, while a body for the cache is read at the origin's pace.
	maxRelayed = 64
	zstdWindow = 512 << 10
	pieceSize  = 32 << 10
)

// Compressor lends encoders. The zero value is ready for use.
type Compressor struct {
	gzipPool, zstdPool sync.Pool // of *encoder
	relayed            atomic.Int64
}

type encoder struct {
	writer interface {
		io.WriteCloser
		Flush() error
		Reset(io.Writer)
	}
	output bytes.Buffer
	piece  [pieceSize]byte
}

// Compress returns a body that is source in a coding. A source of unknown length may be slow on
// purpose, so what it has sent is never held back. For a relayed body the result is nil if
// there are too many.
func (c *Compressor) Compress(source upstream.Body, coding string, length int64, relayed bool) upstream.Body {
	b := &body{source: source, pool: &c.gzipPool, eager: length < 0}
	if relayed {
		if b.count = &c.relayed; b.count.Add(1) > maxRelayed {
			b.count.Add(-1)
			return nil
		}
	}
	if coding == Zstd {
		b.pool = &c.zstdPool
	}
	if b.encoder, _ = b.pool.Get().(*encoder); b.encoder == nil {
		b.encoder = newEncoder(coding)
	}
	b.writer.Reset(&b.output)
	return b
}

func newEncoder(coding string) *encoder {
	if coding == Gzip {
		return &encoder{writer: gzip.NewWriter(nil)}
	}
	writer, _ := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true)) // these are valid
	return &encoder{writer: writer}
}

type body struct {
	*encoder // nil after Close
	source   upstream.Body
	pool     *sync.Pool
	count    *atomic.Int64 // or nil
	eager    bool
	// end is the source's error, which follows the rest of output.
	end error
}

func (b *body) Ready() bool {
	return b.output.Len() > 0 || b.end != nil || !b.eager && b.source.Ready()
}
func (b *body) Interrupt() { b.source.Interrupt() }

func (b *body) Read(p []byte) (int, error) {
	// The writer's errors could come only from output, which has none.
	for b.output.Len() == 0 && b.end == nil {
		var n int
		n, b.end = b.source.Read(b.piece[:])
		_, _ = b.writer.Write(b.piece[:n])
		if errors.Is(b.end, io.EOF) {
			_ = b.writer.Close()
		} else if b.eager && !b.source.Ready() {
			_ = b.writer.Flush()
		}
	}
	n, _ := b.output.Read(p)
	if b.output.Len() > 0 {
		return n, nil
	}
	return n, b.end
}

func (b *body) Close() error {
	if b.encoder != nil {
		b.output.Reset()
		b.pool.Put(b.encoder)
		if b.encoder = nil; b.count != nil {
			b.count.Add(-1)
		}
	}
	return b.source.Close()
}
