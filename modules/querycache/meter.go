package querycache

import (
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// meter counts the module's work on one protocol.
type meter struct {
	engine                  *engine.Engine
	puts, gets, hits        *engine.Counter
	overRate, overBandwidth *engine.Counter
	names                   []string

	mu sync.Mutex
	// The counters are read each second. Rates run from the older reading to now.
	older, newer reading
	timer        engine.Timer // nil once closed
}

type reading struct {
	at               engine.Instant
	puts, gets, hits uint64
}

func newMeter(e *engine.Engine, protocol string, countHot func() int) *meter {
	m := &meter{engine: e}
	metric := func(name, help string) engine.Metric {
		full := moduleName + "." + protocol + "." + name
		m.names = append(m.names, full)
		return engine.Metric{Name: full, Help: help, Family: moduleName + "." + name, Labels: []engine.Label{{Name: "protocol", Value: protocol}}}
	}
	metrics := e.Metrics()
	m.puts = metrics.Counter(metric("puts", "Responses that query_cache gave a lifetime."))
	m.gets = metrics.Counter(metric("gets", "Reads that were looked up while query_cache was enabled."))
	m.hits = metrics.Counter(metric("hits", "Reads that found an entry of query_cache."))
	m.overRate = metrics.Counter(metric("qps_limited", "Cached reads refused for qps_limit."))
	m.overBandwidth = metrics.Counter(metric("bandwidth_limited", "Cached reads refused for bandwidth_limit."))
	metrics.Func(metric("hot_keys", "Keys that are hot now."), engine.GaugeMetric, func() float64 { return float64(countHot()) })
	m.mu.Lock()
	defer m.mu.Unlock()
	m.newer = m.read()
	m.older, m.timer = m.newer, e.Clock().AfterFunc(time.Second, m.tick)
	return m
}

func (m *meter) read() reading {
	return reading{m.engine.Clock().Now(), m.puts.Value(), m.gets.Value(), m.hits.Value()}
}

func (m *meter) tick() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.timer != nil {
		m.older, m.newer, m.timer = m.newer, m.read(), m.engine.Clock().AfterFunc(time.Second, m.tick)
	}
}

func (m *meter) rates() (puts, gets, hits float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := m.read()
	seconds := max(now.at.Sub(m.older.at).Seconds(), 1)
	return float64(now.puts-m.older.puts) / seconds, float64(now.gets-m.older.gets) / seconds, float64(now.hits-m.older.hits) / seconds
}

func (m *meter) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.timer.Stop()
	m.timer = nil
	m.engine.Metrics().Remove(m.names...)
}
