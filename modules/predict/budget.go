package predict

import (
	"math"
	"time"
)

const (
	// floorFetches is how many plain fetches' worth of budget a server has with no traffic at all.
	floorFetches = 64
	// spendable leaves a margin for what the account can only estimate.
	spendable = 0.95
	// leastChance is the chance of use below which nothing is fetched, even with the whole budget unspent.
	leastChance = 0.2
	// shortestHorizon keeps a tiny period from renewing the floor all the time.
	shortestHorizon = 10 * time.Minute
)

// budget keeps the origin's load within a share of what a plain cache would cause. A prefetch is paid for when it
// starts, and the price comes back when it turns out to have stood in for a fetch that a plain cache would have made.
// All sums are in fetches.
type budget struct {
	// plain is what a plain cache would have fetched, and spent what prediction has added to that.
	plain, spent float64
	// refreshing is what refreshes of expiring entries have added.
	refreshing float64
}

func (b *budget) charge(fetches float64) { b.spent = max(b.spent+fetches, 0) }

// age lets the sums fade over a period, so that a quiet week cannot save up for a burst.
func (b *budget) age(t tuning, elapsed time.Duration) {
	kept := math.Exp(-float64(elapsed) / float64(max(t.period, shortestHorizon)))
	b.plain, b.spent, b.refreshing = b.plain*kept, b.spent*kept, b.refreshing*kept
}

// threshold is the least chance of use that is worth a fetch. It rises as the budget runs down, which keeps the last
// of it for the surest. Refreshes take at most half, or a few hot keys with short lifetimes would leave habits nothing.
func (b *budget) threshold(t tuning) float64 {
	earned := b.plain * t.share * spendable
	allowed := max(earned-min(b.refreshing, earned/2), floorFetches*min(t.share, 1))
	left := allowed - b.spent
	if left < 1 {
		return math.Inf(1)
	}
	const steepness, certainEnough = 0.2, 0.75
	return min(leastChance/math.Pow(left/allowed, steepness), certainEnough)
}
