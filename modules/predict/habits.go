package predict

import (
	"iter"
	"math/bits"
	"slices"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// maxSlots bounds the times in a period at which one request is expected, apart from its rhythm.
	maxSlots = 8
	// busySlots is how many unproven times make a request busy.
	busySlots = 3
	// shortestPause is more than the second to which sightings are thinned, so constant demand is one visit.
	shortestPause = 1500 * time.Millisecond
	spacings      = 5
)

// habitOdds holds the odds of keeping a turn: for slots of quiet and of busy requests, and for rhythms by the number of
// lifetimes between turns, because the nearer they are the more often a visit fits by chance.
type habitOdds struct {
	slots   [2][allTurns]odds
	rhythms [spacings][allTurns]odds
}

func (p *planner) slotSchedule(r *record) schedule {
	s := schedule{why: becausePeriod, every: p.period, tolerance: p.window / 2, lifetime: r.lifetime, odds: &p.habitOdds.slots[0], trust: 1}
	if r.busy {
		s.odds, s.trust = &p.habitOdds.slots[1], 0.5
	}
	return s
}

func (p *planner) rhythmSchedule(r *record) schedule {
	spacing := min(bits.Len64(uint64(r.interval/r.lifetime)), spacings-1) //nolint:gosec // both are positive
	return schedule{
		why: becauseInterval, every: r.interval, tolerance: min(r.interval/4, max(r.interval/16, min(r.lifetime, p.window)/2)),
		lifetime: r.lifetime, odds: &p.habitOdds.rhythms[spacing], trust: 0.8,
	}
}

// habits visits each of the record's habits with its schedule.
func (p *planner) habits(r *record) iter.Seq2[*habit, schedule] {
	return func(yield func(*habit, schedule) bool) {
		if r.interval != 0 && !yield(&r.rhythm, p.rhythmSchedule(r)) {
			return
		}
		s := p.slotSchedule(r)
		for i := range r.slots {
			if !yield(&r.slots[i], s) {
				return
			}
		}
	}
}

// isVisit reports whether a sighting starts something, rather than carrying on what went before.
func (p *planner) isVisit(r *record, at engine.Instant) bool {
	return at.Sub(r.last) >= max(min(r.lifetime, p.window)/2, min(shortestPause, p.period/2))
}

// learnVisit credits the habits that expected a visit, and starts those that could explain it.
func (p *planner) learnVisit(r *record, at engine.Instant) {
	p.closeTurns(r, at)
	s := p.slotSchedule(r)
	slot := slices.IndexFunc(r.slots, func(h habit) bool { return h.matches(s, at) })
	if slot >= 0 {
		h := &r.slots[slot]
		h.expect(h.due.Add(h.keep(s, at) + p.period))
	}
	if onBeat := p.learnRhythm(r, at, slot >= 0); slot < 0 && !onBeat {
		p.addSlot(r, at)
	}
	r.visit = at
}

func (p *planner) learnRhythm(r *record, at engine.Instant, inSlot bool) (onBeat bool) {
	if r.visit == 0 {
		return false
	}
	r.returned = true
	if r.interval != 0 {
		if s := p.rhythmSchedule(r); r.rhythm.matches(s, at) {
			r.interval = max(r.interval+r.rhythm.keep(s, at), shortestLifetime)
			r.rhythm.expect(at.Add(r.interval))
			if r.rhythm.turns.kept() >= 2 {
				// The rhythm explains the earlier visits better than the times of the period that they were taken for.
				r.slots = slices.DeleteFunc(r.slots, func(h habit) bool { return h.turns.kept() == 0 })
			}
			return true
		}
		if r.rhythm.turns.keptLast() && r.rhythm.turns.kept() >= 2 {
			return false // someone else's visit, between two beats
		}
		p.rhythmSchedule(r).odds[r.rhythm.turns].try()
	}
	// What comes once a period is its slot's business, which follows the wall clock.
	if r.interval = at.Sub(r.visit); inSlot && r.interval >= p.period-p.window {
		r.interval = 0
	}
	r.rhythm = habit{due: at.Add(r.interval), turns: noTurns}
	return false
}

// addSlot keeps the slots that are on trial when there is no room, or a busy request would never finish a trial.
func (p *planner) addSlot(r *record, at engine.Instant) {
	slot, unproven := habit{due: at.Add(p.period), turns: noTurns}, 0
	for i := range r.slots {
		if r.slots[i].due.Sub(slot.due).Abs() <= p.window/2 {
			return
		}
		if r.slots[i].turns.kept() == 0 {
			unproven++
		}
	}
	r.busy = unproven+1 >= busySlots
	if len(r.slots) < maxSlots {
		r.slots = append(r.slots, slot)
	}
}

// closeTurns passes the turns that nobody came for, and drops the habits that have lapsed.
func (p *planner) closeTurns(r *record, now engine.Instant) {
	for h, s := range p.habits(r) {
		switch {
		case now < h.closes(s):
		case h.matches(s, r.last) && s.why == becausePeriod && h.turns.kept() > 0:
			// Demand that was already under way hid the visit.
			h.expect(h.due.Add(s.every))
		default:
			h.pass(s, now, p.watchedSince)
		}
	}
	if r.interval != 0 && r.rhythm.turns.missedInARow() > min(r.rhythm.turns.kept(), 2) {
		r.interval = 0
	}
	// A new slot outlasts one skipped turn, and a proven one a long weekend.
	r.slots = slices.DeleteFunc(r.slots, func(h habit) bool {
		return h.turns.kept() == 0 && (h.turns.count() >= 2 || r.busy && h.turns.count() == 1)
	})
	if r.busy && !slices.ContainsFunc(r.slots, func(h habit) bool { return h.turns.kept() < 2 }) {
		r.busy = false
	}
}
