// Package predict is the predict module, which fetches what clients are about to ask for: entries that are hit just
// before they expire, habits that recur on a schedule, and keys in steady demand.
//
// Requests touch only the expiring rule and the stats module's table of demand. Everything else happens on a timer, in
// one planner for each protocol.
package predict

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
)

// Spec declares the module.
func Spec() *engine.ModuleSpec {
	return &engine.ModuleSpec{
		Name:    "predict",
		Help:    "Fetches what clients are about to ask for.",
		Home:    []string{"dns"},
		Options: options(),
		Check: func(settings engine.Settings) error {
			if settings.Float("window")*settings.Float("period") > longestPeriod.Minutes() {
				return errors.New("window times period must not be more than 366 days")
			}
			return nil
		},
		Needs: func(settings engine.Settings) []string {
			if settings.Int("period") == 0 {
				return nil
			}
			return []string{"stats"}
		},
		Functions: []engine.Function{
			{
				Name: "epoch", Help: "Returns the number of the current window within the period, or nil if period is 0.",
				Call: func(m engine.Module, _ []engine.Value) (engine.Value, error) {
					if epoch := m.(*module).epoch(); epoch > 0 {
						return engine.Number(epoch), nil
					}
					return engine.Value{}, nil
				},
			},
			{
				Name: "upcoming", Help: "Lists the next prefetches, 100 or as many as given, each with its reason and chance of being used.",
				Call: func(m engine.Module, args []engine.Value) (engine.Value, error) {
					return m.(*module).listUpcoming(args)
				},
			},
		},
		New: func(e *engine.Engine) engine.Module { return newModule(e) },
	}
}

type module struct {
	engine   *engine.Engine
	planners []*planner // one for each cache; never changes
	counters *counters
	config   atomic.Pointer[config]
	metrics  []string
}

func newModule(e *engine.Engine) *module {
	m := &module{engine: e}
	m.config.Store(&config{})
	m.counters = newCounters(m.counter)
	for _, cache := range e.Caches() {
		m.planners = append(m.planners, newPlanner(e, cache, m.counters))
	}
	m.publishGauges()
	return m
}

func (m *module) Configure(settings engine.Settings) {
	t := readConfig(settings)
	m.config.Store(&t)
	for _, p := range m.planners {
		if slices.Contains(settings.Texts("protocols"), p.cache.Name()) {
			p.configure(t)
		} else {
			p.reset()
		}
	}
}

func (m *module) Hooks(cache *engine.Cache) engine.Hooks {
	i := slices.IndexFunc(m.planners, func(p *planner) bool { return p.cache == cache })
	report := m.planners[i].reportRefresh
	return engine.Hooks{Hit: func(req *engine.Request, entry *engine.Entry) {
		if isExpiring(entry, req.Now()) && !req.IsInternal() {
			cache.Refresh(entry, report)
		}
	}}
}

func (m *module) Close() {
	for _, p := range m.planners {
		p.reset()
	}
	m.engine.Metrics().Remove(m.metrics...)
}

// epoch is 0 when there are no windows.
func (m *module) epoch() int64 {
	t := m.config.Load()
	if t.period == 0 {
		return 0
	}
	windows := int64(t.period / t.window)
	return (windowNumber(localTime(m.engine.Clock().Wall()), t.window)%windows+windows)%windows + 1
}
