package http1

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"strconv"
)

var errChunk = errors.New("the response has a malformed chunk")

// ChunkReader decodes a chunked body. Unlike net/http's, it hands over the part of a chunk that
// has come without waiting for the rest.
type ChunkReader struct {
	// Trailer and Irregular, which is as in ReadResponse's Close, are set once Read returns io.EOF.
	Trailer   http.Header
	Irregular bool

	from *bufio.Reader
	left int64 // of the current chunk
	// begun is set after the first size, from when a line break precedes each.
	begun bool
}

// NewChunkReader returns a reader of the body that starts at from.
func NewChunkReader(from *bufio.Reader) *ChunkReader { return &ChunkReader{from: from} }

// Ready reports whether Read is sure not to wait.
func (c *ChunkReader) Ready() bool {
	arrived, _ := c.from.Peek(c.from.Buffered())
	if c.left == 0 {
		if c.begun {
			arrived = arrived[min(2, len(arrived)):]
		}
		var size []byte
		if size, arrived, _ = bytes.Cut(arrived, []byte("\n")); bytes.HasPrefix(size, []byte("0")) {
			return bytes.HasPrefix(arrived, []byte("\r\n"))
		}
	}
	return len(arrived) > 0
}

// Read waits only if it has nothing to return. It must not be called after an error.
func (c *ChunkReader) Read(p []byte) (n int, err error) {
	for n < len(p) && err == nil && (n == 0 || c.Ready()) {
		if c.left == 0 {
			if err = c.readSize(); err != nil {
				break
			}
			if c.left == 0 {
				if err = c.readTrailer(); err == nil {
					return n, io.EOF
				}
				break
			}
		}
		var got int
		got, err = c.from.Read(p[n : n+int(min(int64(len(p)-n), c.left))])
		n, c.left = n+got, c.left-int64(got)
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (c *ChunkReader) readSize() error {
	if c.begun {
		if end, err := c.from.Peek(2); err != nil {
			return err
		} else if string(end) != "\r\n" {
			return errChunk
		}
		_, _ = c.from.Discard(2) // they are buffered
	}
	c.begun = true
	line, err := c.from.ReadSlice('\n')
	if err != nil {
		return err
	}
	line, ended := bytes.CutSuffix(line, []byte("\r\n"))
	digits, _, _ := bytes.Cut(line, []byte(";"))
	size, err := strconv.ParseUint(string(bytes.TrimRight(digits, " \t")), 16, 62)
	if !ended || err != nil || bytes.IndexByte(line, '\r') >= 0 {
		return errChunk
	}
	c.left = int64(size)
	return nil
}

func (c *ChunkReader) readTrailer() error {
	switch next, err := c.from.Peek(2); {
	case err != nil:
		return err
	case string(next) == "\r\n":
		_, err = c.from.Discard(2)
		return err
	case next[0] == '\n':
		return errChunk
	}
	text, err := readHead(c.from)
	if err == nil {
		c.Trailer = http.Header{}
		c.Irregular, err = parseFields(text, c.Trailer)
	}
	return err
}
