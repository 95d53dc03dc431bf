package diskcache

import (
	"sync"
	"sync/atomic"
)

const recentSlots = 1 << 16

// recentReads tells which objects are hot: those that are read again before half as many bytes as memory
// holds have been read, so that memory would have had them. Objects share slots, and a race may mix
// two up, which only moves one up sooner or later.
type recentReads struct {
	window, bytes atomic.Int64
	slots         [recentSlots]struct {
		id atomic.Uint64
		at atomic.Int64
	}
}

func (r *recentReads) has(id uint64) bool {
	slot := &r.slots[id%recentSlots]
	return slot.id.Load() == id && r.bytes.Load()-slot.at.Load() < r.window.Load()/2
}

func (r *recentReads) add(id uint64, size int) {
	slot := &r.slots[id%recentSlots]
	slot.at.Store(r.bytes.Add(int64(size)))
	slot.id.Store(id)
}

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
