// Package predict is the predict module, which fetches what clients are about to ask for. It has five reasons to fetch:
//
//   - expiring: a hit finds its entry about to expire (expiring.go);
//   - period, interval: a request has a habit, which is a time of the period or a steady interval (habit.go, habits.go);
//   - steady: an entry in steady demand is about to expire (steady.go);
//   - follows: a client has made a request that this one usually follows (follows.go, successors.go, clients.go).
//
// The first is decided on the request path. The others belong to a planner, one for each protocol, which runs on timers
// and keeps a record of each request. Requests reach it through two queues that never make them wait. The stats module
// reports each entry in demand at most once a second, and the feed reports the order of each client's requests.
//
// Every reason gives a chance that the fetch will be used, which is checked against later traffic (rate.go). The budget
// then sets the least chance that is worth a fetch (budget.go).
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
			{
				Name: "follows", Help: "Lists what is expected after a domain, Redis key or URL, the likeliest first.",
				Call: func(m engine.Module, args []engine.Value) (engine.Value, error) {
					return m.(*module).listFollows(args)
				},
			},
			{
				Name: "forget", Help: "Removes a domain, Redis key or URL from the history, or with no name all of it. Returns how many requests that was.",
				Call: func(m engine.Module, args []engine.Value) (engine.Value, error) {
					return m.(*module).forget(args)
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
	c := readConfig(settings)
	m.config.Store(&c)
	for _, p := range m.planners {
		if slices.Contains(settings.Texts("protocols"), p.cache.Name()) {
			p.configure(c)
		} else {
			p.reset()
		}
	}
}

func (m *module) Hooks(cache *engine.Cache) engine.Hooks {
	i := slices.IndexFunc(m.planners, func(p *planner) bool { return p.cache == cache })
	report, feed, c := m.planners[i].reportRefresh, &m.planners[i].feed, m.config.Load()
	follows := c.learnFollows && c.period != 0
	hooks := engine.Hooks{Hit: func(req *engine.Request, entry *engine.Entry) {
		if req.IsInternal() {
			return
		}
		if isExpiring(entry, req.Now()) {
			cache.Refresh(entry, report)
		}
		if follows && entry.Repeatable() {
			feed.add(req, entry)
		}
	}}
	if follows {
		// A miss is reported before its fetch, so that what follows it is fetched at the same time.
		hooks.Miss = func(req *engine.Request) {
			if !req.IsInternal() && req.Access != engine.Observe {
				feed.add(req, nil)
			}
		}
	}
	return hooks
}

func (m *module) Close() {
	for _, p := range m.planners {
		p.reset()
	}
	m.engine.Metrics().Remove(m.metrics...)
}

// epoch is 0 when there are no windows.
func (m *module) epoch() int64 {
	c := m.config.Load()
	if c.period == 0 {
		return 0
	}
	windows := int64(c.period / c.window)
	return (windowNumber(localTime(m.engine.Clock().Wall()), c.window)%windows+windows)%windows + 1
}
