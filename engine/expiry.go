package engine

import "slices"

// expiryHeap orders entries by when they next need attention. It does without
// container/heap, which would allocate for every push. The store's lock guards it.
type expiryHeap struct{ slots []expirySlot }

type expirySlot struct {
	at    Instant
	entry *Entry
}

// due returns an entry whose time has come, or nil.
func (h *expiryHeap) due(now Instant) *Entry {
	if len(h.slots) == 0 || h.slots[0].at > now {
		return nil
	}
	return h.slots[0].entry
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
	if cap(h.slots) > lockBatch && end < cap(h.slots)/4 {
		h.slots = slices.Clone(h.slots)
	}
}

// settle puts slot into the hole at i, or as far up or down as it belongs.
func (h *expiryHeap) settle(i int, slot expirySlot) {
	for parent := (i - 1) / 2; i > 0 && h.slots[parent].at > slot.at; parent = (i - 1) / 2 {
		h.set(i, h.slots[parent])
		i = parent
	}
	for child := 2*i + 1; child < len(h.slots); child = 2*i + 1 {
		if child+1 < len(h.slots) && h.slots[child+1].at < h.slots[child].at {
			child++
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
