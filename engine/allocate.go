package engine

import "slices"

// inlineEntry is a small entry and its data in one allocation. That halves the objects
// that the collector visits, and a hit reads neighbouring cache lines.
type inlineEntry[Array any] struct {
	Entry
	room Array
}

func (e *Entry) in(room []byte) *Entry {
	e.data = room[:0]
	return e
}

// allocateEntry returns an empty entry whose data has room for size bytes. The capacity
// shows the true allocation: with the Entry, each array fills one of Go's size classes.
func allocateEntry(size int) *Entry {
	switch {
	case size <= 64:
		e := new(inlineEntry[[64]byte])
		return e.in(e.room[:])
	case size <= 96:
		e := new(inlineEntry[[96]byte])
		return e.in(e.room[:])
	case size <= 128:
		e := new(inlineEntry[[128]byte])
		return e.in(e.room[:])
	case size <= 160:
		e := new(inlineEntry[[160]byte])
		return e.in(e.room[:])
	case size <= 192:
		e := new(inlineEntry[[192]byte])
		return e.in(e.room[:])
	}
	return new(Entry).in(slices.Grow([]byte(nil), size))
}
