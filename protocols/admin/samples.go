package admin

import (
	"runtime"
	"strconv"
	"strings"

	"github.com/VictoriaMetrics/metrics"

	"github.com/hearthcache/hearth/engine"
)

func sample(kind engine.MetricKind, name, help string, value float64, labels ...engine.Label) engine.Sample {
	return engine.Sample{Metric: engine.Metric{Name: name, Help: help, Labels: labels}, Kind: kind, Value: value}
}

// processSamples are the figures that Prometheus's own clients export, as far as this system supplies them.
func processSamples() []engine.Sample {
	helps := map[string]string{
		"process_cpu_seconds_total":     "User and system CPU time spent.",
		"process_resident_memory_bytes": "Resident memory.",
		"process_start_time_seconds":    "When the process started, in Unix time.",
		"process_open_fds":              "Open file descriptors.",
		"process_max_fds":               "The limit on open file descriptors.",
	}
	var text strings.Builder
	metrics.WriteProcMetrics(&text)
	metrics.WriteFDMetrics(&text)
	samples := []engine.Sample{sample(engine.GaugeMetric, "go_goroutines", "Goroutines that exist.", float64(runtime.NumGoroutine()))}
	for line := range strings.Lines(text.String()) {
		name, number, _ := strings.Cut(strings.TrimSpace(line), " ")
		if value, err := strconv.ParseFloat(number, 64); err == nil && helps[name] != "" {
			kind := engine.GaugeMetric
			if strings.HasSuffix(name, "_total") {
				kind = engine.CounterMetric
			}
			samples = append(samples, sample(kind, name, helps[name], value))
		}
	}
	return samples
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
