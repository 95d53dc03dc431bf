package predict

import (
	"time"

	"github.com/hearthcache/hearth/engine"
)

// One part in ghostShare of the memory goes to the ghosts.
const ghostShare = 8

// Each second, a full history replaces one record for each memoryPerReplacement bytes, or minReplacements if that is
// more. It then takes about a minute to replace them all.
const (
	memoryPerReplacement = 32 << 10
	minReplacements      = 256
)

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

// take removes a ghost and returns its time, or 0 if there is none.
func (g ghosts) take(id uint64) (at engine.Instant) {
	if len(g) == 0 {
		return 0
	}
	cell, fingerprint := g.cell(id)
	if cell.fingerprint == fingerprint {
		at, *cell = engine.Instant(cell.second)*engine.Instant(time.Second), ghost{}
	}
	return at
}

func (p *planner) historyLimit() int64 { return p.memory - p.memory/ghostShare - p.clients.bytes() }

// hasRoomFor decides whether a request gets a record, or only a ghost. visit is the time of its last ghost, or 0.
//
// Where clients ask for far more names than fit, nearly every request is for a name with no record. Giving each one a
// record would cost more than serving it, and would evict all records before any could lead to a prefetch. So a full
// history takes in only so many a second, half of them kept for names that have a ghost. A habit always gets in.
func (p *planner) hasRoomFor(at, visit engine.Instant) bool {
	const nearlyFull = 2 * maxRecipeBytes
	if p.ghosts == nil || p.history.bytes()+nearlyFull < p.historyLimit() || visit != 0 && p.isPeriodic(at.Sub(visit)) {
		return true
	}
	if second := wholeSeconds(at); second > p.replacedIn {
		p.replacedIn, p.replaced = second, 0
	}
	most := max(p.memory/memoryPerReplacement, minReplacements)
	if visit == 0 {
		most /= 2
	}
	if p.replaced >= most {
		return false
	}
	p.replaced++
	return true
}

// isPeriodic reports whether a gap between visits is about one or two periods.
func (p *planner) isPeriodic(gap time.Duration) bool {
	return gap > p.period/2 && gap <= 2*p.period+p.window/2 && (gap+p.window/2)%p.period <= p.window
}

// trim evicts records, leaving a ghost of each, until the history fits in its memory.
func (p *planner) trim() {
	limit := p.historyLimit()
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
func (p *planner) restoreFromGhost(r *record, at, visit engine.Instant) {
	switch gap := at.Sub(visit); {
	case visit == 0 || gap > 2*p.period+p.window/2:
	case p.isPeriodic(gap):
		r.slots, r.returned = []habit{{due: at.Add(p.period), outcomes: noOutcomes.then(true)}}, true
	case gap > shortestPause:
		r.visit = visit
	}
}
