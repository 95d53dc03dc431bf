package core

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// Module is something that modules.load can name.
type Module struct {
	// Spec holds the module's place in the lineup; it needs only a Name.
	Spec *engine.ModuleSpec
	// Table, if set, is the module's global while it is loaded. Its function
	// "config", if it has one, receives the options of `modules = { ... }`.
	Table *glua.LTable
	// Start, if set, runs on each load, once the global is set and before the
	// module joins the lineup. Stop runs on unload, and before a repeated Start.
	Start func(L *glua.LState) error
	Stop  func(L *glua.LState)
	// Preset, if set, is given the options of `modules = { ... }` before Start.
	Preset func(L *glua.LState, options glua.LValue) error
	// Permanent keeps the global whether or not the module is loaded.
	Permanent bool
	// Anchor lets 'a > b' name the module as b even when it is not loaded.
	Anchor bool
	// Dismiss, if set, runs on unload but not on a restart; for an anchor, even if it was not loaded.
	Dismiss func(L *glua.LState)
	// Describe gives the help of a module whose table is not an Object.
	Describe func() string
	// Object is the table of a built-in module.
	Object *Object

	// builtIn modules take their options through the lineup.
	builtIn bool
	started bool
}

// ModuleFinder supplies the modules that no binding has declared.
type ModuleFinder interface {
	// FindModule returns nil if there is no such module.
	FindModule(L *glua.LState, name string) (*Module, error)
	// ModuleNames lists what FindModule may find, for suggestions.
	ModuleNames() []string
}

type moduleSet struct {
	// Finder must be set before a config is evaluated.
	Finder ModuleFinder

	known map[string]*Module
	// staged is the lineup until the config is live; after that, the engine has it.
	staged *engine.Lineup
}

func bindModules(rt *Runtime) {
	rt.moduleSet = moduleSet{known: map[string]*Module{}, staged: rt.Engine.NewLineup()}
	for _, spec := range rt.Host.Modules {
		rt.declareBuiltIn(spec)
	}
	modules := rt.GuardedObject("modules", "Loads modules: modules = { 'stats', predict = { window = 15 } }.")
	modules.Function("load", "(name)", "Loads a module, last or as placed by 'a > b' (after b) or 'a < b' (before b).", func(L *glua.LState) int {
		_, err := rt.loadModule(L, L.CheckString(1), nil, glua.LNil)
		RaiseIf(L, err)
		return Results(L, glua.LTrue)
	})
	modules.Function("unload", "(name)", "Unloads a module.", func(L *glua.LState) int {
		RaiseIf(L, rt.unloadModule(L, L.CheckString(1)))
		return Results(L, glua.LTrue)
	})
	modules.Function("list", "()", "Returns the names of the loaded modules, in the order they run.", func(L *glua.LState) int {
		names := L.NewTable()
		for _, slot := range rt.lineup().Slots() {
			names.Append(glua.LString(slot.Spec.Name))
		}
		return Results(L, names)
	})
	modules.Set = func(L *glua.LState, key, value glua.LValue) bool {
		if key.Type() == glua.LTNumber {
			key, value = value, glua.LNil
		}
		if key.Type() != glua.LTString {
			Raisef(L, "a module is named by a string, not a %s", key.Type())
		}
		RaiseIf(L, rt.loadAndConfigure(L, key.String(), value))
		return true
	}
}

// DeclareModule makes a module known, without loading it.
func (rt *Runtime) DeclareModule(m *Module) {
	rt.known[m.Spec.Name] = m
	if m.Permanent {
		rt.showModule(m, true)
	}
}

// Module returns a known module, or nil.
func (rt *Runtime) Module(name string) *Module { return rt.known[name] }

// ForgetModule makes the next load of that name ask the Finder again.
func (rt *Runtime) ForgetModule(name string) { delete(rt.known, name) }

func (rt *Runtime) moduleNames() []string {
	return append(slices.Collect(maps.Keys(rt.known)), rt.Finder.ModuleNames()...)
}

func (rt *Runtime) showModule(m *Module, loaded bool) {
	name, table := m.Spec.Name, glua.LNil
	if m.Table == nil || rt.guarded[name] != nil {
		return
	}
	if loaded || m.Permanent {
		table = m.Table
	}
	// The global is reached through the metatable of _G, so that assigning a table to it configures the module.
	rt.setGlobal(name, table) // a table remembers the place of a key that it has had
	rt.setGlobal(name, glua.LNil)
	rt.guardedTables.RawSetString(name, table)
	rt.rescueModules()
}

// lineup returns the loaded modules, staged or running, for reading.
func (rt *Runtime) lineup() *engine.Lineup {
	if rt.phase == live {
		return rt.Engine.Modules()
	}
	return rt.staged
}

// IsLoaded reports whether the module is in the lineup, staged or running.
func (rt *Runtime) IsLoaded(name string) bool {
	_, loaded := rt.lineup().Slot(name)
	return loaded
}

// ModuleSettings returns the settings of a module in the lineup, staged or running.
func (rt *Runtime) ModuleSettings(name string) (settings engine.Settings, loaded bool) {
	slot, loaded := rt.lineup().Slot(name)
	return slot.Settings, loaded
}

// EditModules changes the lineup, staged or running, wholly or not at all. It
// also loads the built-in modules that others turn out to need.
func (rt *Runtime) EditModules(edit func(*engine.Lineup) error) error {
	var added []*Module
	complete := func(lineup *engine.Lineup) error {
		if err := edit(lineup); err != nil {
			return err
		}
		for _, name := range needed(lineup) {
			if _, loaded := lineup.Slot(name); !loaded && rt.known[name] != nil {
				lineup.Load(rt.known[name].Spec)
				added = append(added, rt.known[name])
			}
		}
		return nil
	}
	if rt.phase == live {
		if err := rt.Engine.EditModules(complete); err != nil {
			return err
		}
		rt.staged = rt.Engine.Modules()
	} else {
		edited := rt.staged.Clone()
		if err := complete(edited); err != nil {
			return err
		}
		rt.staged = edited
	}
	for _, m := range added {
		rt.showModule(m, true)
	}
	return nil
}

func needed(lineup *engine.Lineup) (names []string) {
	for _, slot := range lineup.Slots() {
		if slot.Spec.Needs != nil {
			names = append(names, slot.Spec.Needs(slot.Settings)...)
		}
	}
	return names
}

// RequireModule loads a module unless it is loaded.
func (rt *Runtime) RequireModule(L *glua.LState, name string) error {
	if rt.IsLoaded(name) {
		return nil
	}
	_, err := rt.loadModule(L, name, nil, glua.LNil)
	return err
}

// placement is a module's name and where it goes: 'name', 'name > other' or 'name < other'.
type placement struct {
	name, other string
	after       bool
}

func parsePlacement(text string) (placement, error) {
	name, other, after := strings.Cut(text, ">")
	placed := after
	if !after {
		name, other, placed = strings.Cut(text, "<")
	}
	p := placement{strings.TrimSpace(name), strings.TrimSpace(other), after}
	if p.name == "" || placed && p.other == "" || strings.ContainsAny(p.name+p.other, "<> \t") {
		return p, fmt.Errorf("%s is not a module's name, 'a > b' or 'a < b'", engine.Text(text))
	}
	return p, nil
}

func (rt *Runtime) findModule(L *glua.LState, name string) (*Module, error) {
	if m := rt.known[name]; m != nil {
		return m, nil
	}
	m, err := rt.Finder.FindModule(L, name)
	switch {
	case err != nil:
		return nil, err
	case m == nil:
		return nil, fmt.Errorf("module %s not found: No such file or directory (looked for modules/%s.lua and kres_modules/%s.lua beside the config, and on package.path)%s",
			engine.Text(name), name, name, Suggestion(name, rt.moduleNames()))
	}
	return m, nil
}

// loadModule loads a module, or restarts and moves one that is loaded. changes
// are a built-in module's options, and options those for a Preset; both apply in the same step.
func (rt *Runtime) loadModule(L *glua.LState, text string, changes []engine.Field, options glua.LValue) (*Module, error) {
	p, err := parsePlacement(text)
	if err != nil {
		return nil, err
	}
	m, err := rt.findModule(L, p.name)
	if err != nil {
		return nil, err
	}
	if other := rt.known[p.other]; other != nil && other.Anchor && !rt.IsLoaded(p.other) {
		p.other = ""
	}
	join := func(lineup *engine.Lineup) error {
		lineup.Load(m.Spec)
		if p.other != "" {
			if err := lineup.Move(p.name, p.other, p.after); err != nil {
				return err
			}
		}
		return lineup.Configure(p.name, changes)
	}
	if err := join(rt.lineup().Clone()); err != nil { // a trial, before anything is stopped
		return nil, err
	}
	if m.Preset != nil {
		if err := m.Preset(L, options); err != nil {
			return nil, err
		}
	}
	rt.stopModule(L, m)
	rt.known[p.name] = m
	rt.showModule(m, true)
	if m.Start != nil {
		if err := m.Start(L); err != nil {
			rt.dropModule(m)
			return nil, err
		}
	}
	m.started = true
	return m, rt.EditModules(join)
}

func (rt *Runtime) loadAndConfigure(L *glua.LState, text string, options glua.LValue) error {
	p, err := parsePlacement(text)
	if err != nil {
		return err
	}
	if m := rt.known[p.name]; m != nil && m.builtIn {
		changes, err := ToChanges(options)
		if err != nil {
			return fmt.Errorf("[%s] %w", p.name, err)
		}
		_, err = rt.loadModule(L, text, rt.ReadChanges(L, m.Spec.Options, changes), glua.LNil)
		return err
	}
	m, err := rt.loadModule(L, text, nil, options)
	if err != nil || m.Table == nil {
		return err
	}
	if config := L.GetField(m.Table, "config"); config != glua.LNil {
		_, err = rt.VM.Call(0, config, options)
	} else if table, isTable := options.(*glua.LTable); isTable {
		if key, _ := table.Next(glua.LNil); key != glua.LNil {
			rt.Warn(L, "module %s has no config function, so its options do nothing", p.name)
		}
	}
	return err
}

func (rt *Runtime) unloadModule(L *glua.LState, name string) error {
	m := rt.known[name]
	if m != nil && m.Dismiss != nil {
		m.Dismiss(L)
	}
	if m != nil && m.Anchor && !rt.IsLoaded(name) {
		return nil
	}
	if m == nil || !rt.IsLoaded(name) {
		return fmt.Errorf("module %s is not loaded: No such file or directory", engine.Text(name))
	}
	for _, slot := range rt.lineup().Slots() {
		if slot.Spec.Needs != nil && slices.Contains(slot.Spec.Needs(slot.Settings), name) {
			return fmt.Errorf("module %s cannot be unloaded while %s needs it", name, slot.Spec.Name)
		}
	}
	rt.leaveLineup(m) // first, so that no new request reaches a module that has stopped
	rt.stopModule(L, m)
	rt.dropModule(m)
	return nil
}

func (rt *Runtime) stopModule(L *glua.LState, m *Module) {
	if m.started && m.Stop != nil {
		m.Stop(L)
	}
	m.started = false
}

func (rt *Runtime) leaveLineup(m *Module) {
	_ = rt.EditModules(func(lineup *engine.Lineup) error { // this edit cannot fail
		lineup.Unload(m.Spec.Name)
		return nil
	})
}

func (rt *Runtime) dropModule(m *Module) {
	if rt.IsLoaded(m.Spec.Name) {
		rt.leaveLineup(m)
	}
	rt.showModule(m, false)
}
