package hooks

import (
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// point is one hook of one module on one protocol.
type point struct {
	*Guard
	hook     string
	fn       *glua.LFunction
	cache    *engine.Cache
	protocol glua.LValue // made once, since most hooks read it
	// failClosed and failOpen are both unset by default.
	failClosed, failOpen bool
	waitGuard            *Guard
	// The protocol's methods that scripts have asked for. The Lua lock guards both.
	requestMethods, responseMethods map[string]*glua.LFunction
}

// subject is what a hook is called about.
type subject struct {
	req     *engine.Request
	res     engine.Response
	entry   *engine.Entry
	draft   *engine.Draft
	evicted engine.EvictReason
}

func (w *wiring) point(hook string, c *engine.Cache) *point {
	if w.functions[hook] == nil || !slices.Contains(w.protocols, c.Name()) {
		return nil
	}
	return &point{
		Guard: w.guards[hook], hook: hook, fn: w.functions[hook], cache: c, protocol: glua.LString(c.Name()),
		failClosed: w.fail == "closed", failOpen: w.fail == "open", waitGuard: w.guards[waitGuard],
		requestMethods: map[string]*glua.LFunction{}, responseMethods: map[string]*glua.LFunction{},
	}
}

func (p *point) decide(req *engine.Request) { p.call(subject{req: req}) }

func (p *point) admit(req *engine.Request) engine.Vote {
	switch verdict, why := p.call(subject{req: req}); verdict {
	case glua.LFalse:
		p.script.refuses.Store(true)
		return engine.Reject(toReason(why, reasonNotWanted))
	case glua.LNil:
		return engine.Abstain()
	}
	return engine.Accept()
}

func (p *point) store(req *engine.Request, draft *engine.Draft) {
	if verdict, why := p.call(subject{req: req, draft: draft}); verdict == glua.LFalse {
		p.script.refuses.Store(true)
		draft.Refuse(toReason(why, reasonNotWanted))
	}
}

func (p *point) respond(req *engine.Request, res engine.Response) {
	p.call(subject{req: req, res: res})
}

// refusingUnseen keeps out of the cache what a fetched hook should have changed, and could not.
func refusingUnseen(store func(*engine.Request, *engine.Draft)) func(*engine.Request, *engine.Draft) {
	return func(req *engine.Request, draft *engine.Draft) {
		if stateOf(req).unseen {
			draft.Refuse(reasonHookFailed)
		} else if store != nil {
			store(req, draft)
		}
	}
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
	c, a, b := views.open(p, about)
	first, second, ok := p.Guard.call(left, p.fn, c, a, b)
	views.close(c)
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
	if old := s.namesake(); old != nil {
		s.protects.CompareAndSwap(false, old.protects.Load())
		s.refuses.CompareAndSwap(false, old.refuses.Load())
		s.waits.CompareAndSwap(false, old.waits.Load())
	}
	return s
}

// missed settles a request whose hook failed or could not run.
func (p *point) missed(about subject) {
	switch {
	case p.hook == hookFinish || p.hook == hookEvict:
	case p.hook == hookStore:
		if p.failClosed || p.mightHaveRefused() {
			about.draft.Refuse(reasonHookFailed)
		}
	case p.failClosed:
		about.req.Deny(reasonHookFailed)
	case p.hook == hookAdmit && p.mightHaveRefused():
		about.req.Bypass(reasonHookFailed)
	case p.hook == hookFetched:
		state := stateOf(about.req)
		state.unseen = true
		about.req.SetScriptState(&state)
	case p.decidesByWaiting():
		about.req.Deny(reasonHookFailed)
	case p.hook == hookRequest && p.script.protects.Load():
		// Without its split or bypass, one client's response could reach another.
		about.req.Bypass(reasonHookFailed)
	}
}

// mightHaveRefused reports whether a response that the hook did not see must stay out of the cache: it may be one client's own.
func (p *point) mightHaveRefused() bool { return !p.failOpen && p.script.refuses.Load() }

// decidesByWaiting reports whether a request must not slip past the hook, since the wait that it may have asked for could deny it.
func (p *point) decidesByWaiting() bool {
	return (p.hook == hookRequest || p.hook == hookMiss) && !p.failOpen && p.script.waits.Load()
}
