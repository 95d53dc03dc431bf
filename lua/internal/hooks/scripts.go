// Package hooks runs modules written in Lua: it finds and starts them, calls their
// hooks within a deadline, gives them req, res and entry, lets them wait, and
// keeps their timers.
package hooks

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// Scripts is what a runtime keeps for modules written in Lua.
type Scripts struct {
	rt *core.Runtime
	// running holds the modules between their init and deinit, oldest first.
	running    []*script
	extensions map[string]Extension // by protocol
	counters   hookCounters
	views      viewTypes
	timers     timerSet
	// waiting holds a token for each function of req:wait that is under way. It needs no lock.
	waiting chan struct{}

	// runBody calls body, which saves making a Lua function for each guard.run.
	runBody *glua.LFunction
	body    func(L *glua.LState)
}

// Extension gives a module further Request and Finish hooks, for callbacks
// that only one protocol knows. Those enter Lua through run; the name of a Finish
// hook ends in "finish".
type Extension func(L *glua.LState, table *glua.LTable, run func(hook string, req *engine.Request, body func(*glua.LState))) engine.Hooks

// script is a module written in Lua. The Lua lock guards it, but for its concurrent types.
type script struct {
	rt      *core.Runtime
	scripts *Scripts
	name    string
	table   *glua.LTable
	// file is empty for a module from package.preload.
	file string

	// wired is unset from each start until the module's table has been read.
	running, wired bool
	// options is nil unless the module declares some.
	options *declaredOptions
	// lifetime ends the waits of its timers when it stops.
	lifetime    context.Context
	endLifetime context.CancelCauseFunc
	extras      map[string]engine.Hooks
	extraGuards sync.Map // *Guard by hook name
	wiring      atomic.Pointer[wiring]
	// protects is set once the module has split a key or bypassed the cache.
	protects atomic.Bool
	// refuses is set once its admit or store hook has kept a response out.
	refuses atomic.Bool
	// waits is set if the text of a hook or its helpers has req:wait, or once the module has called it.
	waits atomic.Bool
}

func (s *script) deniesOnFailure() bool {
	fail := s.wiring.Load().fail
	return fail == "closed" || fail != "open" && s.waits.Load()
}

// Bind lets the runtime load Lua modules, and adds event.
func Bind(rt *core.Runtime) *Scripts {
	scripts := &Scripts{rt: rt, extensions: map[string]Extension{}, counters: newHookCounters(rt.Engine.Metrics())}
	scripts.runBody = rt.VM.L.NewFunction(func(L *glua.LState) int {
		scripts.body(L)
		return 0
	})
	scripts.waiting = make(chan struct{}, maxWaiting)
	declareClasses(rt)
	scripts.views.bind(rt.VM.L)
	scripts.timers.bind(scripts)
	rt.Finder = scripts
	rt.OnReread(scripts.relink)
	rt.OnVerify(func() error { // a config may add hooks to a module that it has loaded
		for _, s := range scripts.running {
			if _, err := s.rewire(); err != nil {
				return err
			}
			s.findWaits(s.wiring.Load().functions) // or helpers
			if err := s.options.checkRequired(); err != nil {
				return err
			}
		}
		return nil
	})
	rt.OnClose(func() {
		for _, s := range slices.Backward(slices.Clone(scripts.running)) {
			s.end()
		}
	})
	return scripts
}

// Extend has extend called on each load of a Lua module that acts on the
// protocol, before the module's init.
func (scripts *Scripts) Extend(protocol string, extend Extension) {
	scripts.extensions[protocol] = extend
}

func scriptFolders() []string { return []string{"modules", "kres_modules"} }

// ModuleNames lists the modules that lie beside the config.
func (scripts *Scripts) ModuleNames() (names []string) {
	for _, folder := range scriptFolders() {
		files, _ := os.ReadDir(scripts.rt.VM.Resolve(folder)) // most configs have no such folder
		for _, file := range files {
			if name, isLua := strings.CutSuffix(file.Name(), ".lua"); isLua {
				names = append(names, name)
			}
		}
	}
	return names
}

// FindModule runs a module's file. It returns nil if there is no such file.
func (scripts *Scripts) FindModule(L *glua.LState, name string) (*core.Module, error) {
	rt := scripts.rt
	if strings.ContainsAny(name, `/\.`) {
		return nil, fmt.Errorf("%s is not a module's name: leave out the folder and '.lua'", engine.Text(name))
	}
	s := &script{rt: rt, scripts: scripts, name: name}
	chunk, err := s.locate(L)
	if chunk == nil || err != nil {
		return nil, err
	}
	taken := L.GetGlobal(name)
	if taken.Type() == glua.LTFunction || taken != glua.LNil && rt.IsProvided(L, name, taken) {
		return nil, fmt.Errorf("a module cannot be named %s: it would replace the global of that name", engine.Text(name))
	}
	returned, err := rt.VM.CallAs(s, 0, chunk, glua.LString(name))
	if s.table, _ = returned.(*glua.LTable); err == nil && s.table == nil {
		err = fmt.Errorf("module %s gave a %s value, not its table: end %s with 'return M'", name, returned.Type(), s.origin())
	}
	if err == nil {
		if err = s.declareOptions(L); err != nil {
			err = fmt.Errorf("module %s (%s): %w", name, s.origin(), err)
		}
	}
	if err != nil {
		scripts.timers.cancelAllOf(s)
		return nil, err
	}
	spec := &engine.ModuleSpec{Name: name, Help: "A Lua module, from " + s.origin() + ".", New: s.join}
	m := &core.Module{Spec: spec, Table: s.table, Start: s.start, Stop: s.stop, Describe: s.describe}
	if s.options != nil {
		m.Preset = s.options.set
	}
	return m, nil
}

func (s *script) locate(L *glua.LState) (*glua.LFunction, error) {
	state := s.rt.VM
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
	s.lifetime, s.endLifetime = context.WithCancelCause(s.rt.VM.Context())
	s.extraGuards.Clear()
	s.scripts.running = append(s.scripts.running, s)
	for protocol, extend := range s.scripts.extensions {
		s.extras[protocol] = extend(L, s.table, s.runExtra)
	}
	for _, name := range []string{"hooks", "protocols"} {
		if slip := strings.TrimSuffix(name, "s"); s.field(slip) != glua.LNil && s.field(name) == glua.LNil {
			s.rt.Warn(L, "module %s has a field '%s', which Hearth does not read; did you mean '%s'?", s.name, slip, name)
		}
	}
	var err error
	if !s.rt.Staging() { // a config may give them further down
		err = s.options.checkRequired()
	}
	if err == nil {
		err = s.callIfPresent(0, "init")
	}
	if err == nil {
		_, err = s.rewire()
	}
	if err != nil {
		s.halt()
		s.rt.ForgetModule(s.name) // so that the next try reads the corrected file
	}
	return err
}

func (s *script) stop(*glua.LState) {
	s.end()
	if !s.rt.IsLoaded(s.name) { // unloaded, not restarted: the next load reads the file again
		s.rt.ForgetModule(s.name)
	}
}

func (s *script) end() {
	if err := s.callIfPresent(core.CommandDeadline, "deinit"); err != nil {
		s.rt.Log.Error(fmt.Sprintf("deinit of module %s failed: %v", s.name, err))
	}
	s.halt()
}

func (s *script) halt() {
	s.running = false
	s.endLifetime(vm.ErrClosed)
	s.scripts.running = slices.DeleteFunc(s.scripts.running, func(other *script) bool { return other == s })
	s.scripts.timers.cancelAllOf(s)
}

func (s *script) callIfPresent(limit time.Duration, name string) (err error) {
	if fn := s.field(name); fn != glua.LNil {
		_, err = s.rt.VM.CallAs(s, limit, fn, s.table)
	}
	return err
}

// field reads the module's table without running Lua code.
func (s *script) field(name string) glua.LValue { return s.table.RawGetString(name) }

// relink applies what a command has changed in the tables of running modules.
func (scripts *Scripts) relink() {
	rt := scripts.rt
	for _, s := range scripts.running {
		changed, err := s.rewire()
		if err != nil {
			rt.Warn(nil, "%v", err)
		}
		if changed && rt.Live() {
			_ = rt.EditModules(func(*engine.Lineup) error { return nil }) // any edit asks for the hooks again
		}
	}
}

// declared reads the fields by which a module says how it is to be run.
func (s *script) declared() (engine.Settings, error) {
	protocols := s.rt.ProtocolOption().Choices
	options := engine.Options{
		{Name: "protocols", Type: engine.ListOption, Choices: protocols, Default: engine.Texts(protocols...)},
		{Name: "fail", Type: engine.TextOption, Choices: []string{"open", "closed"}},
		{Name: "deadline", Type: engine.DurationOption, Min: 1, Max: 10000, Default: engine.Number(hookDeadline.Milliseconds())},
	}
	var given []engine.Field
	for _, option := range options {
		value, err := core.ToValue(s.field(option.Name))
		if err != nil {
			return engine.Settings{}, fmt.Errorf("%s: %w", option.Name, err)
		}
		if value.Kind() != engine.NilValue {
			given = append(given, engine.Field{Name: option.Name, Value: value})
		}
	}
	return options.Apply(options.Defaults(), given)
}

func (s *script) describe() string {
	w := s.wiring.Load()
	about := "A Lua module, from " + s.origin() + "."
	if own, isText := s.field("help").(glua.LString); isText {
		about = string(own) + " " + about
	}
	text := core.HelpEntry(s.name, about) + "\n"
	if w != nil { // nil while init runs
		hooks := slices.DeleteFunc(hookNames(), func(name string) bool { return w.functions[name] == nil })
		text += core.HelpEntry("Protocols", strings.Join(w.protocols, " ")) + core.HelpEntry("Hooks", strings.Join(hooks, " "))
	}
	if s.options != nil {
		text += s.options.describe()
	}
	return text + core.HelpEntry("Fields", strings.Join(s.rt.VM.Names(s.table), " "))
}
