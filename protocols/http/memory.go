package http

import (
	"sync"
	"sync/atomic"
)

const (
	leastFillBudget = 64 << 20
	// smallBody is the largest body that may use smallReserve, so that a few long downloads cannot stop all storing.
	smallBody    = 1 << 20
	smallReserve = 16 << 20
)

// budget bounds the memory of all transfers together.
type budget struct {
	used  *atomic.Int64
	limit int64
	// No large body is taken while pins hold more than mostPinned.
	pins       *pins
	mostPinned int64
}

// take reserves size more bytes for a body that has held bytes so far.
func (b budget) take(held, size int64) bool {
	limit := b.limit
	if held+size <= smallBody {
		limit += smallReserve
	} else if b.pins.bytes.Load() > b.mostPinned {
		return false
	}
	if b.used.Add(size) > limit {
		b.used.Add(-size)
		return false
	}
	return true
}

// pins counts the large, whole bodies that clients are reading. Eviction does not free such a
// body, so slow clients could otherwise keep any number of them.
type pins struct {
	bytes atomic.Int64

	mu      sync.Mutex
	readers map[*byte]int
}

// add notes that a body has gained (1) or lost (-1) a reader.
func (p *pins) add(body []byte, change int) {
	if len(body) <= smallBody {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.readers == nil {
		p.readers = map[*byte]int{}
	}
	before := p.readers[&body[0]]
	if p.readers[&body[0]] = before + change; before == 0 {
		p.bytes.Add(int64(len(body)))
	} else if before+change == 0 {
		delete(p.readers, &body[0])
		p.bytes.Add(-int64(len(body)))
	}
}
