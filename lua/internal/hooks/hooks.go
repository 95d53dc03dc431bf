package hooks

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// The hooks that a Lua module may have.
const (
	hookRequest  = "request"
	hookHit      = "hit"
	hookMiss     = "miss"
	hookAdmit    = "admit"
	hookFetched  = "fetched"
	hookResponse = "response"
	hookStore    = "store"
	hookEvict    = "evict"
	hookFinish   = "finish"
)

// waitGuard names, among the guards of hooks, the one for the functions of req:wait.
const waitGuard = "wait"

func hookNames() []string {
	return []string{hookRequest, hookHit, hookMiss, hookAdmit, hookFetched, hookStore, hookResponse, hookEvict, hookFinish}
}

// Why a Lua module kept something out of the cache, unless it says more.
const (
	reasonDenied     engine.Reason = "denied by the module"
	reasonBypassed   engine.Reason = "the module bypassed the cache"
	reasonNotWanted  engine.Reason = "the module's hook returned false"
	reasonHookFailed engine.Reason = "the module's hook failed or could not run"
)

// wiring is a module's hooks as requests see them. It never changes.
type wiring struct {
	protocols []string
	// fail is "open", "closed" or, by default, empty.
	fail      string
	deadline  time.Duration
	functions map[string]*glua.LFunction
	guards    map[string]*Guard
	extras    map[string]engine.Hooks
}

// rewire reads the module's table, and reports whether the engine must ask for the hooks again.
func (s *script) rewire() (changed bool, err error) {
	settings, err := s.declared()
	var functions map[string]*glua.LFunction
	if err == nil {
		functions, err = s.declaredHooks()
	}
	if err != nil {
		return false, fmt.Errorf("module %s (%s): %w", s.name, s.origin(), err)
	}
	next := &wiring{
		protocols: settings.Texts("protocols"), fail: settings.Text("fail"),
		deadline:  settings.Duration("deadline"),
		functions: functions, guards: map[string]*Guard{}, extras: s.extras,
	}
	if old := s.wiring.Load(); s.wired && old.fail == next.fail && old.deadline == next.deadline &&
		slices.Equal(old.protocols, next.protocols) && maps.Equal(old.functions, functions) {
		return false, nil
	}
	for name := range functions {
		next.guards[name] = s.newGuard(name, next.deadline)
	}
	s.findWaits(functions)
	next.guards[waitGuard] = s.newGuard(waitGuard, next.deadline)
	next.guards[waitGuard].label = "req:wait of module " + s.name
	s.wired = true
	s.wiring.Store(next)
	return true, nil
}

// findWaits looks for req:wait in the hooks that may call it, and in their helpers, so that
// a failure before the first wait lets no request past.
func (s *script) findWaits(functions map[string]*glua.LFunction) {
	for _, hook := range []string{hookRequest, hookMiss} {
		for read := range vm.Reads(functions[hook]) {
			if read.Method && read.Key == "wait" && read.Table == nil { // req is not a table
				s.waits.Store(true)
				return
			}
		}
	}
}

func (s *script) newGuard(hook string, deadline time.Duration) *Guard {
	return &Guard{rt: s.rt, scripts: s.scripts, script: s, deadline: deadline, patient: hook == hookEvict, label: fmt.Sprintf("hook %s of module %s", hook, s.name)}
}

func (s *script) declaredHooks() (map[string]*glua.LFunction, error) {
	functions := map[string]*glua.LFunction{}
	hooks, isTable := s.field("hooks").(*glua.LTable)
	if !isTable {
		if s.field("hooks") != glua.LNil {
			return nil, fmt.Errorf("hooks must be a table, not a %s", s.field("hooks").Type())
		}
		return functions, nil
	}
	for key, value := range core.Pairs(hooks) {
		name := key.String()
		fn, isFunction := value.(*glua.LFunction)
		switch {
		case !slices.Contains(hookNames(), name):
			return nil, fmt.Errorf("there is no hook %s, only %s%s", engine.Text(name), engine.Texts(hookNames()...), core.Suggestion(name, hookNames()))
		case !isFunction:
			return nil, fmt.Errorf("hooks.%s must be a function, not a %s", name, value.Type())
		case !fn.IsG && len(fn.Proto.DbgLocals) > 0 && fn.Proto.NumParameters > 0 && fn.Proto.DbgLocals[0].Name == "self":
			return nil, fmt.Errorf("write hooks.%s with a dot, not hooks:%[1]s", name)
		}
		functions[name] = fn
	}
	return functions, nil
}

// Configure does nothing: a Lua module takes its options in its config function.
func (*script) Configure(engine.Settings) {}

// Close does nothing: the runtime ends the module, under the Lua lock.
func (*script) Close() {}

// Hooks enters Lua only at the points that the module has a function for.
func (s *script) Hooks(c *engine.Cache) engine.Hooks {
	w := s.wiring.Load()
	if !slices.Contains(w.protocols, c.Name()) {
		return engine.Hooks{}
	}
	var hooks engine.Hooks
	if p := w.point(hookRequest, c); p != nil {
		hooks.Request = p.decide
	}
	if p := w.point(hookHit, c); p != nil {
		hooks.Hit = func(req *engine.Request, entry *engine.Entry) { p.call(subject{req: req, entry: entry}) }
	}
	if p := w.point(hookMiss, c); p != nil {
		hooks.Miss = p.decide
	}
	if p := w.point(hookAdmit, c); p != nil {
		hooks.Admit = p.admit
	}
	if p := w.point(hookStore, c); p != nil {
		hooks.Store = p.store
	}
	if p := w.point(hookFetched, c); p != nil {
		hooks.Fetched, hooks.Store = p.respond, refusingUnseen(hooks.Store)
	}
	if p := w.point(hookResponse, c); p != nil {
		hooks.Response = p.respond
	}
	if p := w.point(hookEvict, c); p != nil {
		hooks.Evict = func(entry *engine.Entry, reason engine.EvictReason) { p.call(subject{entry: entry, evicted: reason}) }
	}
	if p := w.point(hookFinish, c); p != nil {
		hooks.Finish = p.decide
	}
	extra := w.extras[c.Name()]
	hooks.Request, hooks.Finish = both(hooks.Request, extra.Request), both(hooks.Finish, extra.Finish)
	return hooks
}

func both(first, second func(*engine.Request)) func(*engine.Request) {
	switch {
	case first == nil:
		return second
	case second == nil:
		return first
	}
	return func(req *engine.Request) {
		first(req)
		second(req)
	}
}

// runExtra runs a callback of an Extension as one of the module's hooks.
func (s *script) runExtra(hook string, req *engine.Request, body func(*glua.LState)) {
	w := s.wiring.Load()
	known, found := s.extraGuards.Load(hook)
	if !found {
		known, _ = s.extraGuards.LoadOrStore(hook, s.newGuard(hook, w.deadline))
	}
	g, _ := known.(*Guard)
	var began bool
	ran := g.Run(func(L *glua.LState) {
		if began = s.running; began {
			body(L)
		}
	})
	if !began && (ran || !s.rt.IsCurrent()) {
		if next := s.extraSuccessor(hook, req.Cache().Name()); next != nil {
			next(req)
			return
		}
	}
	if !ran && w.fail == "closed" {
		req.Deny(reasonHookFailed)
	}
}

// extraSuccessor is successor for a callback of an Extension.
func (s *script) extraSuccessor(hook, protocol string) func(*engine.Request) {
	next := s.namesake()
	if next == nil {
		return nil
	}
	switch w := next.wiring.Load(); {
	case !slices.Contains(w.protocols, protocol):
		return nil
	case strings.HasSuffix(hook, hookFinish):
		return w.extras[protocol].Finish
	default:
		return w.extras[protocol].Request
	}
}
