// Package stats is the stats module. It keeps the table of demand: which repeatable requests clients make, and when.
package stats

import (
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// tidyInterval is how long sightings wait when no other module drains them.
const tidyInterval = time.Second

// Spec declares the module.
func Spec() *engine.ModuleSpec {
	function := func(name, help string, call func(*module) engine.Value) engine.Function {
		return engine.Function{Name: name, Help: help, Call: func(m engine.Module, _ []engine.Value) (engine.Value, error) {
			return call(m.(*module)), nil
		}}
	}
	return &engine.ModuleSpec{
		Name: "stats",
		Help: "Metrics, and the table of what clients ask for.",
		Functions: []engine.Function{
			function("frequent", "Lists what clients have asked for, most frequent first.", (*module).listFrequent),
			function("clear_frequent", "Empties the table that frequent() lists.", (*module).clearFrequent),
			function("upstreams", "Returns each upstream's recent round-trip time in milliseconds, as a list.", (*module).listUpstreams),
		},
		New: func(e *engine.Engine) engine.Module { return newModule(e) },
	}
}

type module struct {
	engine  *engine.Engine
	tables  map[*engine.Cache]*table // never changes
	dropped *engine.Counter

	mu    sync.Mutex
	timer engine.Timer // nil once closed
}

const droppedMetric = "stats.demand_dropped"

func newModule(e *engine.Engine) *module {
	m := &module{engine: e, tables: map[*engine.Cache]*table{}}
	m.dropped = e.Metrics().Counter(engine.Metric{Name: droppedMetric, Help: "Sightings left out of the table of demand because too many keys were asked for in one second."})
	for _, cache := range e.Caches() {
		m.tables[cache] = &table{}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.timer = e.Clock().AfterFunc(tidyInterval, m.tidy)
	return m
}

func (*module) Configure(engine.Settings) {}

func (m *module) Hooks(cache *engine.Cache) engine.Hooks {
	sightings := &m.tables[cache].sightings
	return engine.Hooks{Demand: func(entry *engine.Entry, now engine.Instant) {
		if !sightings.add(entry, now) {
			m.dropped.Add(1)
		}
	}}
}

func (m *module) Close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.timer.Stop()
	m.timer = nil
	m.engine.Metrics().Remove(droppedMetric)
}

// DrainDemand hands over the cache's sightings since the last call, oldest first, and reports whether that was all of
// them. The caller must come back within a second, or they are only counted. visit must not call this module.
func (m *module) DrainDemand(cache *engine.Cache, visit func(*engine.Entry, engine.Instant)) (complete bool) {
	return m.tables[cache].drain(visit)
}

// ClearFrequent empties the cache's part of what frequent() lists.
func (m *module) ClearFrequent(cache *engine.Cache) { m.tables[cache].clear() }

func (m *module) tidy() {
	for _, cache := range m.engine.Caches() {
		m.tables[cache].tidy()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.timer != nil {
		m.timer = m.engine.Clock().AfterFunc(tidyInterval, m.tidy)
	}
}
