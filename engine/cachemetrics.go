package engine

// cacheCounters are the metrics that every protocol has.
type cacheCounters struct {
	requests  [outcomeCount]*Counter
	evictions [evictReasonCount]*Counter

	fetches, failures, stores, collapsed *Counter
	prefetches, lostJobs, lostEvictions  *Counter
	latency                              *Histogram
}

func (c *Cache) registerMetrics() {
	registry, n := c.engine.metrics, &c.counters
	metric := func(family, help string, labels ...Label) Metric {
		name := c.name + "." + family
		for _, label := range labels {
			name += "." + label.Value
		}
		return Metric{Name: name, Help: help, Family: family, Labels: append([]Label{{"protocol", c.name}}, labels...)}
	}
	for outcome := range outcomeCount {
		n.requests[outcome] = registry.Counter(metric("requests", "Client requests by outcome.", Label{"outcome", outcome.String()}))
	}
	for reason := range evictReasonCount {
		n.evictions[reason] = registry.Counter(metric("evictions", "Entries that left the cache, by reason.", Label{"reason", reason.String()}))
	}
	n.fetches = registry.Counter(metric("origin_fetches", "Requests sent on to the origin, prefetches included."))
	n.failures = registry.Counter(metric("origin_failures", "Fetches for the cache that the origin failed."))
	n.stores = registry.Counter(metric("stores", "Entries stored."))
	n.collapsed = registry.Counter(metric("collapsed", "Requests that shared another request's fetch."))
	n.prefetches = registry.Counter(metric("prefetches", "Fetches made with no client waiting."))
	n.lostJobs = registry.Counter(metric("prefetches_dropped", "Prefetches dropped because the refresh queue was full."))
	n.lostEvictions = registry.Counter(metric("evict_hooks_dropped", "Evictions that hooks never heard of because their queue was full."))
	n.latency = registry.Histogram(metric("request_duration_seconds", "Time from lookup to answer."))

	registry.Func(metric("cache_entries", "Entries in the cache."), GaugeMetric, func() float64 { return float64(c.Usage().Entries) })
	registry.Func(metric("cache_bytes", "Memory held by entries, overhead included."), GaugeMetric, func() float64 { return float64(c.Usage().Bytes) })
	registry.Func(metric("cache_limit_bytes", "The protocol's share of the cache."), GaugeMetric, func() float64 { return float64(c.Usage().Limits.Bytes) })
	registry.Func(metric("refresh_queue", "Prefetches waiting to start."), GaugeMetric, func() float64 { return float64(c.jobs.length()) })
}
