package predict

import (
	"time"

	"github.com/hearthcache/hearth/engine"
)

// isExpiring is Knot's rule, the last 5 s plus 1% of the lifetime. It is held to the second half of the lifetime,
// because otherwise every hit on a short-lived entry would start a refresh.
func isExpiring(entry *engine.Entry, now engine.Instant) bool {
	left, lifetime := entry.Expires().Sub(now), entry.Lifetime()
	return left > 0 && left < 5*time.Second+lifetime/100 && left <= lifetime/2
}

// reportRefresh may run on the hit path, so it takes no lock. The budget never stops a refresh of an expiring entry,
// but one that was wasted leaves less for the other mechanisms.
func (p *planner) reportRefresh(result engine.PrefetchResult) {
	p.counters.count(reasonExpiring, result)
	if result == engine.PrefetchWasted {
		p.wastedRefreshes.Add(1)
	}
}
