package core

import glua "github.com/yuin/gopher-lua"

// mayBeModule reports whether a global, if guardedTables has it, is a module's.
func (rt *Runtime) mayBeModule(key glua.LValue) bool {
	return rt.guarded[key.String()] == nil && rt.VM.L.G.Global.RawGet(key) == glua.LNil
}

// rescueModules moves the globals of modules into _G itself once a script has
// taken over its metatable, as one does that forbids undeclared globals.
func (rt *Runtime) rescueModules() {
	global := rt.VM.L.G.Global
	if meta, _ := global.Metatable.(*glua.LTable); meta != nil && meta.RawGetString("__index") == rt.guardedTables {
		return
	}
	for key, value := range Pairs(rt.guardedTables) {
		if rt.mayBeModule(key) {
			global.RawSet(key, value)
			rt.guardedTables.RawSet(key, glua.LNil)
		}
	}
}

// withModules calls a function of the base library with the globals of modules in _G itself.
// showModule has kept a place for each, so the order of a traversal holds from call to call.
func (rt *Runtime) withModules(L *glua.LState, call glua.LGFunction) int {
	for key, value := range Pairs(rt.guardedTables) {
		if rt.mayBeModule(key) {
			L.G.Global.RawSet(key, value)
			defer L.G.Global.RawSet(key, glua.LNil)
		}
	}
	return call(L)
}

// revealModules lets scripts treat the globals of modules like any other, though
// they are kept behind the metatable of _G.
func (rt *Runtime) revealModules(L *glua.LState) {
	global := L.G.Global
	// forGlobals has a function of the base library call instead when its table is _G.
	forGlobals := func(name string, instead func(L *glua.LState, plain glua.LGFunction) int) *glua.LFunction {
		fn, _ := global.RawGetString(name).(*glua.LFunction)
		plain := fn.GFunction
		fn.GFunction = func(L *glua.LState) int {
			if L.Get(1) == global {
				return instead(L, plain)
			}
			return plain(L)
		}
		return fn
	}
	next := forGlobals("next", rt.withModules)
	forGlobals("pairs", func(L *glua.LState, _ glua.LGFunction) int { return Results(L, next, global, glua.LNil) })
	forGlobals("rawget", func(L *glua.LState, plain glua.LGFunction) int {
		if rt.mayBeModule(L.Get(2)) {
			L.Replace(1, rt.guardedTables)
		}
		return plain(L)
	})
	forGlobals("rawset", func(L *glua.LState, plain glua.LGFunction) int {
		if rt.mayBeModule(L.Get(2)) {
			rt.guardedTables.RawSet(L.Get(2), glua.LNil)
		}
		return plain(L)
	})
	forGlobals("setmetatable", func(L *glua.LState, plain glua.LGFunction) int {
		defer rt.rescueModules()
		return plain(L)
	})
	// A change inside the metatable is seen only afterwards.
	rt.OnReread(rt.rescueModules)
	rt.OnVerify(func() error {
		rt.rescueModules()
		return nil
	})
}
