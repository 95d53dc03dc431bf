package predict

import (
	"math"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// Demand is counted over a short and a long past, measured in lifetimes.
	shortPast = 3
	longPast  = 20
	// Requests that are less than a lifetime divided by this apart are one burst, and count once.
	burstDivisor = 10
	// levels is the number of classes into which each count is sorted.
	levels = 10
)

// demand is how much a request has been wanted lately.
type demand struct {
	// short and long count bursts, and fade exponentially. These are their values at the instant at.
	short, long float32
	at          engine.Instant
	// trial is the rate that has an open trial for this request, or nil. A request within one lifetime from trialStart
	// makes it a success.
	trial      *successRate
	trialStart engine.Instant
}

// steadyRates measures how often a request comes within a lifetime after its entry expires. The indexes are whether it
// keeps a schedule, the level of its short count, and the level of its long count.
type steadyRates [2][levels][levels]successRate

func (d *demand) fadedTo(at engine.Instant, lifetime time.Duration) (short, long float64) {
	lifetimes := max(float64(at.Sub(d.at)), 0) / float64(lifetime)
	return float64(d.short) * math.Exp(-lifetimes/shortPast), float64(d.long) * math.Exp(-lifetimes/longPast)
}

// see counts a request, and ends the open trial.
func (d *demand) see(at engine.Instant, lifetime time.Duration) {
	if d.trial != nil && at >= d.trialStart {
		if at.Sub(d.trialStart) < lifetime {
			d.trial.succeed()
		}
		d.trial = nil
	}
	if at.Sub(d.at) >= lifetime/burstDivisor {
		short, long := d.fadedTo(at, lifetime)
		d.short, d.long, d.at = float32(short+1), float32(long+1), at
	}
}

// level sorts a count into steps that grow by a constant factor from first on.
func level(count, first, stepsPerDoubling float64) int {
	if count < first {
		return 0
	}
	return min(1+int(stepsPerDoubling*math.Log2(count/first)), levels-1)
}

// steadyChance returns the chance that the request comes within a lifetime after its entry expires, and the rate that
// measures it. The guess assumes Poisson arrivals. It takes 1 off each count, because even a name that never returns
// has been requested once.
func (p *planner) steadyChance(r *record) (float64, *successRate) {
	short, long := r.demand.fadedTo(r.expires, r.lifetime)
	rate, scheduled := max(short-1, 0)/shortPast/2, 1
	if !r.keepsSchedule() { // with a schedule, the long count is made of regular visits, not random ones
		rate, scheduled = rate+max(long-1, 0)/longPast/2, 0
	}
	o := &p.steadyRates[scheduled][level(short, 0.25, 1.5)][level(long, 1.1, 1.5)]
	return o.chance(1 - math.Exp(-rate)), o
}

// evaluateRenewal returns the chance that renewing the cached entry pays off, and opens a trial of that prediction. It
// is called once for each entry.
func (p *planner) evaluateRenewal(r *record, now engine.Instant) (chance float64) {
	r.renewalEvaluated = true
	if now.Sub(r.renewalTime()) > maxDelay {
		return 0
	}
	chance, r.demand.trial = p.steadyChance(r)
	r.demand.trial.try()
	r.demand.trialStart = r.expires
	if chance >= minChance && now < r.expires {
		// An entry that was evicted or purged is not brought back. One that has been replaced is evaluated when its
		// replacement expires.
		if entry := p.cached(r); entry == nil || entry.Expires() != r.expires {
			return 0
		}
	}
	return chance
}
