// Package querycache is the query_cache module, which gives a short life in the
// cache to responses that have none of their own, once their keys are hot.
package querycache

import (
	"cmp"
	"errors"
	"slices"
	"sync"

	"github.com/hearthcache/hearth/engine"
)

const moduleName = "query_cache"

// Spec declares the module.
func Spec() *engine.ModuleSpec {
	return &engine.ModuleSpec{
		Name:    moduleName,
		Help:    "Caches reads of hot Redis keys for a moment, and drops them on writes if asked.",
		Home:    []string{"resp"},
		Options: options(),
		Functions: []engine.Function{{
			Name: "hot", Help: "Lists the hot keys, busiest first, with their reads a second. A number limits the list.",
			Call: func(m engine.Module, args []engine.Value) (engine.Value, error) { return m.(*module).listHot(args) },
		}},
		New: func(e *engine.Engine) engine.Module { return &module{engine: e, scopes: map[string]*scope{}} },
	}
}

type module struct {
	engine *engine.Engine
	policy *policy

	mu     sync.Mutex        // guards scopes, which front ends and pages read
	scopes map[string]*scope // by protocol
}

func (m *module) Configure(settings engine.Settings) {
	next := newPolicy(settings)
	if m.policy == nil && !next.enabled {
		m.engine.Log().Warn("query_cache is loaded but caches nothing until it is given enabled = 1")
	}
	m.policy = next
	m.keepScopes(settings.Texts("protocols"))
}

func (m *module) Hooks(cache *engine.Cache) engine.Hooks {
	m.mu.Lock()
	s := m.scopes[cache.Name()]
	if s == nil {
		s = newScope(m.engine, cache)
		m.scopes[cache.Name()] = s
	}
	m.mu.Unlock()
	return s.apply(m.policy)
}

func (m *module) Close() { m.keepScopes(nil) }

func (m *module) keepScopes(protocols []string) {
	for _, s := range m.allScopes() {
		if name := s.cache.Name(); !slices.Contains(protocols, name) {
			s.close()
			m.mu.Lock()
			delete(m.scopes, name)
			m.mu.Unlock()
		}
	}
}

func (m *module) allScopes() (all []*scope) {
	for _, cache := range m.engine.Caches() {
		if s := m.scope(cache.Name()); s != nil {
			all = append(all, s)
		}
	}
	return all
}

func (m *module) scope(protocol string) *scope {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.scopes[protocol]
}

// Rates returns what was stored, looked up and found on a protocol lately, for each second.
func (m *module) Rates(protocol string) (puts, gets, hits float64) {
	if s := m.scope(protocol); s != nil {
		return s.meter.rates()
	}
	return 0, 0, 0
}

// Throttled returns how many reads each limit has refused on a protocol.
func (m *module) Throttled(protocol string) (forBandwidth, forRate uint64) {
	if s := m.scope(protocol); s != nil {
		return s.meter.overBandwidth.Value(), s.meter.overRate.Value()
	}
	return 0, 0
}

func (m *module) listHot(args []engine.Value) (engine.Value, error) {
	var rows []engine.Value
	for _, s := range m.allScopes() {
		rows = append(rows, s.hotRows()...)
	}
	slices.SortStableFunc(rows, func(a, b engine.Value) int { return cmp.Compare(b.Get("qps").Number(), a.Get("qps").Number()) })
	if len(args) > 0 && args[0].Kind() != engine.NilValue {
		if args[0].Kind() != engine.NumberValue || !(args[0].Number() >= 0) {
			return engine.Value{}, errors.New("the limit must be a number of at least 0, not " + args[0].String())
		}
		rows = rows[:int(min(float64(len(rows)), args[0].Number()))]
	}
	return engine.List(rows...), nil
}
