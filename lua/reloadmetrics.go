package lua

import "github.com/hearthcache/hearth/engine"

// reloadMetrics let an alert see a reload that failed, which after a signal only the log would show.
type reloadMetrics struct {
	clock                engine.Clock
	succeeded, timestamp *engine.Gauge
}

func newReloadMetrics(e *engine.Engine) reloadMetrics {
	gauge := func(name, help string) *engine.Gauge { return e.Metrics().Gauge(engine.Metric{Name: name, Help: help}) }
	return reloadMetrics{
		clock:     e.Clock(),
		succeeded: gauge("config.last_reload_successful", "1 if the last attempt to load the config succeeded."),
		timestamp: gauge("config.last_reload_timestamp_seconds", "When the last attempt to load the config ended, in Unix time."),
	}
}

func (m reloadMetrics) record(err error) {
	m.succeeded.Set(engine.Bool(err == nil).Number())
	m.timestamp.Set(float64(m.clock.Wall().Unix()))
}
