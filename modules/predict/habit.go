package predict

import (
	"math/bits"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// outcomes records whether a habit was kept or missed the last four times that it was due. Each time is a bit, 1 for
// kept, with the latest lowest. A leading 1 marks the length, so 0b110 reads "kept, then missed".
type outcomes uint8

const (
	noOutcomes      outcomes = 1
	outcomePatterns outcomes = 1 << 5
)

// then appends an outcome, and drops the oldest if there were four already.
func (o outcomes) then(kept bool) outcomes {
	if o <<= 1; kept {
		o |= 1
	}
	if o >= outcomePatterns {
		o = outcomePatterns/2 | o%(outcomePatterns/2)
	}
	return o
}

func (o outcomes) count() int        { return bits.Len8(uint8(o)) - 1 }
func (o outcomes) kept() int         { return bits.OnesCount8(uint8(o)) - 1 }
func (o outcomes) keptLast() bool    { return o != noOutcomes && o&1 == 1 }
func (o outcomes) missedInARow() int { return bits.TrailingZeros8(uint8(o)) }

// guess estimates the chance that the habit is kept next time. It stands in until a success rate has been measured.
func (o outcomes) guess() float64 {
	return (float64(o.kept()) + 0.4) / (float64(o.count()) + 0.8) * 0.9
}

// habit is a time at which a request is expected. Once the request has come or the time has passed, due moves on to
// the next occurrence.
type habit struct {
	due engine.Instant
	// notBefore holds back the next attempt while the entry from the last one should still be fresh.
	notBefore engine.Instant
	// spread is how far from due the request has come on average, in nanoseconds. As a float32 it keeps a habit to 24
	// bytes.
	spread   float32
	outcomes outcomes
	// attempts counts the prefetches considered for this occurrence, whether or not the budget allowed them.
	attempts uint8
	// checked is set once the planner has looked, for this occurrence, whether the entry is still in the cache.
	checked bool
}

// expect starts the next occurrence.
func (h *habit) expect(due engine.Instant) {
	*h = habit{due: due, spread: h.spread, outcomes: h.outcomes}
}

// maxAttempts bounds the lifetimes that are fetched in a row for a habit whose time varies by more than one lifetime.
const maxAttempts = 4

// schedule holds the parameters of a habit. They follow from its kind and its record, so they are computed and not
// stored.
type schedule struct {
	why reason
	// every is the time between occurrences. A visit within tolerance of the due time keeps the habit.
	every, tolerance time.Duration
	lifetime         time.Duration
	rates            *[outcomePatterns]successRate
	// discount scales the guess down for kinds of habit that often appear by chance.
	discount float64
}

// coverage returns how many entries, fetched one after another, it takes to cover the times at which the request is
// likely. Together they reach that far before and after the due time.
func (h *habit) coverage(s schedule) (attempts int, reach time.Duration) {
	attempts = min(1+int(3*time.Duration(h.spread)/s.lifetime), maxAttempts)
	// The reach is a little short of half, so that a punctual request comes in the first half of the lifetime. In the
	// second half, its hit on a short-lived entry would start a needless refresh.
	return attempts, min(time.Duration(attempts)*s.lifetime/2-min(s.lifetime/8, time.Second), s.tolerance)
}

// nextCheck is when to make sure that the entry has not been evicted or purged, which the planner is not told.
func (h *habit) nextCheck(s schedule) engine.Instant {
	if h.checked {
		return never
	}
	_, reach := h.coverage(s)
	return h.due.Add(-reach)
}

// nextAttempt is when to fetch for this occurrence. It is never if the cached entry lasts long enough.
func (h *habit) nextAttempt(s schedule, r *record) engine.Instant {
	attempts, reach := h.coverage(s)
	// An entry that lasts until this time will do. A request after it is too unlikely to be worth another fetch.
	enough := h.due.Add(min(max(reach-s.lifetime/2, 0)+time.Duration(h.spread), reach/2+reach/4))
	at := max(h.due.Add(-reach), h.notBefore, r.renewalTime())
	if r.expires > enough || at > enough || int(h.attempts) > attempts {
		return never
	}
	return at
}

// chance is the chance that the next attempt is used. The habit's chance is spread evenly over its attempts, and each
// one that went unused makes the remaining ones likelier.
func (h *habit) chance(s schedule) float64 {
	attempts, _ := h.coverage(s)
	each := s.rates[h.outcomes].chance(s.discount*h.outcomes.guess()) / float64(attempts)
	return each / (1 - each*float64(min(int(h.attempts), attempts-1)))
}

// evaluate uses up an attempt whose time has come, and returns its chance. It returns 0 if none is due.
func (h *habit) evaluate(s schedule, r *record, now engine.Instant) float64 {
	at := h.nextAttempt(s, r)
	switch {
	case at > now:
		return 0
	case now.Sub(at) > maxDelay:
		// After a suspend or a jump of the clock, many attempts are overdue at once. Each waits for half of the time
		// left until its request is due, which spreads them out instead of sending a burst.
		if h.notBefore = now.Add(h.due.Sub(now) / 2); h.notBefore <= now {
			h.notBefore = never
		}
		return 0
	}
	chance := h.chance(s)
	h.attempts++
	h.notBefore = now.Add(s.lifetime - min(s.lifetime/4, time.Second))
	return chance
}

func (h *habit) matches(s schedule, at engine.Instant) bool {
	return at.Sub(h.due).Abs() <= s.tolerance
}

// deadline is the first instant at which the occurrence counts as missed.
func (h *habit) deadline(s schedule) engine.Instant { return h.due.Add(s.tolerance + 1) }

// recordKept notes that a visit came as expected. It returns how far to shift the next occurrence towards that visit,
// which is less the more often the habit has been kept.
func (h *habit) recordKept(s schedule, at engine.Instant) (correction time.Duration) {
	off := at.Sub(h.due)
	_, reach := h.coverage(s)
	o := &s.rates[h.outcomes]
	if o.try(); off.Abs() <= reach {
		o.succeed()
	}
	kept := time.Duration(h.outcomes.kept())
	h.spread += (float32(off.Abs()) - h.spread) / float32(kept+1)
	h.outcomes = h.outcomes.then(true)
	return off / (kept + 2)
}

// recordMissed moves on from an occurrence that passed with no visit.
//
// The planner may simply not have seen the visit. So a habit that has been kept before is not marked down for an
// occurrence that began before watchedSince, and the success rate ignores one that passed while the planner was not
// running.
func (h *habit) recordMissed(s schedule, now, watchedSince engine.Instant) {
	overdue := now.Sub(h.deadline(s))
	if overdue <= maxDelay {
		s.rates[h.outcomes].try()
	}
	if h.due.Add(-s.tolerance) >= watchedSince || h.outcomes.kept() == 0 {
		h.outcomes = h.outcomes.then(false)
	}
	h.expect(h.due.Add(overdue.Truncate(s.every) + s.every))
}
