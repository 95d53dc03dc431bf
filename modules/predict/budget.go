package predict

import (
	"math"
	"time"
)

const (
	// floorFetches lets a quiet server learn. It always has at least the budget that this many plain fetches would
	// earn.
	floorFetches = 64
	// spendableShare leaves a margin, because the fetches of a plain cache can only be estimated.
	spendableShare = 0.95
	// minChance is the chance of use below which nothing is fetched, even with the whole budget unspent.
	minChance = 0.2
	// shortestHorizon is the least time over which spending is forgotten. Without it, a period of seconds would hand
	// out the floor again every few seconds.
	shortestHorizon = 10 * time.Minute
)

// budget keeps the origin's load within a share of what a plain cache, one with no prediction, would cause. All sums
// count fetches.
//
// Each fetch of the plain cache earns a part of a fetch. A prefetch is charged when it starts. If a client then asks
// for the entry at a time when the plain cache would have missed, the prefetch only moved a fetch that was due anyway,
// so the charge is refunded. What stays charged is the extra load.
type budget struct {
	// plain is what a plain cache would have fetched, and spent what prediction has added to that.
	plain, spent float64
	// refreshing is what refreshes of expiring entries have added.
	refreshing float64
}

func (b *budget) charge(fetches float64) { b.spent = max(b.spent+fetches, 0) }

// horizon is the time over which spending is forgotten.
func (c config) horizon() time.Duration { return max(c.period, shortestHorizon) }

// fading returns the part of a sum that is left after some time.
func (c config) fading(elapsed time.Duration) float64 {
	return math.Exp(-float64(elapsed) / float64(c.horizon()))
}

// age fades the sums exponentially over a period, so that a quiet week cannot save up for a burst.
func (b *budget) age(c config, elapsed time.Duration) {
	kept := c.fading(elapsed)
	b.plain, b.spent, b.refreshing = b.plain*kept, b.spent*kept, b.refreshing*kept
}

// threshold returns the least chance of use that is worth a fetch now. It starts at minChance and rises as the budget
// runs down, which keeps the last fetches for the surest predictions. With nothing left it is infinite.
//
// Refreshes of expiring entries are charged only up to half of the budget. Otherwise a few hot keys with short
// lifetimes would leave nothing for the other reasons.
func (b *budget) threshold(c config) float64 {
	earned := b.plain * c.share * spendableShare
	allowed := max(earned-min(b.refreshing, earned/2), floorFetches*min(c.share, 1))
	left := allowed - b.spent
	if left < 1 {
		return math.Inf(1)
	}
	const steepness, maxThreshold = 0.2, 0.75
	return min(minChance/math.Pow(left/allowed, steepness), maxThreshold)
}
