package predict

import (
	"time"

	"github.com/hearthcache/hearth/engine"
)

// glimpseShare is the divisor that gives the glimpses their part of the memory.
const glimpseShare = 8

// glimpses remembers when forgotten requests last came, in 8 bytes each. On a busy server the record of a daily job
// is pushed out long before the next day, and this lets the second visit count as the second. A newer glimpse takes
// the place of an older, and nothing is ever fetched for one.
type glimpses []glimpse

type glimpse struct{ fingerprint, second uint32 }

const glimpseBytes = 8

func (g glimpses) place(id uint64) (*glimpse, uint32) {
	return &g[id%uint64(len(g))], uint32(id>>32) | 1
}

func (g glimpses) put(id uint64, at engine.Instant) {
	place, fingerprint := g.place(id)
	*place = glimpse{fingerprint, uint32(at / engine.Instant(time.Second))} //nolint:gosec // good until 2106
}

func (g glimpses) take(id uint64) (at engine.Instant, found bool) {
	if len(g) == 0 {
		return 0, false
	}
	place, fingerprint := g.place(id)
	if found = place.fingerprint == fingerprint; found {
		at, *place = engine.Instant(place.second)*engine.Instant(time.Second), glimpse{}
	}
	return at, found
}

// trim forgets records until the history fits.
func (p *planner) trim() {
	limit := p.memory - p.memory/glimpseShare
	for r := p.history.surplus(limit); r != nil; r = p.history.surplus(limit) {
		if p.glimpses == nil {
			p.glimpses = make(glimpses, p.memory/glimpseShare/glimpseBytes)
		}
		p.glimpses.put(r.id, r.visit)
		p.history.remove(r)
	}
}

// recall gives a new record what is known of its last visit. The odds learn nothing from it, because they never heard
// of the glimpses that did not come back.
func (p *planner) recall(r *record, at engine.Instant) {
	visit, found := p.glimpses.take(r.id)
	switch gap := at.Sub(visit); {
	case !found || gap > 2*p.period+p.window/2:
	case gap > p.period/2 && (gap+p.window/2)%p.period <= p.window:
		r.slots, r.returned = []habit{{due: at.Add(p.period), turns: noTurns.then(true)}}, true
	case gap > shortestPause:
		r.visit = visit
	}
}
