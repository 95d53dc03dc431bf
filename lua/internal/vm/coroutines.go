package vm

import (
	lua "github.com/yuin/gopher-lua"
)

// patchCoroutines puts coroutines under the deadline of whichever entry resumes them.
func (s *State) patchCoroutines() {
	library := s.library("coroutine")
	create, resume := original(library, "create"), original(library, "resume")
	yield, asBody := s.coroutineWrappers()
	library.RawSetString("yield", yield)
	newCoroutine := func(L *lua.LState) int {
		L.Replace(1, callOne(L, asBody, L.CheckFunction(1)))
		L.Options.CallStackSize = maxCoroutineDepth // the new thread copies these
		defer func() { L.Options.CallStackSize = maxCallDepth }()
		create(L)
		s.adopt(L.CheckThread(L.GetTop())).coroutine = true
		return 1
	}
	resumeCoroutine := func(L *lua.LState) int {
		t := threadOf(L.CheckThread(1))
		if status := s.status(t); status != "suspended" {
			return push(L, lua.LFalse, lua.LString("cannot resume "+status+" coroutine"))
		}
		if s.entry.nesting >= maxNesting {
			return push(L, lua.LFalse, lua.LString(tooDeep))
		}
		current := L.G.CurrentThread
		s.enter(t)
		defer func() {
			s.leave(t)
			L.G.CurrentThread = current
		}()
		return resume(L)
	}
	s.L.SetFuncs(library, functions{
		"create": newCoroutine,
		"resume": resumeCoroutine,
		"status": func(L *lua.LState) int { return push(L, lua.LString(s.status(threadOf(L.CheckThread(1))))) },
		"running": func(L *lua.LState) int {
			if t := s.runningCoroutine(); t != nil {
				return push(L, t.L)
			}
			return push(L, lua.LNil)
		},
		"wrap": func(L *lua.LState) int {
			newCoroutine(L)
			coroutine := L.Get(-1)
			return push(L, L.NewFunction(func(L *lua.LState) int {
				L.Insert(coroutine, 1)
				results := resumeCoroutine(L)
				if L.Get(-results) == lua.LFalse {
					L.Error(L.Get(-1), 0)
				}
				return results - 1
			}))
		},
	})
}

// coroutineWrappers returns coroutine.yield, and a function that wraps a coroutine's
// body. The library resumes correctly only into a Lua frame that takes any number of
// values and is not a tail call; these provide one.
func (s *State) coroutineWrappers() (yield, asBody lua.LValue) {
	chunk, err := s.LoadString(`local yield, pass = ...
		return function(...) return pass(yield(...)) end,
			function(body) return function(...) return pass(body(...)) end end`, wrapperSource)
	if err != nil {
		panic("BUG: " + err.Error())
	}
	push(s.L, chunk, s.L.NewFunction(checkedYield), s.L.NewFunction((*lua.LState).GetTop))
	s.L.Call(2, 2)
	defer s.L.Pop(2)
	return s.L.Get(-2), s.L.Get(-1)
}

// wrapperSource names the wrappers' chunk, whose frames scripts do not see.
const wrapperSource = "(coroutine)"

// checkedYield refuses to yield across a Go frame, which could not be resumed.
func checkedYield(L *lua.LState) int {
	possible := threadOf(L).coroutine
	for level := 1; possible; level++ {
		frame, ok := L.GetStack(level)
		if !ok {
			return -1
		}
		value, _ := L.GetInfo("f", frame, lua.LNil)
		fn, ok := value.(*lua.LFunction)
		possible = ok && !fn.IsG && instruction(fn.Proto.Code[frameField(frame, "Pc")-1]).op() == lua.OP_CALL
		level += frameField(frame, "TailCall")
	}
	raisef(L, "attempt to yield outside a coroutine, or across a pcall, metamethod or iterator")
	return 0
}

func (s *State) runningCoroutine() *thread {
	t := s.entry.running
	for t != nil && !t.coroutine {
		t = t.caller
	}
	return t
}

func (s *State) status(t *thread) string {
	switch {
	case t.L.Dead:
		return "dead"
	case t == s.runningCoroutine():
		return "running"
	case t.caller != nil:
		return "normal"
	}
	return "suspended"
}
