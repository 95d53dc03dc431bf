package diskcache

import "sync/atomic"

const (
	recentSlots = 1 << 16
	// An object up to smallObject moves up to memory on its second read, and a larger one on its third. Moving
	// that up costs more than several reads from the page cache, and many cold objects are read twice by chance.
	smallObject = 32 << 10
	longestRun  = 2
)

// recentReads tells which objects are hot. Reads count as a run while each comes before half as many bytes as
// memory holds have been read since the last, so that memory would have had the object. Objects share slots,
// and a race may mix two up, which only moves one up sooner or later.
type recentReads struct {
	window, bytes atomic.Int64
	slots         [recentSlots]struct {
		// run is the ID, with the length of the run in place of the bits that chose the slot.
		run atomic.Uint64
		at  atomic.Int64
	}
}

// count returns the length of an object's present run of reads.
func (r *recentReads) count(id uint64) uint64 {
	slot := &r.slots[id%recentSlots]
	if run := slot.run.Load(); run/recentSlots == id/recentSlots && r.bytes.Load()-slot.at.Load() < r.window.Load()/2 {
		return run % recentSlots
	}
	return 0
}

// hot reports whether the next read of an object moves it up.
func (r *recentReads) hot(id uint64, size int) bool {
	count := r.count(id)
	return count == longestRun || count > 0 && size <= smallObject
}

func (r *recentReads) add(id uint64, size int) {
	slot, count := &r.slots[id%recentSlots], min(r.count(id)+1, longestRun)
	slot.at.Store(r.bytes.Add(int64(size)))
	slot.run.Store(id - id%recentSlots + count)
}
