package predict

import (
	"math/bits"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// turns is a habit's last turns, up to four, behind a leading 1: a 1 for each that it kept, the latest lowest.
type turns uint8

const (
	noTurns  turns = 1
	allTurns turns = 1 << 5
)

func (t turns) then(kept bool) turns {
	if t <<= 1; kept {
		t |= 1
	}
	if t >= allTurns {
		t = allTurns/2 | t%(allTurns/2)
	}
	return t
}

func (t turns) count() int        { return bits.Len8(uint8(t)) - 1 }
func (t turns) kept() int         { return bits.OnesCount8(uint8(t)) - 1 }
func (t turns) keptLast() bool    { return t != noTurns && t&1 == 1 }
func (t turns) missedInARow() int { return bits.TrailingZeros8(uint8(t)) }

// guess is the chance of keeping the next turn, before any odds are known.
func (t turns) guess() float64 { return (float64(t.kept()) + 0.4) / (float64(t.count()) + 0.8) * 0.9 }

// habit is a time at which a request is expected.
type habit struct {
	due engine.Instant
	// resume is the earliest time for the next fetch.
	resume engine.Instant
	// spread is how far from due the request has come on average.
	spread time.Duration
	turns  turns
	// shots counts the fetches weighed for this turn.
	shots uint8
	// looked is set once this turn has made sure that the record's entry has not been evicted or purged.
	looked bool
}

// expect starts a turn.
func (h *habit) expect(due engine.Instant) { *h = habit{due: due, spread: h.spread, turns: h.turns} }

// mostShots bounds the fetches for one turn of a habit that strays by more than its lifetime.
const mostShots = 4

// schedule is what a habit's kind and request decide for it.
type schedule struct {
	why reason
	// every is the time between turns, and tolerance how far from due a visit still keeps one.
	every, tolerance time.Duration
	lifetime         time.Duration
	odds             *[allTurns]odds
	// trust scales the guesses.
	trust float64
}

// cover returns how many lifetimes in a row it takes to cover the likely times, and how far they reach either side of due.
func (h *habit) cover(s schedule) (shots int, reach time.Duration) {
	shots = min(1+int(3*h.spread/s.lifetime), mostShots)
	// A punctual request comes before the middle of the lifetime, or a short one would count as expiring.
	return shots, min(time.Duration(shots)*s.lifetime/2-min(s.lifetime/8, time.Second), s.tolerance)
}

func (h *habit) nextLook(s schedule) engine.Instant {
	if h.looked {
		return never
	}
	_, reach := h.cover(s)
	return h.due.Add(-reach)
}

// nextShot is when the habit next wants a fetch in this turn, or never if the cached entry will do.
func (h *habit) nextShot(s schedule, r *record) engine.Instant {
	shots, reach := h.cover(s)
	// The far end of the reach is too unlikely to be worth a fetch of its own.
	enough := h.due.Add(min(max(reach-s.lifetime/2, 0)+h.spread, reach/2+reach/4))
	at := max(h.due.Add(-reach), h.resume, r.renewalTime())
	if r.expires > enough || at > enough || int(h.shots) > shots {
		return never
	}
	return at
}

// chance is that of the next shot being used, given that the earlier ones of this turn were not.
func (h *habit) chance(s schedule) float64 {
	shots, _ := h.cover(s)
	each := s.odds[h.turns].chance(s.trust*h.turns.guess()) / float64(shots)
	return each / (1 - each*float64(min(int(h.shots), shots-1)))
}

// weigh returns the chance of a shot whose time has come, or 0 if there is none.
func (h *habit) weigh(s schedule, r *record, now engine.Instant) float64 {
	at := h.nextShot(s, r)
	switch {
	case at > now:
		return 0
	case now.Sub(at) > lateness:
		// After a pause or a jump many are late together. Each takes half the time that it has left, which spreads them.
		if h.resume = now.Add(h.due.Sub(now) / 2); h.resume <= now {
			h.resume = never
		}
		return 0
	}
	chance := h.chance(s)
	h.shots++
	h.resume = now.Add(s.lifetime - min(s.lifetime/4, time.Second))
	return chance
}

func (h *habit) matches(s schedule, at engine.Instant) bool {
	return at.Sub(h.due).Abs() <= s.tolerance
}

func (h *habit) closes(s schedule) engine.Instant { return h.due.Add(s.tolerance + 1) }

// keep notes that a visit has kept the turn, and returns the part of its error that the next turn should allow for.
func (h *habit) keep(s schedule, at engine.Instant) (correction time.Duration) {
	off := at.Sub(h.due)
	_, reach := h.cover(s)
	o := &s.odds[h.turns]
	if o.try(); off.Abs() <= reach {
		o.succeed()
	}
	kept := time.Duration(h.turns.kept())
	h.spread += (off.Abs() - h.spread) / (kept + 1)
	h.turns = h.turns.then(true)
	return off / (kept + 2)
}

// pass moves on from a turn that has closed with no visit. A proven habit is not blamed for a turn that began before
// watchedSince, nor are the odds for one that closed while the planner was not running.
func (h *habit) pass(s schedule, now, watchedSince engine.Instant) {
	overdue := now.Sub(h.closes(s))
	if overdue <= lateness {
		s.odds[h.turns].try()
	}
	if h.due.Add(-s.tolerance) >= watchedSince || h.turns.kept() == 0 {
		h.turns = h.turns.then(false)
	}
	h.expect(h.due.Add(overdue.Truncate(s.every) + s.every))
}
