package lua

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// scriptState is what a runtime keeps for modules written in Lua.
type scriptState struct {
	// running holds the modules between their init and deinit, oldest first.
	running    []*script
	extensions map[string]scriptExtension // by protocol
	counters   hookCounters
	views      viewTypes
	timers     timerSet

	// runBody calls body, which saves making a Lua function for each guard.run.
	runBody *glua.LFunction
	body    func(L *glua.LState)
}

// scriptExtension gives a module further Request and Finish hooks, for callbacks
// that only one protocol knows. Those enter Lua through run; the name of a Finish
// hook ends in "finish".
type scriptExtension func(L *glua.LState, table *glua.LTable, run func(hook string, req *engine.Request, body func(*glua.LState))) engine.Hooks

// script is a module written in Lua. The Lua lock guards it, but for its concurrent types.
type script struct {
	rt    *runtime
	name  string
	table *glua.LTable
	// file is empty for a module from package.preload.
	file string

	// wired is unset from each start until the module's table has been read.
	running, wired, failClosed bool
	extras                     map[string]engine.Hooks
	extraGuards                sync.Map // *guard by hook name
	wiring                     atomic.Pointer[wiring]
	// protects is set once the module has split a key or bypassed the cache.
	protects atomic.Bool
}

func bindScripts(rt *runtime) {
	state := &rt.scripts
	state.extensions, state.counters = map[string]scriptExtension{}, newHookCounters(rt.engine.Metrics())
	state.runBody = rt.vm.L.NewFunction(func(L *glua.LState) int {
		state.body(L)
		return 0
	})
	for _, bind := range []func(*runtime){bindViews, bindEvent, bindCacheEntries, bindTTLTable, bindData, bindWorker, bindHelp} {
		bind(rt)
	}
	rt.onVerify(func() error { // a config may add hooks to a module that it has loaded
		for _, s := range state.running {
			if _, err := s.rewire(); err != nil {
				return err
			}
		}
		return nil
	})
	rt.onClose(func() {
		for _, s := range slices.Backward(slices.Clone(state.running)) {
			s.end()
		}
	})
}

// extendScripts has extend called on each load of a Lua module that acts on the
// protocol, before the module's init.
func (rt *runtime) extendScripts(protocol string, extend scriptExtension) {
	rt.scripts.extensions[protocol] = extend
}

func scriptFolders() []string { return []string{"modules", "kres_modules"} }

// moduleNames lists the known modules and those that lie beside the config.
func (rt *runtime) moduleNames() []string {
	names := slices.Collect(maps.Keys(rt.known))
	for _, folder := range scriptFolders() {
		files, _ := os.ReadDir(rt.vm.Resolve(folder)) // most configs have no such folder
		for _, file := range files {
			if name, isLua := strings.CutSuffix(file.Name(), ".lua"); isLua {
				names = append(names, name)
			}
		}
	}
	return names
}

// findScriptModule runs a module's file. It returns nil if there is no such file.
func (rt *runtime) findScriptModule(L *glua.LState, name string) (*module, error) {
	if strings.ContainsAny(name, `/\.`) {
		return nil, fmt.Errorf("%s is not a module's name: leave out the folder and '.lua'", engine.Text(name))
	}
	s := &script{rt: rt, name: name}
	chunk, err := s.locate(L)
	if chunk == nil || err != nil {
		return nil, err
	}
	taken := L.GetGlobal(name)
	if taken.Type() == glua.LTFunction || taken != glua.LNil && rt.isProvided(L, name, taken) {
		return nil, fmt.Errorf("a module cannot be named %s: it would replace the global of that name", engine.Text(name))
	}
	returned, err := rt.vm.CallAs(s, 0, chunk, glua.LString(name))
	if s.table, _ = returned.(*glua.LTable); err == nil && s.table == nil {
		err = fmt.Errorf("module %s gave a %s value, not its table: end %s with 'return M'", name, returned.Type(), s.origin())
	}
	if err != nil {
		rt.cancelTimersOf(s)
		return nil, err
	}
	spec := &engine.ModuleSpec{Name: name, Help: "A Lua module, from " + s.origin() + ".", New: s.join}
	return &module{spec: spec, table: s.table, start: s.start, stop: s.stop}, nil
}

// isProvided reports whether a global is Hearth's or the standard library's.
func (rt *runtime) isProvided(L *glua.LState, name string, value glua.LValue) bool {
	table, _ := value.(*glua.LTable)
	_, isPlain := rt.plain[name]
	return isPlain || rt.objects[table] != nil || L.GetField(L.GetField(L.Get(glua.RegistryIndex), "_LOADED"), name) == value
}

func (s *script) locate(L *glua.LState) (*glua.LFunction, error) {
	state := s.rt.vm
	required := []string{"kres_modules." + s.name, s.name}
	for _, name := range required {
		if loader, found := L.GetField(L.GetField(L.GetGlobal("package"), "preload"), name).(*glua.LFunction); found {
			return loader, nil
		}
	}
	var paths []string
	for _, folder := range scriptFolders() {
		paths = append(paths, state.Resolve(filepath.Join(folder, s.name+".lua")), state.Resolve(filepath.Join(folder, s.name, "init.lua")))
	}
	for _, name := range required {
		path, _ := state.FindModule(name)
		paths = append(paths, path)
	}
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil && !info.IsDir() {
			s.file = path
			return state.LoadFile(path)
		}
	}
	return nil, nil
}

func (s *script) origin() string {
	if s.file == "" {
		return "package.preload"
	}
	return s.file
}

func (s *script) start(L *glua.LState) error {
	s.running, s.wired, s.extras = true, false, map[string]engine.Hooks{}
	s.extraGuards.Clear()
	s.rt.scripts.running = append(s.rt.scripts.running, s)
	for protocol, extend := range s.rt.scripts.extensions {
		s.extras[protocol] = extend(L, s.table, s.runExtra)
	}
	for _, name := range []string{"hooks", "protocols"} {
		if slip := strings.TrimSuffix(name, "s"); s.field(slip) != glua.LNil && s.field(name) == glua.LNil {
			s.rt.warn(L, "module %s has a field '%s', which Hearth does not read; did you mean '%s'?", s.name, slip, name)
		}
	}
	err := s.callIfPresent(0, "init")
	if err == nil {
		_, err = s.rewire()
	}
	if err != nil {
		s.halt()
		delete(s.rt.known, s.name) // so that the next try reads the mended file
	}
	return err
}

func (s *script) stop(*glua.LState) {
	s.end()
	if !s.rt.isLoaded(s.name) { // unloaded, not restarted: the next load reads the file again
		delete(s.rt.known, s.name)
	}
}

func (s *script) end() {
	if err := s.callIfPresent(commandDeadline, "deinit"); err != nil {
		s.rt.log.Error(fmt.Sprintf("deinit of module %s failed: %v", s.name, err))
	}
	s.halt()
}

func (s *script) halt() {
	s.running = false
	s.rt.scripts.running = slices.DeleteFunc(s.rt.scripts.running, func(other *script) bool { return other == s })
	s.rt.cancelTimersOf(s)
}

func (s *script) callIfPresent(limit time.Duration, name string) (err error) {
	if fn := s.field(name); fn != glua.LNil {
		_, err = s.rt.vm.CallAs(s, limit, fn, s.table)
	}
	return err
}

// field reads the module's table without running Lua code.
func (s *script) field(name string) glua.LValue { return s.table.RawGetString(name) }

// relinkScripts applies what a command has changed in the tables of running modules, and in policy.rules.
func (rt *runtime) relinkScripts() {
	if err := rt.readRules(); err != nil {
		rt.warn(nil, "%v", err)
	}
	for _, s := range rt.scripts.running {
		changed, err := s.rewire()
		if err != nil {
			rt.warn(nil, "%v", err)
		}
		if changed && rt.phase == live {
			_ = rt.editModules(func(*engine.Lineup) error { return nil }) // any edit asks for the hooks again
		}
	}
}

// declared reads the fields by which a module says how it is to be run.
func (s *script) declared() (engine.Settings, error) {
	protocols := s.rt.protocolOption().Choices
	options := engine.Options{
		{Name: "protocols", Type: engine.ListOption, Choices: protocols, Default: engine.Texts(protocols...)},
		{Name: "fail", Type: engine.TextOption, Choices: []string{"open", "closed"}},
		{Name: "deadline", Type: engine.FloatOption, Min: 1, Max: 10000, Default: engine.Number(hookDeadline.Milliseconds())},
	}
	var given []engine.Field
	for _, option := range options {
		value, err := toValue(s.field(option.Name))
		if err != nil {
			return engine.Settings{}, fmt.Errorf("%s: %w", option.Name, err)
		}
		if value.Kind() != engine.NilValue {
			given = append(given, engine.Field{Name: option.Name, Value: value})
		}
	}
	return options.Apply(options.Defaults(), given)
}
