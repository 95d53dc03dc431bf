package predict

import (
	"cmp"
	"slices"

	"github.com/hearthcache/hearth/engine"
)

// maxPerRun bounds the planned prefetches that start together. With minSleep it allows 3,200 a second.
const maxPerRun = 64

// plan is a fetch that a record wants.
type plan struct {
	record *record
	why    reason
	at     engine.Instant
	chance float64
}

// forgetTime is when to drop a record that has no habit: once it has been idle for too long to start one.
func (p *planner) forgetTime(r *record) engine.Instant {
	if r.interval != 0 || len(r.slots) > 0 {
		return never
	}
	return max(r.last.Add(2*p.period), min(r.expires, r.last.Add(longestLifetime)).Add(r.lifetime))
}

// nextWake is when the planner must next look at the record.
func (p *planner) nextWake(r *record) engine.Instant {
	wake := p.forgetTime(r)
	if !r.demand.evaluated {
		wake = min(wake, r.renewalTime())
	}
	for h, s := range p.habits(r) {
		wake = min(wake, h.nextCheck(s), h.nextAttempt(s, r), h.deadline(s))
	}
	return wake
}

// runDue handles the records whose wake time has come. It fetches the likeliest first, in case the budget runs out.
func (p *planner) runDue(now engine.Instant) {
	var plans []plan
	for p.history.wakeQueue.next() <= now && len(plans) < maxPerRun {
		r := p.history.wakeQueue[0].record
		p.expireHabits(r, now)
		if best := p.evaluate(r, now); best.chance >= minChance {
			plans = append(plans, best)
		} else if now >= p.forgetTime(r) {
			p.history.remove(r)
			continue
		}
		p.history.update(r, max(p.nextWake(r), now+1), false)
	}
	slices.SortStableFunc(plans, func(a, b plan) int { return cmp.Compare(b.chance, a.chance) })
	for _, next := range plans {
		if next.chance >= p.budget.threshold(p.config) {
			p.fetch(next, now)
		} else {
			p.counters.declined.Add(1)
		}
	}
}

// evaluate returns the likeliest of the reasons to fetch the record now. One fetch serves them all, so each counts as
// tried.
func (p *planner) evaluate(r *record, now engine.Instant) plan {
	best := plan{record: r, at: now}
	if !r.demand.evaluated && now >= r.renewalTime() {
		best.why, best.chance = reasonSteady, p.evaluateRenewal(r, now)
	}
	for h, s := range p.habits(r) {
		if now >= h.nextCheck(s) {
			if h.checked = true; now < r.expires && p.cached(r) == nil {
				r.expires, r.plainExpires, r.demand.evaluated = now, min(r.plainExpires, now), true
			}
		}
		if chance := h.evaluate(s, r, now); chance > best.chance {
			best.why, best.chance = s.why, chance
		}
	}
	return best
}

func (p *planner) fetch(next plan, now engine.Instant) {
	r, why := next.record, next.why
	job := &engine.Job{Recipe: r.recipe, FreshUntil: r.expires, Report: func(result engine.PrefetchResult) {
		p.counters.count(why, result)
		if result == engine.PrefetchStored || result == engine.PrefetchSkipped {
			// This runs before the clients that joined the fetch are answered. They must not wait for the lock.
			p.engine.Clock().AfterFunc(0, func() { p.finishJob(r, result) })
		}
	}}
	if p.cache.Prefetch(job) {
		r.fetched = now
		p.budget.charge(1)
	}
}

// finishJob refunds a job that did not reach the origin, or notes the entry that it stored.
func (p *planner) finishJob(r *record, result engine.PrefetchResult) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if result == engine.PrefetchSkipped {
		p.budget.charge(-1)
		return
	}
	entry := p.cached(r)
	if entry == nil || !p.history.contains(r) {
		return
	}
	r.fetched = p.engine.Clock().Now()
	r.noteEntry(entry, r.fetched)
	for h := range p.habits(r) {
		h.notBefore = 0 // it assumed a lifetime, and the entry's real one may be shorter
	}
	p.history.update(r, p.nextWake(r), false)
}
