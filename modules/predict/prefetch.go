package predict

import (
	"cmp"
	"slices"
	"time"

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
	if !r.renewalEvaluated {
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
		p.fetchIfAffordable(next, now)
	}
}

// evaluate returns the likeliest of the reasons to fetch the record now. One fetch serves them all, so each counts as
// tried.
func (p *planner) evaluate(r *record, now engine.Instant) plan {
	best := plan{record: r, at: now}
	if !r.renewalEvaluated && now >= r.renewalTime() {
		best.why, best.chance = reasonSteady, p.evaluateRenewal(r, now)
	}
	for h, s := range p.habits(r) {
		if now >= h.nextCheck(s) {
			h.checked = true
			p.checkCached(r, now)
		}
		if chance := h.evaluate(s, r, now); chance > best.chance {
			best.why, best.chance = s.why, chance
		}
	}
	return best
}

// checkCached treats an entry that has been evicted or purged as one that expired just now. With a tier behind memory
// it does nothing: the entry is probably there, and each hit on it would be taken for a fetch that earns budget.
func (p *planner) checkCached(r *record, now engine.Instant) {
	if now < r.expires && p.cache.Tier() == nil && p.cached(r) == nil {
		r.expires, r.plainExpires, r.renewalEvaluated = now, min(r.plainExpires, now), true
	}
}

// fetchIfAffordable reports whether it queued the prefetch, and charged the budget for it.
func (p *planner) fetchIfAffordable(next plan, now engine.Instant) bool {
	if next.chance < p.budget.threshold(p.config) {
		p.counters.declined.Add(1)
		return false
	}
	r, why := next.record, next.why
	job := &engine.Job{Recipe: r.recipe, FreshUntil: r.expires, Report: func(result engine.PrefetchResult) {
		p.counters.count(why, result)
		if result == engine.PrefetchStored || result == engine.PrefetchSkipped {
			// This runs before the clients that joined the fetch are answered. They must not wait for the lock.
			took := p.engine.Clock().Now().Sub(now)
			p.engine.Clock().AfterFunc(0, func() { p.finishJob(r, why, result, took) })
		}
	}}
	if !p.cache.Prefetch(job) {
		return false
	}
	r.fetched = now
	p.budget.charge(1)
	return true
}

// finishJob refunds a job that did not reach the origin, or notes the entry that it stored.
func (p *planner) finishJob(r *record, why reason, result engine.PrefetchResult, took time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if result == engine.PrefetchSkipped {
		p.budget.charge(-1)
		if why == reasonFollows {
			p.refundClients(&r.trial, false)
		}
		return
	}
	p.noteLatency(took)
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
