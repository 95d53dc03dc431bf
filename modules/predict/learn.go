package predict

import (
	"math/bits"
	"runtime"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// maxRecipeBytes is the largest request that is tracked.
const maxRecipeBytes = 8 << 10

// demandTable is what the planner needs of the stats module, which collects the entries that clients are answered
// from.
type demandTable interface {
	DrainDemand(cache *engine.Cache, visit func(*engine.Entry, engine.Instant)) (complete bool)
	ClearFrequent(cache *engine.Cache)
}

// variantHash is what tells a record's id from the hash of its key.
func variantHash(cache *engine.Cache, variant string) uint64 {
	if variant == "" {
		return 0
	}
	return bits.RotateLeft64(cache.Hash(variant), 1)
}

// sighting is a report of demand.
type sighting struct {
	entry *engine.Entry
	at    engine.Instant
}

const (
	// sightingBatch is about as many reads from memory as a core can have under way.
	sightingBatch = 32
	// batchesPerTurn take about 0.1 ms.
	batchesPerTurn = 3
)

func (p *planner) gatherDemand(entry *engine.Entry, at engine.Instant) {
	if p.sightings = append(p.sightings, sighting{entry, at}); len(p.sightings) == sightingBatch {
		if p.learnGathered(); p.demandCount/sightingBatch%batchesPerTurn == 0 {
			p.giveWay()
		}
	}
}

// giveWay lets requests have a server's only core, or a second's demand would hold them up for
// some 10 ms. It sleeps because Gosched would return before any socket is polled.
func (p *planner) giveWay() {
	if _, realTime := p.timer.(*time.Timer); realTime && runtime.GOMAXPROCS(0) == 1 {
		time.Sleep(20 * time.Microsecond)
	}
}

// learnGathered first reads what learning will touch, one step at a time for the whole batch. Entries and records
// are scattered, and waiting for them one by one would take longer than the learning.
func (p *planner) learnGathered() {
	var hashes [sightingBatch]uint64
	var records [sightingBatch]*record
	var sum int64
	for i, s := range p.sightings {
		hashes[i], sum = s.entry.Hash(), sum+int64(s.entry.Lifetime())
	}
	for i := range p.sightings {
		records[i] = p.history.records[hashes[i]]
	}
	for _, r := range records[:len(p.sightings)] {
		if r != nil {
			sum += int64(len(r.recipe.Key)+cap(r.slots)+cap(r.successors.list)) + int64(r.last) + int64(r.interval) + int64(r.cost)
		}
	}
	for _, r := range records[:len(p.sightings)] {
		if r != nil && r.older != nil && r.newer != nil {
			sum += int64(r.older.cost) + int64(r.newer.cost) + int64(p.history.wakeQueue[r.queueIndex].at)
		}
	}
	runtime.KeepAlive(sum) // or the compiler would drop the reads
	for _, s := range p.sightings {
		p.learn(s.entry, s.at)
	}
	clear(p.sightings)
	p.sightings = p.sightings[:0]
}

// learn updates the history for a client that was answered from the entry, on a hit or a miss.
func (p *planner) learn(entry *engine.Entry, at engine.Instant) {
	p.demandCount++
	id := entry.Hash() ^ variantHash(p.cache, entry.Variant())
	r := p.history.records[id]
	if r == nil {
		if r = p.startRecord(id, entry, at); r == nil {
			return
		}
	} else {
		at = max(at, r.last) // a miss is reported only when its fetch ends, so it can arrive out of order
		p.account(r, entry, at)
		p.endTrial(r, at)
		p.history.noteVariant(r)
	}
	if r.last < p.windowStart && at >= p.windowStart {
		p.learned++
	}
	if p.isVisit(r, at) {
		p.learnVisit(r, at)
	}
	r.demand.see(at, r.lifetime)
	r.last = at
	p.history.update(r, p.nextWake(r), true)
	p.trim()
}

// startRecord returns nil if the request is not to be tracked.
func (p *planner) startRecord(id uint64, entry *engine.Entry, at engine.Instant) *record {
	// An older entry was paid for when it was stored, and its record has been forgotten since.
	if at.Sub(entry.Born()) < time.Second {
		p.budget.plain++
	}
	visit := p.ghosts.take(id)
	if !p.hasRoomFor(at, visit) {
		p.ghosts.put(id, at)
		return nil
	}
	recipe := entry.Recipe()
	if len(recipe.Key)+len(recipe.Extra)+len(entry.Variant()) > maxRecipeBytes {
		return nil
	}
	r := newRecord(recipe, entry.Variant())
	r.id, r.key, r.plainExpires = id, entry.Hash(), entry.Expires()
	r.noteEntry(entry, at)
	p.restoreFromGhost(r, at, visit)
	p.history.add(r)
	return r
}

// account books a request to the budget. It follows the entry that a plain cache would hold, in plainExpires, and
// compares what that cache would have fetched with what was really fetched.
func (p *planner) account(r *record, entry *engine.Entry, at engine.Instant) {
	// An entry's times can shift a little on its way through a tier.
	known := entry.Expires() == r.expires || entry.Tiered() && entry.Expires().Sub(r.expires).Abs() < shortestLifetime
	if known || at < r.fetched {
		// The planner knows this entry, so nothing was fetched for this client. If the plain cache would have missed,
		// a prefetch has taken the place of that fetch, and is refunded.
		if at >= r.plainExpires {
			r.plainExpires = at.Add(entry.Lifetime())
			p.budget.plain++
			p.budget.charge(-1)
		}
		return
	}
	if r.plainExpires <= max(r.expires, at) {
		// The entry is new, and the plain cache would have needed one too. If it came from an early refresh, it
		// overlaps the old entry, and that part of the fetch is extra load.
		overlap := min(max(1-float64(entry.Expires().Sub(r.expires))/float64(max(entry.Lifetime(), shortestLifetime)), 0), 1)
		r.plainExpires = entry.Expires()
		p.budget.plain += 1 - overlap
		p.budget.refreshing += overlap
	} else {
		// The plain cache would still have hit. The prefetched entry was fetched earlier than the plain one and so
		// expired earlier, which makes this fetch a cost of prediction.
		p.budget.charge(1)
	}
	if recipe := entry.Recipe(); len(recipe.Key)+len(recipe.Extra)+len(r.variant()) <= maxRecipeBytes {
		r.recipe.Extra = recipe.Extra
	}
	r.noteEntry(entry, at)
}

// cached returns the record's entry, fresh or stale, or nil.
func (p *planner) cached(r *record) *engine.Entry {
	for _, entry := range p.cache.Peek(r.recipe.Key) {
		if entry.Variant() == r.variant() {
			return entry
		}
	}
	return nil
}
