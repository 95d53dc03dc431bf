package snapshot

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
)

// Both kinds of file are a magic word and a version, then frames. A frame's
// length has a checksum of its own, so that damage is never taken for an end.
const (
	snapshotMagic = "HEARTHSN"
	journalMagic  = "HEARTHJL"
	version       = 1

	preambleSize  = 8 + 4
	frameHeadSize = 1 + 4 + 4
	frameTailSize = 4
	maxFrameSize  = 1 << 30
	bufferSize    = 256 << 10
)

type frameKind byte

const (
	startFrame  frameKind = 'S'
	moduleFrame frameKind = 'M'
	cacheFrame  frameKind = 'C'
	entryFrame  frameKind = 'E'
	endFrame    frameKind = 'Z'
	purgeFrame  frameKind = 'P'
)

var (
	errNewer     = errors.New("it was written by a newer Hearth")
	errCutShort  = errors.New("it ends too early")
	errChecksum  = errors.New("a checksum is wrong")
	errMalformed = errors.New("a record is malformed")
)

func checksum(sum uint32, data []byte) uint32 {
	return crc32.Update(sum, crc32.MakeTable(crc32.Castagnoli), data)
}

func preamble(magic string) []byte { return binary.BigEndian.AppendUint32([]byte(magic), version) }

// frameWriter takes a writer that keeps its first error, or has none.
type frameWriter struct {
	out     io.Writer
	scratch [frameHeadSize]byte
}

// write makes one frame of head and body together.
func (w *frameWriter) write(kind frameKind, head, body []byte) error {
	prefix := binary.BigEndian.AppendUint32(append(w.scratch[:0], byte(kind)), uint32(len(head)+len(body)))
	_, _ = w.out.Write(binary.BigEndian.AppendUint32(prefix, checksum(0, prefix)))
	_, _ = w.out.Write(head)
	_, _ = w.out.Write(body)
	_, err := w.out.Write(binary.BigEndian.AppendUint32(w.scratch[:0], checksum(checksum(0, head), body)))
	return err
}

type frameReader struct {
	in   *bufio.Reader
	size int64
	// offset is where the last whole frame ended.
	offset int64
	buffer []byte
}

func newFrameReader(file io.ReaderAt, size int64, magic string) (*frameReader, error) {
	r := &frameReader{in: bufio.NewReaderSize(io.NewSectionReader(file, 0, size), bufferSize), size: size, offset: preambleSize}
	head, err := r.read(preambleSize)
	if err != nil {
		return nil, err
	}
	switch found := binary.BigEndian.Uint32(head[len(magic):]); {
	case string(head[:len(magic)]) != magic || found == 0:
		return nil, errors.New("it is not a file of Hearth's")
	case found > version:
		return nil, fmt.Errorf("%w (format %d)", errNewer, found)
	}
	return r, nil
}

func (r *frameReader) read(size int) ([]byte, error) {
	r.buffer = slices.Grow(r.buffer[:0], size)[:size]
	_, err := io.ReadFull(r.in, r.buffer)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errCutShort
	}
	return r.buffer, err
}

// next returns a frame, valid until the next call, or io.EOF after the last.
func (r *frameReader) next() (frameKind, []byte, error) {
	if r.offset == r.size {
		return 0, nil, io.EOF
	}
	head, err := r.read(frameHeadSize)
	if err != nil {
		return 0, nil, err
	}
	kind, length := frameKind(head[0]), int64(binary.BigEndian.Uint32(head[1:]))
	end := r.offset + frameHeadSize + length + frameTailSize
	switch {
	case checksum(0, head[:5]) != binary.BigEndian.Uint32(head[5:]):
		return 0, nil, errChecksum
	case length > maxFrameSize:
		return 0, nil, errMalformed
	case end > r.size:
		return 0, nil, errCutShort
	}
	frame, err := r.read(int(length) + frameTailSize)
	if err != nil {
		return 0, nil, err
	}
	if checksum(0, frame[:length]) != binary.BigEndian.Uint32(frame[length:]) {
		return 0, nil, errChecksum
	}
	r.offset = end
	return kind, frame[:length], nil
}
