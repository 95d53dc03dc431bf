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
	hookRequest = "request"
	hookHit     = "hit"
	hookMiss    = "miss"
	hookAdmit   = "admit"
	hookStore   = "store"
	hookEvict   = "evict"
	hookFinish  = "finish"
)

func hookNames() []string {
	return []string{hookRequest, hookHit, hookMiss, hookAdmit, hookStore, hookEvict, hookFinish}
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
	protocols  []string
	failClosed bool
	deadline   time.Duration
	functions  map[string]*glua.LFunction
	guards     map[string]*Guard
	extras     map[string]engine.Hooks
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
		protocols: settings.Texts("protocols"), failClosed: settings.Text("fail") == "closed",
		deadline:  time.Duration(settings.Float("deadline") * float64(time.Millisecond)),
		functions: functions, guards: map[string]*Guard{}, extras: s.extras,
	}
	if old := s.wiring.Load(); s.wired && old.failClosed == next.failClosed && old.deadline == next.deadline &&
		slices.Equal(old.protocols, next.protocols) && maps.Equal(old.functions, functions) {
		return false, nil
	}
	for name := range functions {
		next.guards[name] = s.newGuard(name, next.deadline)
	}
	s.wired, s.failClosed = true, next.failClosed
	s.wiring.Store(next)
	return true, nil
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

// point is one hook of one module on one protocol.
type point struct {
	*Guard
	hook       string
	fn         *glua.LFunction
	cache      *engine.Cache
	protocol   glua.LValue // made once, since most hooks read it
	failClosed bool
}

// subject is what a hook is called about.
type subject struct {
	req     *engine.Request
	entry   *engine.Entry
	draft   *engine.Draft
	evicted engine.EvictReason
}

func (w *wiring) point(hook string, c *engine.Cache) *point {
	if w.functions[hook] == nil || !slices.Contains(w.protocols, c.Name()) {
		return nil
	}
	return &point{Guard: w.guards[hook], hook: hook, fn: w.functions[hook], cache: c, protocol: glua.LString(c.Name()), failClosed: w.failClosed}
}

func (p *point) decide(req *engine.Request) { p.call(subject{req: req}) }

func (p *point) admit(req *engine.Request) engine.Vote {
	switch verdict, why := p.call(subject{req: req}); verdict {
	case glua.LFalse:
		return engine.Reject(toReason(why, reasonNotWanted))
	case glua.LNil:
		return engine.Abstain()
	}
	return engine.Accept()
}

func (p *point) store(req *engine.Request, draft *engine.Draft) {
	if verdict, why := p.call(subject{req: req, draft: draft}); verdict == glua.LFalse {
		draft.Refuse(toReason(why, reasonNotWanted))
	}
}

func toReason(given glua.LValue, fallback engine.Reason) engine.Reason {
	const longest = 200 // the engine remembers reasons for many keys
	if text, _ := vm.ToText(given); text != "" {
		return engine.Reason([]byte(text[:min(len(text), longest)]))
	}
	return fallback
}

// call returns the hook's first two results, which are nil if it did not run to its end.
func (p *point) call(about subject) (first, second glua.LValue) {
	left, entered := p.enter()
	if !entered {
		if !p.rt.IsCurrent() { // its config may be busy ending
			if next := p.successor(); next != nil {
				return next.call(about)
			}
		}
		p.missed(about)
		return glua.LNil, glua.LNil
	}
	state := p.rt.VM
	if !p.script.running {
		state.Unlock()
		if next := p.successor(); next != nil {
			return next.call(about)
		}
		return glua.LNil, glua.LNil
	}
	views := &p.scripts.views
	a, b := views.open(p, about)
	first, second, ok := p.Guard.call(left, p.fn, a, b)
	views.close()
	state.Unlock()
	if !ok {
		p.missed(about)
	}
	return first, second
}

// successor finds the same hook in the module that has replaced this one, so that
// a request under way during a reload does not slip past both.
func (p *point) successor() *point {
	if next := p.script.namesake(); next != nil {
		return next.wiring.Load().point(p.hook, p.cache)
	}
	return nil
}

// namesake returns the engine's Lua module of the same name, if that is another.
func (s *script) namesake() *script {
	slot, _ := s.rt.Engine.Modules().Slot(s.name)
	if other, _ := slot.Module.(*script); other != s {
		return other
	}
	return nil
}

// join is called as the module enters the engine, while its forerunner is still there.
func (s *script) join(*engine.Engine) engine.Module {
	if old := s.namesake(); old != nil && old.protects.Load() {
		s.protects.Store(true)
	}
	return s
}

// missed settles a request whose hook failed or could not run.
func (p *point) missed(about subject) {
	switch {
	case p.hook == hookFinish || p.hook == hookEvict:
	case p.hook == hookStore:
		if p.failClosed {
			about.draft.Refuse(reasonHookFailed)
		}
	case p.failClosed:
		about.req.Deny(reasonHookFailed)
	case p.hook == hookRequest && p.script.protects.Load():
		// Without its split or bypass, one client's response could reach another.
		about.req.Bypass(reasonHookFailed)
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
	if !ran && w.failClosed {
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
