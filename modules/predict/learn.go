package predict

import (
	"math/bits"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// maxRecipeBytes is the largest request that is tracked.
const maxRecipeBytes = 8 << 10

// demandTable is the stats module.
type demandTable interface {
	DrainDemand(cache *engine.Cache, visit func(*engine.Entry, engine.Instant)) (complete bool)
	ClearFrequent(cache *engine.Cache)
}

func (p *planner) recordID(keyHash uint64, variant string) uint64 {
	if variant == "" {
		return keyHash
	}
	return keyHash ^ bits.RotateLeft64(p.cache.Hash(variant), 1)
}

// learn takes in that a client was answered from the entry.
func (p *planner) learn(entry *engine.Entry, at engine.Instant) {
	id := p.recordID(entry.Hash(), entry.Variant())
	r := p.history.records[id]
	if r == nil {
		if r = p.startRecord(id, entry, at); r == nil {
			return
		}
	} else {
		at = max(at, r.last) // a miss is reported when its fetch ends
		p.account(r, entry, at)
	}
	if r.last < p.windowStart && at >= p.windowStart {
		p.learned++
	}
	if p.isVisit(r, at) {
		p.learnVisit(r, at)
	}
	r.demand.see(at, r.lifetime)
	r.last = at
	p.history.refile(r, p.nextWake(r), true)
	p.trim()
}

func (p *planner) startRecord(id uint64, entry *engine.Entry, at engine.Instant) *record {
	// An older entry was paid for when it was stored, and its record has been forgotten since.
	if at.Sub(entry.Born()) < time.Second {
		p.budget.plain++
	}
	r := &record{id: id, recipe: entry.Recipe(), variant: entry.Variant(), plainExpires: entry.Expires()}
	if len(r.recipe.Key)+len(r.recipe.Extra)+len(r.variant) > maxRecipeBytes {
		return nil
	}
	r.noteEntry(entry, at)
	p.recall(r, at)
	p.history.add(r)
	return r
}

// account compares what a sighting cost the origin with what it would have cost with no prediction.
func (p *planner) account(r *record, entry *engine.Entry, at engine.Instant) {
	if entry.Expires() == r.expires || at < r.fetched {
		if at >= r.plainExpires { // a prefetch stood in for this client's fetch
			r.plainExpires = at.Add(entry.Lifetime())
			p.budget.plain++
			p.budget.charge(-1)
		}
		return
	}
	if r.plainExpires <= max(r.expires, at) {
		// What overlaps the entry before is time that a plain cache would not have paid for.
		overlap := min(max(1-float64(entry.Expires().Sub(r.expires))/float64(max(entry.Lifetime(), shortestLifetime)), 0), 1)
		r.plainExpires = entry.Expires()
		p.budget.plain += 1 - overlap
		p.budget.refreshing += overlap
	} else { // the prefetched entry began earlier than a plain one, and so ran out sooner
		p.budget.charge(1)
	}
	if recipe := entry.Recipe(); len(recipe.Key)+len(recipe.Extra)+len(r.variant) <= maxRecipeBytes {
		r.recipe.Extra = recipe.Extra
	}
	r.noteEntry(entry, at)
}

// cached returns the record's entry, fresh or stale, or nil.
func (p *planner) cached(r *record) *engine.Entry {
	for _, entry := range p.cache.Peek(r.recipe.Key) {
		if entry.Variant() == r.variant {
			return entry
		}
	}
	return nil
}
