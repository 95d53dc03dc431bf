package transfer

import (
	"sync"
	"sync/atomic"
)

const (
	// SmallBody is the largest body that may use SmallReserve, so that a few long downloads cannot stop all storing.
	SmallBody = 1 << 20
	// SmallReserve is what small bodies may use beyond the limit.
	SmallReserve = 16 << 20
)

// Budget bounds the memory of all transfers together.
type Budget struct {
	Used  *atomic.Int64
	Limit int64
	// No large body is taken while pins hold more than MaxPinned.
	Pins      *Pins
	MaxPinned int64
}

// take reserves size more bytes for a body that has held bytes so far.
func (b Budget) take(held, size int64) bool {
	limit := b.Limit
	if held+size <= SmallBody {
		limit += SmallReserve
	} else if b.Pins.Bytes.Load() > b.MaxPinned {
		return false
	}
	if b.Used.Add(size) > limit {
		b.Used.Add(-size)
		return false
	}
	return true
}

// Pins counts the large, whole bodies that clients are reading. Eviction does not free such a
// body, so slow clients could otherwise keep any number of them.
type Pins struct {
	Bytes atomic.Int64

	mu      sync.Mutex
	readers map[*byte]int
}

// Has reports whether a client is reading the body, which is not empty.
func (p *Pins) Has(body []byte) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.readers[&body[0]] > 0
}

// Add notes that a body has gained (1) or lost (-1) a reader.
func (p *Pins) Add(body []byte, change int) {
	if len(body) <= SmallBody {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.readers == nil {
		p.readers = map[*byte]int{}
	}
	before := p.readers[&body[0]]
	if p.readers[&body[0]] = before + change; before == 0 {
		p.Bytes.Add(int64(len(body)))
	} else if before+change == 0 {
		delete(p.readers, &body[0])
		p.Bytes.Add(-int64(len(body)))
	}
}
