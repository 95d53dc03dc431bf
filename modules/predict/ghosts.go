package predict

import (
	"time"

	"github.com/hearthcache/hearth/engine"
)

// One part in ghostShare of the memory goes to the ghosts.
const ghostShare = 8

// ghosts remembers when requests that have no record last came, in 8 bytes each. A busy server evicts the record of a
// daily job long before the next day. Its ghost lets the second visit be recognised as the second.
//
// It is a hash table with no collision handling: a new ghost overwrites the one in its cell. A ghost has no recipe, so
// nothing can be fetched for it.
type ghosts []ghost

type ghost struct{ fingerprint, second uint32 }

const ghostBytes = 8

func (g ghosts) cell(id uint64) (*ghost, uint32) {
	return &g[id%uint64(len(g))], uint32(id>>32) | 1
}

func (g ghosts) put(id uint64, at engine.Instant) {
	cell, fingerprint := g.cell(id)
	*cell = ghost{fingerprint, wholeSeconds(at)}
}

// take removes a ghost and returns its time.
func (g ghosts) take(id uint64) (at engine.Instant, found bool) {
	if len(g) == 0 {
		return 0, false
	}
	cell, fingerprint := g.cell(id)
	if found = cell.fingerprint == fingerprint; found {
		at, *cell = engine.Instant(cell.second)*engine.Instant(time.Second), ghost{}
	}
	return at, found
}

// trim evicts records, leaving a ghost of each, until the history fits in its memory.
func (p *planner) trim() {
	limit := p.memory - p.memory/ghostShare - p.clients.bytes()
	for r := p.history.victim(limit); r != nil; r = p.history.victim(limit) {
		if p.ghosts == nil {
			p.ghosts = make(ghosts, p.memory/ghostShare/ghostBytes)
		}
		p.ghosts.put(r.id, r.visit)
		p.history.remove(r)
	}
}

// restoreFromGhost gives a new record what its ghost knows. A visit about one or two periods ago becomes a habit that
// has been kept once. Any other recent visit is kept as the start of an interval.
//
// The success rates are left alone. They never count the ghosts that do not come back, so counting those that do would
// make them too hopeful.
func (p *planner) restoreFromGhost(r *record, at engine.Instant) {
	visit, found := p.ghosts.take(r.id)
	switch gap := at.Sub(visit); {
	case !found || gap > 2*p.period+p.window/2:
	case gap > p.period/2 && (gap+p.window/2)%p.period <= p.window:
		r.slots, r.returned = []habit{{due: at.Add(p.period), outcomes: noOutcomes.then(true)}}, true
	case gap > shortestPause:
		r.visit = visit
	}
}
