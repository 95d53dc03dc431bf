package core

import (
	"fmt"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// declareBuiltIn makes a Go module known, with a table that follows from its
// spec: config, a property for each option, and its functions.
func (rt *Runtime) declareBuiltIn(spec *engine.ModuleSpec) {
	name := spec.Name
	o := rt.NewObject(name, spec.Help)
	configure := func(L *glua.LState, changes []engine.Field) {
		changes = rt.ReadChanges(L, spec.Options, changes)
		RaiseIf(L, rt.EditModules(func(lineup *engine.Lineup) error { return lineup.Configure(name, changes) }))
	}
	o.Function("config", "(options)", "Changes the given options and keeps the others.", func(L *glua.LState) int {
		changes, err := ToChanges(L.Get(1))
		if err != nil {
			Raisef(L, "[%s] %w", name, err)
		}
		configure(L, changes)
		return 0
	})

	trial := rt.Engine.NewLineup()
	trial.Load(spec)
	for _, option := range trial.Slots()[0].Options {
		get := func(L *glua.LState) glua.LValue {
			slot, _ := rt.lineup().Slot(name)
			return FromValue(L, slot.Options.Show(slot.Settings).Get(option.Name))
		}
		set := func(L *glua.LState, given glua.LValue) {
			value, err := ToValue(given)
			RaiseIf(L, err)
			configure(L, []engine.Field{{Name: option.Name, Value: value}})
		}
		o.OptionProperty(option, get, set)
	}

	for _, function := range spec.Functions {
		o.Function(function.Name, "()", function.Help, func(L *glua.LState) int {
			result, err := rt.callBuiltIn(spec, function, CheckValues(L, 1))
			if err != nil {
				Raisef(L, "%s.%s: %w", name, function.Name, err)
			}
			return Results(L, FromValue(L, result))
		})
	}
	rt.DeclareModule(&Module{Spec: spec, Table: o.Table, Object: o, builtIn: true})
}

// callBuiltIn gives nil while the config is staged, when no module runs yet.
func (rt *Runtime) callBuiltIn(spec *engine.ModuleSpec, function engine.Function, args []engine.Value) (result engine.Value, err error) {
	slot, loaded := rt.lineup().Slot(spec.Name)
	if !loaded {
		return result, fmt.Errorf("the module is not loaded; load it with modules.load('%s')", spec.Name)
	}
	if rt.phase == live && slot.Module != nil {
		rt.VM.Unlocked(func() { result, err = function.Call(slot.Module, args) })
	}
	return result, err
}
