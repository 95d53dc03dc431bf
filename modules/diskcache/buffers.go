package diskcache

import "sync"

const (
	bufferStep    = 8 << 10
	bufferClasses = 32
)

// bufferPool spares the collector the bodies that are read, sent once and not kept.
type bufferPool [bufferClasses + 1]sync.Pool

type buffer struct {
	data    []byte
	release func()
}

// get returns a buffer and, if it can be used again, the function that gives it back. Calling that is optional.
func (p *bufferPool) get(size int) ([]byte, func()) {
	class := (size + bufferStep - 1) / bufferStep
	if class < 2 || class > bufferClasses {
		return make([]byte, size), nil
	}
	b, _ := p[class].Get().(*buffer)
	if b == nil {
		b = &buffer{data: make([]byte, class*bufferStep)}
		b.release = func() { p[class].Put(b) }
	}
	return b.data[:size], b.release
}
