// Package promote is the cache_promote module, which keeps the long tail out of the cache:
// a miss may be stored only once a policy has promoted it.
package promote

import (
	"maps"
	"slices"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
)

const moduleName = "cache_promote"

// Spec declares the module. A route may carry the same options, which then replace the module's.
func Spec() *engine.ModuleSpec {
	return &engine.ModuleSpec{
		Name:    moduleName,
		Help:    "Stores a response only once its key has earned a place in the cache.",
		Home:    []string{"http"},
		Options: options(),
		Check:   check,
		Functions: []engine.Function{{
			Name: "rules", Help: "Lists the rules in force, with the misses that each has promoted and refused.",
			Call: func(m engine.Module, _ []engine.Value) (engine.Value, error) { return m.(*module).listRules(), nil },
		}},
		New: func(e *engine.Engine) engine.Module { return &module{engine: e, scopes: map[string]*scope{}} },
	}
}

// module's fields are guarded by the engine, which changes modules and routes one at a time. Only inForce is read elsewhere.
type module struct {
	engine    *engine.Engine
	settings  engine.Settings
	scopes    map[string]*scope // by protocol
	published map[string]bool   // metric names
	inForce   atomic.Pointer[[]ruleInForce]
}

// scope is the module's work on one cache. Protocols share no tracker, so a flood on one cannot push out another's keys.
type scope struct{ plan atomic.Pointer[plan] }

func (m *module) Configure(settings engine.Settings) {
	m.settings = settings
	maps.DeleteFunc(m.scopes, func(protocol string, _ *scope) bool {
		return !slices.Contains(settings.Texts("protocols"), protocol)
	})
	if len(m.scopes) == 0 {
		m.publish()
	}
}

func (m *module) Hooks(cache *engine.Cache) engine.Hooks {
	s := m.scopes[cache.Name()]
	if s == nil {
		s = &scope{}
		s.plan.Store(&plan{})
		m.scopes[cache.Name()] = s
	}
	return engine.Hooks{
		Routes:  func(routes []*engine.Route) { m.replan(s, routes) },
		Admit:   s.admit,
		Store:   s.store,
		Persist: s.persist,
		Finish:  s.finish,
	}
}

func (m *module) Close() {
	clear(m.scopes)
	m.publish()
}

func (m *module) replan(s *scope, routes []*engine.Route) {
	previous := s.plan.Load()
	next := makePlan(m.settings, routes, previous, m.engine.Metrics())
	for _, remark := range next.remarks {
		if !m.remarked(remark) {
			m.engine.Log().Warn(remark)
		}
	}
	s.plan.Store(next)
	m.publish()
}

// remarked reports whether a plan in force has given the warning, as every change to any module makes new plans.
func (m *module) remarked(remark string) bool {
	for _, s := range m.scopes {
		if slices.Contains(s.plan.Load().remarks, remark) {
			return true
		}
	}
	return false
}

func (s *scope) admit(req *engine.Request) engine.Vote {
	// What is being renewed has earned its place already.
	if r := s.plan.Load().ruleFor(req.Route); r.covers(req) && !r.diskOnly && !req.Renewal() {
		return r.admit(req)
	}
	return engine.Abstain()
}

// persist counts each use of an entry that is only in memory as admit would count a miss.
func (s *scope) persist(req *engine.Request, entry *engine.Entry) bool {
	r := s.plan.Load().ruleFor(req.Route)
	switch {
	case r == nil || !r.diskOnly:
		return true
	case !r.covers(req): // a prefetch is stored at once, but a refresh earns nothing
		return !req.Renewal()
	case r.admit(req) == engine.Abstain():
		return true
	case r.bytes > 0:
		r.tracker.addBytes(req.Hash(), max(entry.Size(), req.Length))
	}
	return false
}

func (s *scope) store(req *engine.Request, draft *engine.Draft) {
	if r := s.plan.Load().ruleFor(req.Route); r.covers(req) {
		r.store(req, draft)
	}
}

func (s *scope) finish(req *engine.Request) {
	if r := s.plan.Load().ruleFor(req.Route); r.covers(req) {
		r.finish(req)
	}
}
