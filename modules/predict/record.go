package predict

import (
	"math"
	"slices"
	"time"
	"unique"

	"github.com/hearthcache/hearth/engine"
)

const (
	never = engine.Instant(math.MaxInt64)
	// Lifetimes are held within these bounds when planning.
	shortestLifetime = 100 * time.Millisecond
	longestLifetime  = 30 * 24 * time.Hour
)

// record is the history of one repeatable request. The planner's lock guards it. Its fields are packed to fill one of
// the allocator's size classes, since their size decides how many requests fit in the memory.
type record struct {
	// key is the hash of the key. id also takes in the variant, and equals key if there is none.
	id, key uint64
	recipe  engine.Recipe
	// variantText is interned, because a site has few variants. It is the zero Handle if there is none.
	variantText unique.Handle[string]

	// lifetime is what a new response is expected to have.
	lifetime time.Duration
	// expires is when the cached entry expires, as far as the planner knows. plainExpires is when the entry of a cache
	// with no prediction would.
	expires, plainExpires engine.Instant
	// fetched is when a prefetch last started or ended.
	fetched engine.Instant
	// last is the time of the latest request, and visit that of the latest one that followed a pause.
	last, visit engine.Instant

	demand demand
	// intervalHabit expects the request again after interval, unless that is 0. slots expect it at times of the
	// period.
	interval      time.Duration
	intervalHabit habit
	slots         []habit

	// successors is what follows this request. trial is open while this request is itself expected to follow one.
	successors successors
	trial      followTrial
	// checkedAt is the low bits of the last second in which needsFetch looked for the entry in the cache.
	checkedAt uint16

	// renewalEvaluated is set once renewing the cached entry has been considered.
	renewalEvaluated bool
	// countsDown is set when an early fetch brought no later expiry, as happens when the origin is itself a cache.
	countsDown bool
	// returned is set from the second visit on.
	returned bool
	// busy is set for a request that comes at so many times that any one of them says little.
	busy bool

	// listedTier is the tier whose list the record is in, until history.update moves it.
	listedTier tier
	position
}

func newRecord(recipe engine.Recipe, variant string) *record {
	r := &record{recipe: recipe}
	if variant != "" {
		r.variantText = unique.Make(variant)
	}
	return r
}

func (r *record) variant() string {
	if r.variantText == (unique.Handle[string]{}) {
		return ""
	}
	return r.variantText.Value()
}

// noteEntry updates the record for a newly stored entry.
func (r *record) noteEntry(entry *engine.Entry, now engine.Instant) {
	// An origin that is a cache passes on only what is left of its own copy. A new entry that expires with the old one
	// shows that. For the same reason, one short answer lowers the expected lifetime by half at most.
	if now < r.expires && entry.Expires().Sub(r.expires).Abs() <= time.Second && entry.Expires().Sub(now) < r.lifetime*3/4 {
		r.countsDown = true
	} else {
		r.lifetime = min(max(entry.Lifetime(), r.lifetime/2, shortestLifetime), longestLifetime)
	}
	r.expires, r.renewalEvaluated = entry.Expires(), false
}

// renewalTime is when to fetch so that there is no gap between the cached entry and the next. Behind another cache a
// gap cannot be avoided, and the fetch waits until that copy has expired too.
func (r *record) renewalTime() engine.Instant {
	if r.countsDown {
		return r.expires.Add(time.Second) // TTLs are rounded down, so its copy may last a second longer
	}
	return r.expires.Add(-min(r.lifetime/4, time.Second))
}

// keepsSchedule reports whether the request has lately come when its habits said that it would.
func (r *record) keepsSchedule() bool {
	return r.interval != 0 && r.intervalHabit.outcomes.keptLast() ||
		len(r.slots) > 0 && !slices.ContainsFunc(r.slots, func(h habit) bool { return !h.outcomes.keptLast() })
}

func (r *record) tier() tier {
	if r.interval != 0 && r.intervalHabit.outcomes.kept() >= 2 {
		return habitual
	}
	for i := range r.slots {
		if kept := r.slots[i].outcomes.kept(); kept >= 2 || kept == 1 && !r.busy {
			return habitual
		}
	}
	if r.returned {
		return returning
	}
	return seenOnce
}
