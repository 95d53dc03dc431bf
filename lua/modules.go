package lua

import (
	"fmt"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// module is something that modules.load can name.
type module struct {
	// spec holds the module's place in the lineup; it needs only a Name.
	spec *engine.ModuleSpec
	// table, if set, is the module's global while it is loaded. Its function
	// "config", if it has one, receives the options of `modules = { ... }`.
	table *glua.LTable
	// start, if set, runs on each load, once the global is set and before the
	// module joins the lineup. stop runs on unload, and before a repeated start.
	start func(L *glua.LState) error
	stop  func(L *glua.LState)
	// permanent keeps the global whether or not the module is loaded.
	permanent bool
	// anchor lets 'a > b' name the module as b even when it is not loaded.
	anchor bool
	// dismiss, if set, runs on unload but not on a restart; for an anchor, even if it was not loaded.
	dismiss func(L *glua.LState)

	// builtIn modules take their options through the lineup; object is their table.
	builtIn bool
	object  *object
	started bool
}

type moduleSet struct {
	known map[string]*module
	// staged is the lineup until the config is live; after that, the engine has it.
	staged *engine.Lineup
}

func bindModules(rt *runtime) {
	rt.moduleSet = moduleSet{known: map[string]*module{}, staged: rt.engine.NewLineup()}
	for _, spec := range rt.host.Modules {
		rt.declareBuiltIn(spec)
	}
	modules := rt.guardedObject("modules", "Loads modules: modules = { 'stats', predict = { window = 15 } }.")
	modules.function("load", "(name)", "Loads a module, last or as placed by 'a > b' (after b) or 'a < b' (before b).", func(L *glua.LState) int {
		_, err := rt.loadModule(L, L.CheckString(1), nil)
		raiseIf(L, err)
		return results(L, glua.LTrue)
	})
	modules.function("unload", "(name)", "Unloads a module.", func(L *glua.LState) int {
		raiseIf(L, rt.unloadModule(L, L.CheckString(1)))
		return results(L, glua.LTrue)
	})
	modules.function("list", "()", "Returns the names of the loaded modules, in the order they run.", func(L *glua.LState) int {
		names := L.NewTable()
		for _, slot := range rt.lineup().Slots() {
			names.Append(glua.LString(slot.Spec.Name))
		}
		return results(L, names)
	})
	modules.set = func(L *glua.LState, key, value glua.LValue) bool {
		if key.Type() == glua.LTNumber {
			key, value = value, glua.LNil
		}
		if key.Type() != glua.LTString {
			raisef(L, "a module is named by a string, not a %s", key.Type())
		}
		raiseIf(L, rt.loadAndConfigure(L, key.String(), value))
		return true
	}
}

// declareModule makes a module known, without loading it.
func (rt *runtime) declareModule(m *module) {
	rt.known[m.spec.Name] = m
	if m.permanent {
		rt.showModule(m, true)
	}
}

func (rt *runtime) showModule(m *module, loaded bool) {
	switch name := m.spec.Name; {
	case m.table == nil || rt.guarded[name] != nil:
	case loaded || m.permanent:
		rt.setGlobal(name, m.table)
	default:
		rt.setGlobal(name, glua.LNil)
	}
}

// lineup returns the loaded modules, staged or running, for reading.
func (rt *runtime) lineup() *engine.Lineup {
	if rt.phase == live {
		return rt.engine.Modules()
	}
	return rt.staged
}

func (rt *runtime) isLoaded(name string) bool {
	_, loaded := rt.lineup().Slot(name)
	return loaded
}

// editModules changes the lineup, staged or running, wholly or not at all. It
// also loads the built-in modules that others turn out to need.
func (rt *runtime) editModules(edit func(*engine.Lineup) error) error {
	var added []*module
	complete := func(lineup *engine.Lineup) error {
		if err := edit(lineup); err != nil {
			return err
		}
		for _, name := range needed(lineup) {
			if _, loaded := lineup.Slot(name); !loaded && rt.known[name] != nil {
				lineup.Load(rt.known[name].spec)
				added = append(added, rt.known[name])
			}
		}
		return nil
	}
	if rt.phase == live {
		if err := rt.engine.EditModules(complete); err != nil {
			return err
		}
		rt.staged = rt.engine.Modules()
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

// requireModule loads a module unless it is loaded.
func (rt *runtime) requireModule(L *glua.LState, name string) error {
	if rt.isLoaded(name) {
		return nil
	}
	_, err := rt.loadModule(L, name, nil)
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

func (rt *runtime) findModule(L *glua.LState, name string) (*module, error) {
	if m := rt.known[name]; m != nil {
		return m, nil
	}
	m, err := rt.findScriptModule(L, name)
	switch {
	case err != nil:
		return nil, err
	case m == nil:
		return nil, fmt.Errorf("module %s not found: No such file or directory (looked for modules/%s.lua and kres_modules/%s.lua beside the config, and on package.path)%s",
			engine.Text(name), name, name, suggestion(name, rt.moduleNames()))
	}
	return m, nil
}

// loadModule loads a module, or restarts and moves one that is loaded. changes
// are a built-in module's options, applied in the same step.
func (rt *runtime) loadModule(L *glua.LState, text string, changes []engine.Field) (*module, error) {
	p, err := parsePlacement(text)
	if err != nil {
		return nil, err
	}
	m, err := rt.findModule(L, p.name)
	if err != nil {
		return nil, err
	}
	if other := rt.known[p.other]; other != nil && other.anchor && !rt.isLoaded(p.other) {
		p.other = ""
	}
	join := func(lineup *engine.Lineup) error {
		lineup.Load(m.spec)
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
	rt.stopModule(L, m)
	rt.known[p.name] = m
	rt.showModule(m, true)
	if m.start != nil {
		if err := m.start(L); err != nil {
			rt.dropModule(m)
			return nil, err
		}
	}
	m.started = true
	return m, rt.editModules(join)
}

func (rt *runtime) loadAndConfigure(L *glua.LState, text string, options glua.LValue) error {
	p, err := parsePlacement(text)
	if err != nil {
		return err
	}
	if m := rt.known[p.name]; m != nil && m.builtIn {
		changes, err := toChanges(options)
		if err != nil {
			return fmt.Errorf("[%s] %w", p.name, err)
		}
		_, err = rt.loadModule(L, text, changes)
		return err
	}
	m, err := rt.loadModule(L, text, nil)
	if err != nil || m.table == nil {
		return err
	}
	if config := L.GetField(m.table, "config"); config != glua.LNil {
		_, err = rt.vm.Call(0, config, options)
	} else if table, isTable := options.(*glua.LTable); isTable {
		if key, _ := table.Next(glua.LNil); key != glua.LNil {
			rt.warn(L, "module %s has no config function, so its options do nothing", p.name)
		}
	}
	return err
}

func (rt *runtime) unloadModule(L *glua.LState, name string) error {
	m := rt.known[name]
	if m != nil && m.dismiss != nil {
		m.dismiss(L)
	}
	if m != nil && m.anchor && !rt.isLoaded(name) {
		return nil
	}
	if m == nil || !rt.isLoaded(name) {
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

func (rt *runtime) stopModule(L *glua.LState, m *module) {
	if m.started && m.stop != nil {
		m.stop(L)
	}
	m.started = false
}

func (rt *runtime) leaveLineup(m *module) {
	_ = rt.editModules(func(lineup *engine.Lineup) error { // this edit cannot fail
		lineup.Unload(m.spec.Name)
		return nil
	})
}

func (rt *runtime) dropModule(m *module) {
	if rt.isLoaded(m.spec.Name) {
		rt.leaveLineup(m)
	}
	rt.showModule(m, false)
}
