package promote

import (
	"cmp"
	"slices"

	"github.com/hearthcache/hearth/engine"
)

type stat uint8

// Every policy has the first three; the rest belong to lru.
const (
	statTotalRequests stat = iota
	statCacheHits
	statPromoted
	statLRUHit
	statLRUMiss
	statLRUVacated
	statLRUSize
	statFreelistSize
	statCount
)

func (s stat) metric(id string) engine.Metric {
	about := [statCount]struct{ name, family, help string }{
		{"total_requests", "requests", "Requests on rules with this id."},
		{"cache_hits", "cache_hits", "Lookups that found an entry, fresh or stale."},
		{"promoted", "promoted", "Misses that were allowed to be stored."},
		{"lru_hit", "lru_hit", "Sampled misses whose key was already tracked."},
		{"lru_miss", "lru_miss", "Sampled misses whose key was not tracked."},
		{"lru_vacated", "lru_vacated", "Keys dropped because the tracker was full."},
		{"lru_size", "lru_size", "Keys tracked now."},
		{"freelist_size", "freelist_size", "Tracker slots freed by promotion and not yet reused."},
	}[s]
	return engine.Metric{
		Name: "plugin." + moduleName + "." + id + "." + about.name, Help: about.help,
		Family: moduleName + "_" + about.family, Labels: []engine.Label{{Name: "id", Value: id}},
	}
}

// counters are nil for a rule without a stats id. Rules with one id add to the same counters.
type counters [statLRUSize]*engine.Counter

func (c *counters) count(s stat, req *engine.Request) {
	if c[s] != nil {
		c[s].Count(req)
	}
}

// statsKept returns how many of the stats, from the first, the rule has.
func (t tuning) statsKept() stat {
	switch {
	case t.statsID == "":
		return 0
	case t.policy == policyLRU:
		return statCount
	}
	return statLRUHit
}

func registerCounters(registry *engine.Metrics, t tuning) (c counters) {
	for s := range min(t.statsKept(), statLRUSize) {
		c[s] = registry.Counter(s.metric(t.statsID))
	}
	return c
}

// publish points the gauges at the trackers now in use, and withdraws the metrics that no rule has any longer.
func (m *module) publish() {
	names, trackers := map[string]bool{}, map[string][]*tracker{}
	var inForce []ruleInForce
	for protocol, scope := range m.scopes {
		for _, r := range scope.plan.Load().rules {
			inForce = append(inForce, ruleInForce{r, protocol})
			for s := range r.statsKept() {
				names[s.metric(r.statsID).Name] = true
			}
			if r.statsKept() == statCount {
				trackers[r.statsID] = append(trackers[r.statsID], r.tracker)
			}
		}
	}
	registry := m.engine.Metrics()
	for id, group := range trackers {
		sum := func() (tracked, free int) {
			for _, t := range group {
				moreTracked, moreFree := t.sizes()
				tracked, free = tracked+moreTracked, free+moreFree
			}
			return tracked, free
		}
		registry.Func(statLRUSize.metric(id), engine.GaugeMetric, func() float64 {
			tracked, _ := sum()
			return float64(tracked)
		})
		registry.Func(statFreelistSize.metric(id), engine.GaugeMetric, func() float64 {
			_, free := sum()
			return float64(free)
		})
	}
	for name := range m.published {
		if !names[name] {
			registry.Remove(name)
		}
	}
	m.published = names
	m.inForce.Store(&inForce)
}

type ruleInForce struct {
	*rule
	protocol string
}

func (m *module) listRules() engine.Value {
	var rules []ruleInForce
	if inForce := m.inForce.Load(); inForce != nil {
		rules = slices.Clone(*inForce)
	}
	slices.SortFunc(rules, func(a, b ruleInForce) int {
		return cmp.Or(cmp.Compare(a.protocol, b.protocol), cmp.Compare(a.name, b.name))
	})
	records := make([]engine.Value, len(rules))
	for i, r := range rules {
		fields := []engine.Field{
			{Name: "rule", Value: engine.Text(r.name)},
			{Name: "protocol", Value: engine.Text(r.protocol)},
			{Name: "policy", Value: engine.Text(r.policy)},
			{Name: "promoted", Value: engine.Number(r.promoted.Load())},
			{Name: "refused", Value: engine.Number(r.refused.Load())},
		}
		if r.tracker != nil {
			tracked, _ := r.tracker.sizes()
			fields = append(fields, engine.Field{Name: "tracked", Value: engine.Number(tracked)})
		}
		records[i] = engine.Record(fields...)
	}
	return engine.List(records...)
}
