package predict

import (
	"cmp"
	"slices"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// A request follows those that the same client made up to followWindow earlier.
	followWindow = 10 * time.Second
	// A client that repeats a request within repeatWindow is retrying, and the repeat is ignored.
	repeatWindow = 2 * time.Second
	// Past promptDemand reports of demand in a second, the rest wait for the planner's own timer.
	promptDemand = 2048
)

// followTrial is an open prediction that a record's request is about to come.
type followTrial struct {
	// rate is nil if no trial is open.
	rate   *successRate
	opened engine.Instant
	// trigger and teacher are the networks that were charged for a prefetch. trigger is 0 if there was none.
	trigger, teacher uint32
}

// followFeed is the feed's wake-up call.
func (p *planner) followFeed() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer == nil {
		p.feed.take(nil)
		return
	}
	// The feed can wake the planner hundreds of times a second. Draining the demand each time would lift the bound that
	// the size of its queue puts on the cost of learning.
	if p.demandCount < promptDemand {
		p.catchUp()
	} else {
		p.advanceClock()
		p.followEvents()
	}
}

// followEvents comes after the demand has been learnt, so that new requests have their records.
func (p *planner) followEvents() {
	p.events = p.feed.take(p.events)
	if p.learnFollows && len(p.events) > 0 {
		p.lastEvent = p.ran
		for _, e := range p.events {
			p.follow(e)
		}
	} else if p.ran.Sub(p.lastEvent) > p.horizon() {
		p.clients = clients{} // an idle server gives the memory back
	}
	if p.eventCount += len(p.events); p.ran.Sub(p.resampled) >= time.Second {
		p.feed.resample(p.eventCount)
		p.eventCount, p.demandCount, p.resampled = 0, 0, p.ran
	}
}

// follow learns what a request follows, and fetches what is likely to follow it.
func (p *planner) follow(e event) {
	s, a := p.clientOf(e)
	s.variant = cmp.Or(e.variant, s.variant)
	if s.askedSince(e.key, e.at.Add(-repeatWindow)) {
		return
	}
	r := p.history.byKey(e.key)
	if s.firstMiss != 0 && p.history.byKey(s.firstMiss) != nil {
		a.earned, s.firstMiss = a.earned+1, 0
	}
	if e.missed && r == nil {
		s.firstMiss = e.key
	} else if e.missed {
		a.earned++
	}
	limited := a.isOverLimit(p.share)
	if expected := p.learnPredecessors(s, e, limited); expected && limited && e.missed && r != nil {
		// A prefetch would have been used. Without this credit, a client whose traffic has become predictable would stay
		// over its limit until its charges had faded.
		a.triggered.used++
	}
	s.push(recentRequest{e.key, e.at})
	if r == nil || !p.history.contains(r) { // new successors may have pushed it out
		return
	}
	if p.fetchSuccessors(r, s, a); !limited || r.successors.isOnlyFor(e.network) {
		r.successors.countRequest(e, p.horizon())
	}
}

// learnPredecessors counts the event's request as a successor of the client's recent ones, and reports whether it was
// already a likely one. A client that is over its limit teaches only about requests that nobody else makes.
func (p *planner) learnPredecessors(s *session, e event, limited bool) (expected bool) {
	for _, earlier := range s.recent {
		gap := e.at.Sub(earlier.at)
		// What came before the client's previous request for this key has been credited with that one.
		if gap > followWindow || earlier.key == e.key {
			break
		}
		if gap < p.latency {
			continue // a prefetch would not have landed in time
		}
		if r := p.history.byKey(earlier.key); r != nil {
			expected = expected || r.successors.expects(e.key)
			if !limited || r.successors.isOnlyFor(e.network) {
				r.successors.countFollower(e)
			}
			if r.size() != r.cost {
				p.history.relink(r)
			}
		}
	}
	p.trim()
	return expected
}

// candidate is a successor that is likely to be asked for, and is not in the cache.
type candidate struct {
	record  *record
	rate    *successRate
	chance  float64
	teacher uint32
}

// fetchSuccessors fetches for the likeliest first, and opens a trial for each, whether it was fetched or not.
func (p *planner) fetchSuccessors(r *record, s *session, a *account) {
	// A key with no record cannot be fetched, and most often is not cacheable. It keeps its place only if it came again.
	r.successors.remove(func(next successor) bool {
		return next.followed == 1 && next.seen > 1 && p.history.byKey(next.key) == nil
	})
	candidates := make([]candidate, 0, maxSuccessors)
	for _, next := range r.successors.list {
		if next.guess() < minChance {
			continue
		}
		if target := p.history.byVariant(next.key, s.variant); target != nil && p.needsFetch(target) {
			rate := p.followRates.of(next, a.trials > heavyTrials)
			candidates = append(candidates, candidate{target, rate, rate.chance(next.guess()), next.teacher})
		}
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int { return cmp.Compare(b.chance, a.chance) })
	for _, c := range candidates {
		if c.teacher == a.network {
			c.teacher = 0 // it is charged once
		}
		teacher := p.accountOf(c.teacher)
		if a.isOverLimit(p.share) || teacher != nil && teacher.isOverLimit(p.share) {
			p.counters.clientLimited.Add(1)
			continue
		}
		trial := &c.record.trial
		if !p.isOnTrial(c.record) {
			*trial = followTrial{rate: c.rate, opened: p.ran}
			c.rate.try()
			a.trials++
		}
		if c.chance >= minChance && p.fetchIfAffordable(plan{record: c.record, why: reasonFollows, chance: c.chance}, p.ran) {
			trial.trigger, trial.teacher = a.network, c.teacher
			if a.triggered.unused++; teacher != nil {
				teacher.taught.unused++
			}
		}
	}
}

func (p *planner) isOnTrial(r *record) bool {
	return r.trial.rate != nil && p.ran.Sub(r.trial.opened) < r.lifetime
}

// needsFetch reports whether the record's request would miss now.
func (p *planner) needsFetch(r *record) bool {
	if p.ran < r.expires {
		// Evictions and purges are not reported, so the cache has to be asked. Once a second is enough.
		if second := uint16(wholeSeconds(p.ran) & 0xffff); r.checkedAt != second {
			r.checkedAt = second
			p.checkCached(r, p.ran)
		}
		if p.ran < r.expires {
			return false
		}
	}
	// After one prefetch, the next waits for the trial to end. That covers a fetch under way, and one that failed.
	return !p.isOnTrial(r) || r.trial.trigger == 0
}

// endTrial is called when a client has asked for the record.
func (p *planner) endTrial(r *record, at engine.Instant) {
	if r.trial.rate == nil {
		return
	}
	if waited := at.Sub(r.trial.opened); waited < r.lifetime {
		if waited < p.latency {
			r.trial.rate.cancel() // no prefetch could have landed, so it would have neither saved nor cost anything
		} else {
			r.trial.rate.succeed()
		}
		if a := p.accountOf(r.trial.trigger); a != nil {
			a.earned++ // for the miss that did not happen
		}
		p.refundClients(&r.trial, true)
	}
	r.trial = followTrial{}
}

func (p *planner) refundClients(trial *followTrial, used bool) {
	if a := p.accountOf(trial.trigger); a != nil {
		a.triggered.refund(used)
	}
	if a := p.accountOf(trial.teacher); a != nil {
		a.taught.refund(used)
	}
	trial.trigger, trial.teacher = 0, 0
}

// noteLatency moves the estimate of the origin's latency a step towards the time that a prefetch took. Small steps make
// it settle near the median, which one slow download cannot shift.
func (p *planner) noteLatency(took time.Duration) {
	step := max(p.latency/8, time.Microsecond)
	if p.latency == 0 {
		step = time.Second
	}
	p.latency = min(max(took, p.latency-step), p.latency+step, followWindow/2)
}
