package core

import (
	"fmt"
	"maps"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// globals is what the runtime knows of the names that it has given to scripts.
type globals struct {
	objects map[*glua.LTable]*Object
	// guarded objects are reached through the metatable of _G, so that assigning
	// a table to one sets its keys instead of replacing it.
	guarded map[string]*Object
	// guardedTables holds their tables, and those of the loaded modules.
	guardedTables *glua.LTable
	// plain describes the global functions and constants.
	plain map[string]member
}

func bindGlobals(rt *Runtime) {
	rt.globals = globals{objects: map[*glua.LTable]*Object{}, guarded: map[string]*Object{}, plain: map[string]member{}}
	L := rt.VM.L
	meta := L.NewTable()
	rt.guardedTables = L.NewTable()
	meta.RawSetString("__index", rt.guardedTables)
	meta.RawSetString("__newindex", L.NewFunction(func(L *glua.LState) int {
		rt.assignGlobal(L, L.Get(2), L.Get(3))
		return 0
	}))
	L.G.Global.Metatable = meta
	rt.VM.HiddenNames, rt.VM.ExplainGlobal = rt.hiddenNames, rt.explainGlobal
	rt.revealModules(L)
}

func (rt *Runtime) hiddenNames(table *glua.LTable) []string {
	if o := rt.objects[table]; o != nil {
		return o.names()
	}
	return nil
}

// explainGlobal recognises the name of a module that is not loaded, also misspelt.
func (rt *Runtime) explainGlobal(name string) string {
	modules := rt.moduleNames()
	if slices.Contains(modules, name) && !rt.IsLoaded(name) {
		return fmt.Sprintf("load the module first: modules.load('%s')", name)
	}
	nearest := engine.Nearest(name, append(rt.VM.Names(rt.VM.L.G.Global), modules...))
	if name == "exit" {
		return "Ctrl-D leaves hearth ctl, and quit() stops the server"
	}
	if nearest == "module" { // a relic of Lua 5.1 that nobody means
		return "did you mean 'modules'?"
	}
	if nearest != name && slices.Contains(modules, nearest) && rt.VM.L.GetGlobal(nearest) == glua.LNil {
		return fmt.Sprintf("did you mean '%s', after modules.load('%[1]s')?", nearest)
	}
	return ""
}

func (rt *Runtime) assignGlobal(L *glua.LState, key, value glua.LValue) {
	name := key.String()
	if o := rt.guarded[name]; o != nil {
		o.assignAll(L, value)
		return
	}
	m := rt.known[name]
	if m != nil && rt.guardedTables.RawGetString(name) != glua.LNil {
		if rt.assignModule(L, m, value) {
			return
		}
		rt.guardedTables.RawSetString(name, glua.LNil)
	}
	if value.Type() == glua.LTTable && rt.phase == staging && (m == nil || !isRequired(L, value)) {
		// Short names such as "set" and "nets" are too often meant.
		const shortestSuspect = 5
		nearest := engine.Nearest(name, slices.Collect(maps.Keys(rt.guarded)))
		if m != nil && m.builtIn {
			rt.Warn(L, "this only sets a variable; to load the module, write modules = { %s = { ... } }", name)
		} else if len(name) >= shortestSuspect && nearest != "" {
			rt.Warn(L, "this only sets a variable named '%s'; did you mean '%s'?", name, nearest)
		}
	}
	L.G.Global.RawSet(key, value)
}

// isRequired reports whether a value is one that require has returned.
func isRequired(L *glua.LState, value glua.LValue) (found bool) {
	if loaded, ok := L.GetField(L.Get(glua.RegistryIndex), "_LOADED").(*glua.LTable); ok {
		loaded.ForEach(func(_, library glua.LValue) { found = found || library == value })
	}
	return found
}

// assignModule is `NAME = value` for a module that has a global. It reports false if the
// module is not loaded or the value is no table of options, which then replaces the global.
func (rt *Runtime) assignModule(L *glua.LState, m *Module, value glua.LValue) (handled bool) {
	options, isTable := value.(*glua.LTable)
	if !isTable || options == m.Table {
		return isTable
	}
	if !rt.IsLoaded(m.Spec.Name) || isRequired(L, value) { // as in http = require('hearth.http')
		return false
	}
	object, config := rt.objects[m.Table], L.GetField(m.Table, "config")
	if _, err := ToValue(options); options.Metatable != glua.LNil || err != nil && object == nil {
		return false // such as another module
	}
	switch {
	case object != nil && !m.builtIn:
		object.assignAll(L, options)
	case config != glua.LNil:
		CallOne(L, config, options)
	default:
		for key, item := range Pairs(options) {
			L.SetTable(m.Table, key, item)
		}
	}
	return true
}

// GuardedObject makes a global object that scripts cannot replace.
func (rt *Runtime) GuardedObject(name, help string) *Object {
	rt.guarded[name] = rt.NewObject(name, help)
	rt.guardedTables.RawSetString(name, rt.guarded[name].Table)
	return rt.guarded[name]
}

// GlobalObject makes an object in an ordinary global.
func (rt *Runtime) GlobalObject(name, help string) *Object {
	o := rt.NewObject(name, help)
	rt.setGlobal(name, o.Table)
	return o
}

// Function declares a function, with a usage such as "(address, port)".
func (rt *Runtime) Function(name, usage, help string, call glua.LGFunction) {
	rt.plain[name] = member{usage: usage, help: help}
	rt.setGlobal(name, rt.VM.L.NewFunction(call))
}

// Constant declares a value that never changes.
func (rt *Runtime) Constant(name, help string, value glua.LValue) {
	rt.plain[name] = member{help: help}
	rt.setGlobal(name, value)
}

func (rt *Runtime) setGlobal(name string, value glua.LValue) {
	rt.VM.L.G.Global.RawSetString(name, value)
}

// IsProvided reports whether a global is Hearth's or the standard library's.
func (rt *Runtime) IsProvided(L *glua.LState, name string, value glua.LValue) bool {
	table, _ := value.(*glua.LTable)
	_, isPlain := rt.plain[name]
	return isPlain || rt.objects[table] != nil || L.GetField(L.GetField(L.Get(glua.RegistryIndex), "_LOADED"), name) == value
}
