package stats

import (
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
)

// ringSize bounds the sightings of one cache that wait to be read, and so the work that they cause in a second.
const ringSize = 1 << 14

// ring carries sightings from any number of requests to one reader. Adding takes no lock and allocates nothing.
type ring struct {
	added, removed atomic.Uint64
	overflowed     atomic.Bool
	slots          [ringSize]sighting
}

type sighting struct {
	entry atomic.Pointer[engine.Entry] // set last, and nil while the slot is being filled
	at    engine.Instant
}

func (r *ring) add(entry *engine.Entry, at engine.Instant) bool {
	for {
		removed, n := r.removed.Load(), r.added.Load()
		if n-removed >= ringSize {
			if !r.overflowed.Load() {
				r.overflowed.Store(true)
			}
			return false
		}
		if r.added.CompareAndSwap(n, n+1) {
			slot := &r.slots[n%ringSize]
			slot.at = at
			slot.entry.Store(entry)
			return true
		}
	}
}

// read visits the sightings from position from on, and returns the position after them.
func (r *ring) read(from uint64, visit func(*engine.Entry, engine.Instant)) uint64 {
	for end := r.added.Load(); from < end; from++ {
		slot := &r.slots[from%ringSize]
		entry := slot.entry.Load()
		if entry == nil {
			break
		}
		visit(entry, slot.at)
	}
	return from
}

// release frees the slots before a position that read has returned.
func (r *ring) release(end uint64) {
	for n := r.removed.Load(); n < end; n++ {
		r.slots[n%ringSize].entry.Store(nil)
	}
	r.removed.Store(end)
}
