package predict

import (
	"unsafe"

	"github.com/hearthcache/hearth/engine"
)

// tier says how much a record has proved. A record pushes out one of a higher tier only where that tier holds more
// than its share, so names that are seen once cannot push out habits, however many there are.
type tier uint8

const (
	seenOnce tier = iota
	returning
	habitual
	tierCount
)

// reserved is the part of the memory that each of the lower tiers may keep, so that new habits can still be found.
const reserved = 5

// place is where a record stands in its history.
type place struct {
	older, newer *record
	agendaIndex  int32
	cost         int32
	filed        tier
}

// history holds a planner's records, within a bound.
type history struct {
	records map[uint64]*record
	tiers   [tierCount]recordList
	agenda  agenda
}

type recordList struct {
	oldest, newest *record
	bytes          int64
}

func (h *history) bytes() int64 {
	return h.tiers[seenOnce].bytes + h.tiers[returning].bytes + h.tiers[habitual].bytes
}

func (r *record) size() int32 {
	// The record's places in the map and the agenda, with their room to grow, and the allocator's rounding.
	const overhead = 40 + 24 + 32
	size := overhead + int(unsafe.Sizeof(*r)) + cap(r.slots)*int(unsafe.Sizeof(habit{}))
	return int32(size + (len(r.recipe.Key)+len(r.recipe.Extra)+len(r.variant))*9/8) //nolint:gosec // bounded by maxRecipeBytes
}

func (h *history) add(r *record) {
	if h.records == nil {
		h.records = map[uint64]*record{}
	}
	h.records[r.id] = r
	h.agenda.add(r)
	h.link(r)
}

func (h *history) remove(r *record) {
	delete(h.records, r.id)
	h.agenda.remove(r)
	h.unlink(r)
}

func (h *history) holds(r *record) bool { return h.records[r.id] == r }

// refile follows a change to the record. One that was wanted becomes the newest of its tier.
func (h *history) refile(r *record, wake engine.Instant, wanted bool) {
	if wanted || r.tier() != r.filed || r.size() != r.cost {
		h.unlink(r)
		h.link(r)
	}
	h.agenda.move(r, wake)
}

// surplus returns the record to forget next, or nil if all fit in limit.
func (h *history) surplus(limit int64) *record {
	if h.bytes() <= limit {
		return nil
	}
	for t := range habitual {
		if h.tiers[t].bytes > limit/reserved {
			return h.tiers[t].oldest
		}
	}
	return h.tiers[habitual].oldest
}

func (h *history) link(r *record) {
	r.filed, r.cost = r.tier(), r.size()
	list := &h.tiers[r.filed]
	if r.older, r.newer = list.newest, nil; r.older == nil {
		list.oldest = r
	} else {
		r.older.newer = r
	}
	list.newest = r
	list.bytes += int64(r.cost)
}

func (h *history) unlink(r *record) {
	list := &h.tiers[r.filed]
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
