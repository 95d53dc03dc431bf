package predict

import (
	"math"
	"slices"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	never = engine.Instant(math.MaxInt64)
	// Lifetimes are held within these bounds when planning.
	shortestLifetime = 100 * time.Millisecond
	longestLifetime  = 30 * 24 * time.Hour
)

// record is the history of one repeatable request. The planner's lock guards it.
type record struct {
	id      uint64
	recipe  engine.Recipe
	variant string

	// lifetime is what a new response is expected to have.
	lifetime time.Duration
	// expires is when the cached entry does, as last heard; plainExpires is when it would with no prediction.
	expires, plainExpires engine.Instant
	// fetched is when a prefetch last started or ended.
	fetched engine.Instant
	// last is the latest sighting, and visit the latest that followed a pause.
	last, visit engine.Instant

	demand demand
	// rhythm is the habit of coming back after interval, if interval is not 0. slots are the habits of the period.
	interval time.Duration
	rhythm   habit
	slots    []habit

	// countsDown is set when fetching early brought no more time, as happens behind another cache.
	countsDown bool
	returned   bool
	// busy is set for a request that comes at so many times that any one of them says little.
	busy bool

	place
}

// noteEntry takes in an entry that the record has not heard of.
func (r *record) noteEntry(entry *engine.Entry, now engine.Instant) {
	// Another cache hands on only what is left of a lifetime, so one short answer is not believed at once.
	if now < r.expires && entry.Expires().Sub(r.expires).Abs() <= time.Second && entry.Expires().Sub(now) < r.lifetime*3/4 {
		r.countsDown = true
	} else {
		r.lifetime = min(max(entry.Lifetime(), r.lifetime/2, shortestLifetime), longestLifetime)
	}
	r.expires, r.demand.weighed = entry.Expires(), false
}

// renewalTime is when to fetch so that the next entry follows on from the cached one.
func (r *record) renewalTime() engine.Instant {
	if r.countsDown {
		return r.expires.Add(time.Second) // lifetimes in whole seconds hide up to one more
	}
	return r.expires.Add(-min(r.lifetime/4, time.Second))
}

// keepsSchedule reports whether habits have explained the request lately.
func (r *record) keepsSchedule() bool {
	return r.interval != 0 && r.rhythm.turns.keptLast() ||
		len(r.slots) > 0 && !slices.ContainsFunc(r.slots, func(h habit) bool { return !h.turns.keptLast() })
}

func (r *record) tier() tier {
	if r.interval != 0 && r.rhythm.turns.kept() >= 2 {
		return habitual
	}
	for i := range r.slots {
		if kept := r.slots[i].turns.kept(); kept >= 2 || kept == 1 && !r.busy {
			return habitual
		}
	}
	if r.returned {
		return returning
	}
	return seenOnce
}
