package engine

import (
	"math"
	"slices"
)

const (
	never = Instant(math.MaxInt64)
	// reapBatch is how many entries expire before hooks hear of them.
	reapBatch = 1024
	// heapArity children fill a cache line. A shallow heap also moves few entries.
	heapArity = 4
	// A heap with room for no more than minHeapRoom is not worth shrinking.
	minHeapRoom = 64
)

// dueBy notes that the hash's shard needs attention at a time. Its lock is held.
func (s *store) dueBy(hash uint64, at Instant) {
	if due := &s.due[shardIndex(hash)]; int64(at) < due.Load() {
		due.Store(int64(at))
		s.lowerSoonest(at)
	}
}

func (s *store) lowerSoonest(at Instant) {
	for old := s.soonest.Load(); int64(at) < old && !s.soonest.CompareAndSwap(old, int64(at)); {
		old = s.soonest.Load()
	}
}

// firstDue returns the shard that has waited longest for attention, if any has.
func (s *store) firstDue(now Instant) (index int, found bool) {
	if int64(now) < s.soonest.Load() {
		return 0, false
	}
	index, at := s.earliestDue()
	if at > now {
		s.soonest.Store(int64(never))
		index, at = s.earliestDue() // again, for what was lowered before that
		s.lowerSoonest(at)
	}
	return index, at <= now
}

func (s *store) earliestDue() (index int, earliest Instant) {
	earliest = never
	for i := range s.due {
		if at := Instant(s.due[i].Load()); at < earliest {
			index, earliest = i, at
		}
	}
	return index, earliest
}

// expireFirst handles the first entry of a shard's heap, if that is what made the shard due.
func (s *store) expireFirst(gone []departure, index int, now Instant) []departure {
	shard, due := &s.shards[index], &s.due[index]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	switch first := shard.expiry.first(); {
	case first.at > min(now, Instant(due.Load())):
	case now < first.entry.drops: // it is watched
		shard.expiry.move(first.entry, first.entry.drops)
		gone = append(gone, departure{entry: first.entry, stays: true})
	default:
		gone = s.remove(gone, shard, first.entry, EvictedExpired)
	}
	due.Store(int64(shard.expiry.first().at))
	return gone
}

// expireForRoom lets what has expired go before anything is evicted for e.
func (s *store) expireForRoom(gone []departure, e *Entry, now Instant) []departure {
	for {
		index, found := s.firstDue(now)
		if !found || s.order.fits(e.cost()) {
			return gone
		}
		gone = s.expireFirst(gone, index, now)
	}
}

// reap expires one batch of entries, and reports whether more are due.
func (s *store) reap(now Instant) (gone []departure, more bool) {
	for {
		index, found := s.firstDue(now)
		if !found || len(gone) == reapBatch {
			return gone, found
		}
		gone = s.expireFirst(gone, index, now)
	}
}

// watch marks a prefetched entry and has it looked at when it expires, unless
// it has left already.
func (s *store) watch(e *Entry, job *Job) bool {
	shard := s.shard(e.hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if e.linked {
		e.prefetch.Store(job)
		shard.expiry.move(e, e.expires)
		s.dueBy(e.hash, e.expires)
	}
	return e.linked
}

// expiryHeap orders a shard's entries by when they next need attention. It does without
// container/heap, which would allocate for every push. The shard's lock guards it.
type expiryHeap struct{ slots []expirySlot }

type expirySlot struct {
	at    Instant
	entry *Entry
}

func (h *expiryHeap) first() expirySlot {
	if len(h.slots) == 0 {
		return expirySlot{at: never}
	}
	return h.slots[0]
}

func (h *expiryHeap) push(e *Entry, at Instant) {
	h.slots = append(h.slots, expirySlot{})
	h.settle(len(h.slots)-1, expirySlot{at, e})
}

func (h *expiryHeap) move(e *Entry, at Instant) { h.settle(int(e.heapIndex), expirySlot{at, e}) }

func (h *expiryHeap) remove(e *Entry) {
	end := len(h.slots) - 1
	last := h.slots[end]
	h.slots[end] = expirySlot{}
	h.slots = h.slots[:end]
	if last.entry != e {
		h.settle(int(e.heapIndex), last)
	}
	if cap(h.slots) > minHeapRoom && end < cap(h.slots)/4 {
		h.slots = slices.Clone(h.slots)
	}
}

// settle puts slot into the hole at i, or as far up or down as it belongs.
func (h *expiryHeap) settle(i int, slot expirySlot) {
	for parent := (i - 1) / heapArity; i > 0 && h.slots[parent].at > slot.at; parent = (i - 1) / heapArity {
		h.set(i, h.slots[parent])
		i = parent
	}
	for eldest := heapArity*i + 1; eldest < len(h.slots); eldest = heapArity*i + 1 {
		child := eldest
		for other := eldest + 1; other < min(eldest+heapArity, len(h.slots)); other++ {
			if h.slots[other].at < h.slots[child].at {
				child = other
			}
		}
		if h.slots[child].at >= slot.at {
			break
		}
		h.set(i, h.slots[child])
		i = child
	}
	h.set(i, slot)
}

func (h *expiryHeap) set(i int, slot expirySlot) {
	h.slots[i] = slot
	slot.entry.heapIndex = int32(i) // far fewer than 2^31 fit in memory
}
