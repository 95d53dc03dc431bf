package predict

import (
	"cmp"
	"slices"

	"github.com/hearthcache/hearth/engine"
)

// mostPerRun bounds the prefetches that start together. With shortestRest it allows 3,200 a second.
const mostPerRun = 64

// plan is a fetch that a record wants.
type plan struct {
	record *record
	why    reason
	at     engine.Instant
	chance float64
}

// forgetTime is when a record with no habit left has been idle for too long to begin one.
func (p *planner) forgetTime(r *record) engine.Instant {
	if r.interval != 0 || len(r.slots) > 0 {
		return never
	}
	return max(r.last.Add(2*p.period), min(r.expires, r.last.Add(longestLifetime)).Add(r.lifetime))
}

func (p *planner) nextWake(r *record) engine.Instant {
	wake := p.forgetTime(r)
	if !r.demand.weighed {
		wake = min(wake, r.renewalTime())
	}
	for h, s := range p.habits(r) {
		wake = min(wake, h.nextLook(s), h.nextShot(s, r), h.closes(s))
	}
	return wake
}

// act attends to the records whose time has come, and fetches for the surest first.
func (p *planner) act(now engine.Instant) {
	var plans []plan
	for p.history.agenda.next() <= now && len(plans) < mostPerRun {
		r := p.history.agenda[0].record
		p.closeTurns(r, now)
		if best := p.weigh(r, now); best.chance >= leastChance {
			plans = append(plans, best)
		} else if now >= p.forgetTime(r) {
			p.history.remove(r)
			continue
		}
		p.history.refile(r, max(p.nextWake(r), now+1), false)
	}
	slices.SortStableFunc(plans, func(a, b plan) int { return cmp.Compare(b.chance, a.chance) })
	for _, next := range plans {
		if next.chance >= p.budget.threshold(p.tuning) {
			p.fetch(next, now)
		} else {
			p.tally.declined.Add(1)
		}
	}
}

// weigh returns the best of the reasons to fetch now, and uses them all up.
func (p *planner) weigh(r *record, now engine.Instant) plan {
	best := plan{record: r, at: now}
	if !r.demand.weighed && now >= r.renewalTime() {
		best.why, best.chance = becauseSteady, p.weighRenewal(r, now)
	}
	for h, s := range p.habits(r) {
		if now >= h.nextLook(s) {
			if h.looked = true; now < r.expires && p.cached(r) == nil {
				r.expires, r.plainExpires, r.demand.weighed = now, min(r.plainExpires, now), true
			}
		}
		if chance := h.weigh(s, r, now); chance > best.chance {
			best.why, best.chance = s.why, chance
		}
	}
	return best
}

func (p *planner) fetch(next plan, now engine.Instant) {
	r, why := next.record, next.why
	job := &engine.Job{Recipe: r.recipe, FreshUntil: r.expires, Report: func(result engine.PrefetchResult) {
		p.tally.count(why, result)
		if result == engine.PrefetchStored || result == engine.PrefetchSkipped {
			// Clients may have joined the fetch, and must not wait for the lock.
			p.engine.Clock().AfterFunc(0, func() { p.settle(r, result) })
		}
	}}
	if p.cache.Prefetch(job) {
		r.fetched = now
		p.budget.charge(1)
	}
}

// settle takes in how a job has ended.
func (p *planner) settle(r *record, result engine.PrefetchResult) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if result == engine.PrefetchSkipped {
		p.budget.charge(-1)
		return
	}
	entry := p.cached(r)
	if entry == nil || !p.history.holds(r) {
		return
	}
	r.fetched = p.engine.Clock().Now()
	r.noteEntry(entry, r.fetched)
	for h := range p.habits(r) {
		h.resume = 0 // the entry now says how long the fetch lasts, which may be less than was expected
	}
	p.history.refile(r, p.nextWake(r), false)
}
