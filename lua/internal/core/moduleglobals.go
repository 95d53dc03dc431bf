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
		}
	}
}

// revealModules lets scripts treat the globals of modules like any other, though
// they are kept behind the metatable of _G.
func (rt *Runtime) revealModules(L *glua.LState) {
	global := L.G.Global
	rawget, _ := global.RawGetString("rawget").(*glua.LFunction)
	pairs, _ := global.RawGetString("pairs").(*glua.LFunction)
	setMeta, _ := global.RawGetString("setmetatable").(*glua.LFunction)
	plainGet, plainPairs, plainSetMeta := rawget.GFunction, pairs.GFunction, setMeta.GFunction
	setMeta.GFunction = func(L *glua.LState) int {
		if L.Get(1) == global {
			defer rt.rescueModules()
		}
		return plainSetMeta(L)
	}
	// A change inside the metatable is seen only afterwards.
	rt.OnReread(rt.rescueModules)
	rt.OnVerify(func() error {
		rt.rescueModules()
		return nil
	})
	rawget.GFunction = func(L *glua.LState) int {
		if L.Get(1) == global && rt.mayBeModule(L.Get(2)) {
			L.Replace(1, rt.guardedTables)
		}
		return plainGet(L)
	}
	pairs.GFunction = func(L *glua.LState) int {
		if L.Get(1) == global {
			all := L.NewTable()
			for key, value := range Pairs(global) {
				all.RawSet(key, value)
			}
			for key, value := range Pairs(rt.guardedTables) {
				if rt.mayBeModule(key) {
					all.RawSet(key, value)
				}
			}
			L.Replace(1, all)
		}
		return plainPairs(L)
	}
}
