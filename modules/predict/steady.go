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
	// Sightings closer than a lifetime divided by this are one burst, and count once.
	burstDivisor = 10
	levels       = 10
)

// demand is how much a request has been wanted lately.
type demand struct {
	// short and long are counts of bursts, faded to the instant at.
	short, long float32
	at          engine.Instant
	// trial is the odds that a sighting from trialStart on, for one lifetime, proves right.
	trial      *odds
	trialStart engine.Instant
	// weighed is set once renewing the cached entry has been considered.
	weighed bool
}

// steadyOdds holds the odds of a request within a lifetime: without and with a schedule, by short and by long demand.
type steadyOdds [2][levels][levels]odds

func (d *demand) fadedTo(at engine.Instant, lifetime time.Duration) (short, long float64) {
	lifetimes := max(float64(at.Sub(d.at)), 0) / float64(lifetime)
	return float64(d.short) * math.Exp(-lifetimes/shortPast), float64(d.long) * math.Exp(-lifetimes/longPast)
}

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

// steadyChance is the chance that the request comes within a lifetime after its entry expires. Until the odds are
// known it assumes arrivals at random, and leaves out the one that any request must have had.
func (p *planner) steadyChance(r *record) (float64, *odds) {
	short, long := r.demand.fadedTo(r.expires, r.lifetime)
	rate, scheduled := max(short-1, 0)/shortPast/2, 1
	if !r.keepsSchedule() { // or else the long past is the habit's turns, which are not random
		rate, scheduled = rate+max(long-1, 0)/longPast/2, 0
	}
	o := &p.steadyOdds[scheduled][level(short, 0.25, 1.5)][level(long, 1.1, 1.5)]
	return o.chance(1 - math.Exp(-rate)), o
}

// weighRenewal considers renewing the cached entry, once, and starts the trial that will tell whether that was wise.
func (p *planner) weighRenewal(r *record, now engine.Instant) (chance float64) {
	r.demand.weighed = true
	if now.Sub(r.renewalTime()) > lateness {
		return 0
	}
	chance, r.demand.trial = p.steadyChance(r)
	r.demand.trial.try()
	r.demand.trialStart = r.expires
	if chance >= leastChance && now < r.expires {
		// An entry that was evicted or purged stays out, and one that was refreshed has its own turn later.
		if entry := p.cached(r); entry == nil || entry.Expires() != r.expires {
			return 0
		}
	}
	return chance
}
