package predict

import (
	"iter"
	"math/bits"
	"slices"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// maxSlots bounds the slots of one request. A slot is a habit that recurs at one time of the period.
	maxSlots = 8
	// A request with busySlots slots that have never been kept is busy: it comes so often that its times mean little.
	busySlots = 3
	// shortestPause is the least silence that separates two visits. An entry reports demand once a second, so this
	// must be longer for constant demand to count as one visit.
	shortestPause = 1500 * time.Millisecond
	// spacings is the number of classes of interval, by powers of two of the lifetime.
	spacings = 5
)

// habitRates measures how often habits are kept, by their recent outcomes. Slots of quiet and of busy requests are
// measured apart. So are short and long intervals, because a visit often fits a short one by chance.
type habitRates struct {
	slots     [2][outcomePatterns]successRate
	intervals [spacings][outcomePatterns]successRate
}

func (p *planner) slotSchedule(r *record) schedule {
	s := schedule{why: reasonPeriod, every: p.period, tolerance: p.window / 2, lifetime: r.lifetime, rates: &p.habitRates.slots[0], discount: 1}
	if r.busy {
		s.rates, s.discount = &p.habitRates.slots[1], 0.5
	}
	return s
}

func (p *planner) intervalSchedule(r *record) schedule {
	spacing := min(bits.Len64(uint64(r.interval/r.lifetime)), spacings-1) //nolint:gosec // both are positive
	return schedule{
		why: reasonInterval, every: r.interval, tolerance: min(r.interval/4, max(r.interval/16, min(r.lifetime, p.window)/2)),
		lifetime: r.lifetime, rates: &p.habitRates.intervals[spacing], discount: 0.8,
	}
}

// habits visits each of the record's habits with its schedule.
func (p *planner) habits(r *record) iter.Seq2[*habit, schedule] {
	return func(yield func(*habit, schedule) bool) {
		if r.interval != 0 && !yield(&r.intervalHabit, p.intervalSchedule(r)) {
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

// isVisit reports whether a request starts a visit, which is a run of requests after a pause. Habits predict only the
// start of a visit; renewals look after the rest.
func (p *planner) isVisit(r *record, at engine.Instant) bool {
	return at.Sub(r.last) >= max(min(r.lifetime, p.window)/2, min(shortestPause, p.period/2))
}

// learnVisit credits the habits that expected a visit. If none did, it supposes that the visit will recur a period
// later.
func (p *planner) learnVisit(r *record, at engine.Instant) {
	p.expireHabits(r, at)
	s := p.slotSchedule(r)
	slot := slices.IndexFunc(r.slots, func(h habit) bool { return h.matches(s, at) })
	if slot >= 0 {
		h := &r.slots[slot]
		h.expect(h.due.Add(h.recordKept(s, at) + p.period))
	}
	if onTime := p.learnInterval(r, at, slot >= 0); slot < 0 && !onTime {
		p.addSlot(r, at)
	}
	r.visit = at
}

// learnInterval reports whether the visit came one interval after the last. If not, the gap since the last visit
// becomes the new interval, unless the old one is well established.
func (p *planner) learnInterval(r *record, at engine.Instant, inSlot bool) (onTime bool) {
	if r.visit == 0 {
		return false
	}
	r.returned = true
	if r.interval != 0 {
		if s := p.intervalSchedule(r); r.intervalHabit.matches(s, at) {
			r.interval = max(r.interval+r.intervalHabit.recordKept(s, at), shortestLifetime)
			r.intervalHabit.expect(at.Add(r.interval))
			if r.intervalHabit.outcomes.kept() >= 2 {
				// The earlier visits each started a slot. The interval explains them better, so those slots go.
				r.slots = slices.DeleteFunc(r.slots, func(h habit) bool { return h.outcomes.kept() == 0 })
			}
			return true
		}
		if r.intervalHabit.outcomes.keptLast() && r.intervalHabit.outcomes.kept() >= 2 {
			return false // probably another client, between two visits of the regular one
		}
		p.intervalSchedule(r).rates[r.intervalHabit.outcomes].try()
	}
	// A request that comes once a period is left to its slot, because slots follow the wall clock and intervals do
	// not.
	if r.interval = at.Sub(r.visit); inSlot && r.interval >= p.period-p.window {
		r.interval = 0
	}
	r.intervalHabit = habit{due: at.Add(r.interval), outcomes: noOutcomes}
	return false
}

// addSlot expects the request again a period after at. When there is no room it keeps the old slots: if new ones
// replaced them, no slot of a busy request would last until it was due.
func (p *planner) addSlot(r *record, at engine.Instant) {
	slot, unproven := habit{due: at.Add(p.period), outcomes: noOutcomes}, 0
	for i := range r.slots {
		if r.slots[i].due.Sub(slot.due).Abs() <= p.window/2 {
			return
		}
		if r.slots[i].outcomes.kept() == 0 {
			unproven++
		}
	}
	r.busy = unproven+1 >= busySlots
	if len(r.slots) < maxSlots {
		r.slots = append(r.slots, slot)
	}
}

// expireHabits records the occurrences that have been missed, and drops the habits that were missed too often.
func (p *planner) expireHabits(r *record, now engine.Instant) {
	for h, s := range p.habits(r) {
		switch {
		case now < h.deadline(s):
		case h.matches(s, r.last) && s.why == reasonPeriod && h.outcomes.kept() > 0:
			// The request did come, but as part of a visit that began earlier. That counts neither way.
			h.expect(h.due.Add(s.every))
		default:
			h.recordMissed(s, now, p.watchedSince)
		}
	}
	if r.interval != 0 && r.intervalHabit.outcomes.missedInARow() > min(r.intervalHabit.outcomes.kept(), 2) {
		r.interval = 0
	}
	// A new slot survives one miss. One that has been kept survives three, so a daily job outlasts a long weekend.
	r.slots = slices.DeleteFunc(r.slots, func(h habit) bool {
		return h.outcomes.kept() == 0 && (h.outcomes.count() >= 2 || r.busy && h.outcomes.count() == 1)
	})
	if r.busy && !slices.ContainsFunc(r.slots, func(h habit) bool { return h.outcomes.kept() < 2 }) {
		r.busy = false
	}
}
