package admin

import "github.com/hearthcache/hearth/engine"

func sample(kind engine.MetricKind, name, help string, value float64, labels ...engine.Label) engine.Sample {
	return engine.Sample{Metric: engine.Metric{Name: name, Help: help, Labels: labels}, Kind: kind, Value: value}
}

// upstream is a server behind the cache of a protocol.
type upstream struct {
	engine.Upstream
	protocol string
}

func upstreams(e *engine.Engine) []upstream {
	var all []upstream
	for _, cache := range e.Caches() {
		if origin := cache.Origin(); origin != nil {
			for _, u := range origin.Upstreams() {
				all = append(all, upstream{u, cache.Name()})
			}
		}
	}
	return all
}

func upstreamSamples(e *engine.Engine) []engine.Sample {
	var samples []engine.Sample
	for _, u := range upstreams(e) {
		labels := []engine.Label{{Name: "protocol", Value: u.protocol}, {Name: "address", Value: u.Address}}
		samples = append(samples,
			sample(engine.GaugeMetric, "upstream_up", "1 while the upstream counts as healthy.", engine.Bool(u.Healthy).Number(), labels...),
			sample(engine.GaugeMetric, "upstream_round_trip_seconds", "A recent typical round trip; 0 if there is none.", u.RoundTrip.Seconds(), labels...),
			sample(engine.CounterMetric, "upstream_requests", "Requests sent to the upstream.", float64(u.Requests), labels...),
			sample(engine.CounterMetric, "upstream_failures", "Requests that the upstream failed.", float64(u.Failures), labels...),
		)
	}
	return samples
}
