package diskcache

import (
	"slices"
	"sync"
)

// purgesUnderWay holds back the stamp of new objects until a purge has cleared memory too. A copy
// read just before the purge may be renewed by a 304 just after it, and must not then count as newer.
type purgesUnderWay struct {
	mu sync.Mutex
	// stamps has the journal's stamp at the start of each.
	stamps []uint64
}

func (p *purgesUnderWay) begin(stamp uint64) (end func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stamps = append(p.stamps, stamp)
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		i := slices.Index(p.stamps, stamp)
		p.stamps = slices.Delete(p.stamps, i, i+1)
	}
}

// holdBack returns the stamp for an object, given the journal's.
func (p *purgesUnderWay) holdBack(stamp uint64) uint64 {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.stamps) == 0 {
		return stamp
	}
	return min(stamp, slices.Min(p.stamps))
}
