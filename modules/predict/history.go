package predict

import (
	"unsafe"

	"github.com/hearthcache/hearth/engine"
)

// tier ranks records for eviction. Each tier is an LRU list, and the lowest is evicted first, so a flood of names that
// are seen once cannot push out habits.
type tier uint8

const (
	seenOnce tier = iota
	returning
	habitual
	tierCount
)

// reserved is the memory that a lower tier may keep, or a history full of habits could never learn a new one. Names
// seen once need the least, because their ghosts remember most of what their records did.
func (t tier) reserved(limit int64) int64 {
	if t == seenOnce {
		return limit / 12
	}
	return limit / 5
}

// position is a record's place in its tier's list and in the wake queue.
type position struct {
	older, newer *record
	queueIndex   int32
	// cost is the size that the record had when it was linked, which unlink must take off again.
	cost int32
}

// history holds a planner's records, by id, by tier and by wake time.
type history struct {
	// varied holds one record for each key that has variants. It keeps the successors of them all, because the variant
	// of a request that misses is not known.
	varied    map[uint64]*record
	records   map[uint64]*record
	tiers     [tierCount]recordList
	wakeQueue wakeQueue
}

type recordList struct {
	oldest, newest *record
	bytes          int64
}

func (h *history) bytes() int64 {
	return h.tiers[seenOnce].bytes + h.tiers[returning].bytes + h.tiers[habitual].bytes
}

func (r *record) size() int32 {
	// The record's places in the map and the wake queue, with their room to grow, and the allocator's rounding.
	const mapOverhead = 40
	const overhead = mapOverhead + 24 + 8
	size := overhead + int(unsafe.Sizeof(*r)) + cap(r.slots)*int(unsafe.Sizeof(habit{})) +
		cap(r.successors.list)*int(unsafe.Sizeof(successor{}))
	if r.variant() != "" {
		size += mapOverhead
	}
	return int32(size + (len(r.recipe.Key)+len(r.recipe.Extra)+len(r.variant()))*9/8) //nolint:gosec // bounded by maxRecipeBytes
}

func (h *history) add(r *record) {
	if h.records == nil {
		h.records, h.varied = map[uint64]*record{}, map[uint64]*record{}
	}
	h.records[r.id] = r
	h.noteVariant(r)
	h.wakeQueue.add(r)
	h.link(r)
}

func (h *history) remove(r *record) {
	delete(h.records, r.id)
	if h.varied[r.key] == r {
		delete(h.varied, r.key)
	}
	h.wakeQueue.remove(r)
	h.unlink(r)
}

// noteVariant lets the record stand for its key, if it is a variant and no other does.
func (h *history) noteVariant(r *record) {
	if r.variant() != "" && h.varied[r.key] == nil {
		h.varied[r.key] = r
	}
}

// byKey returns the record that stands for the hash of a key, or nil.
func (h *history) byKey(key uint64) *record {
	if r := h.varied[key]; r != nil {
		return r
	}
	return h.records[key]
}

// byVariant is byKey, but prefers the given variant.
func (h *history) byVariant(key, variant uint64) *record {
	if r := h.records[key^variant]; r != nil {
		return r
	}
	return h.byKey(key)
}

func (h *history) contains(r *record) bool { return h.records[r.id] == r }

// update must follow every change to a record. If a client has just requested it, it becomes the newest of its tier.
func (h *history) update(r *record, wake engine.Instant, requested bool) {
	if requested || r.tier() != r.listedTier || r.size() != r.cost {
		h.relink(r)
	}
	h.wakeQueue.move(r, wake)
}

// victim returns the record to evict next, or nil if all fit in limit.
func (h *history) victim(limit int64) *record {
	if h.bytes() <= limit {
		return nil
	}
	for t := range habitual {
		if h.tiers[t].bytes > t.reserved(limit) {
			return h.tiers[t].oldest
		}
	}
	return h.tiers[habitual].oldest
}

func (h *history) relink(r *record) {
	h.unlink(r)
	h.link(r)
}

func (h *history) link(r *record) {
	r.listedTier, r.cost = r.tier(), r.size()
	list := &h.tiers[r.listedTier]
	if r.older, r.newer = list.newest, nil; r.older == nil {
		list.oldest = r
	} else {
		r.older.newer = r
	}
	list.newest = r
	list.bytes += int64(r.cost)
}

func (h *history) unlink(r *record) {
	list := &h.tiers[r.listedTier]
	if r.older == nil {
		list.oldest = r.newer
	} else {
		r.older.newer = r.newer
	}
	if r.newer == nil {
		list.newest = r.older
	} else {
		r.newer.older = r.older
	}
	r.older, r.newer = nil, nil
	list.bytes -= int64(r.cost)
}
