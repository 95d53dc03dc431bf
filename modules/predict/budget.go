package predict

import (
	"math"
	"time"
)

const (
	// floorFetches is how many plain fetches' worth of budget a server has with no traffic at all.
	floorFetches = 64
	// spendable leaves part of the budget for what refreshing entries early costs, which is not charged.
	spendable = 0.92
	// leastChance is the chance of use below which nothing is fetched, even with the whole budget unspent.
	leastChance = 0.15
	// shortestHorizon keeps a tiny period from renewing the floor all the time.
	shortestHorizon = 10 * time.Minute
)

// budget keeps the origin's load within a share of what a plain cache would cause. A prefetch is paid for when it
// starts, and the price comes back when it turns out to have stood in for a fetch that a plain cache would have made.
type budget struct {
	// earned is what recent traffic has allowed, beside the floor; spent is the part of both that is gone.
	earned, spent float64
}

func (b *budget) earn(t tuning) { b.earned += spendable * t.budget }

func (b *budget) charge(fetches float64) { b.spent = max(b.spent+fetches, 0) }

// age lets both sums fade over a period, so that a quiet week cannot save up for a burst.
func (b *budget) age(t tuning, elapsed time.Duration) {
	kept := math.Exp(-float64(elapsed) / float64(max(t.period, shortestHorizon)))
	b.earned, b.spent = b.earned*kept, b.spent*kept
}

// threshold is the least chance of use that is worth a fetch. It rises as the budget runs down, which keeps the last
// of it for the surest.
func (b *budget) threshold(t tuning) float64 {
	allowed := b.earned + floorFetches*min(t.budget, 1)
	left := allowed - b.spent
	if left < 1 {
		return math.Inf(1)
	}
	const certainEnough = 0.75
	return min(leastChance/math.Sqrt(left/allowed), certainEnough)
}
