// Package core is what every binding builds on: one config's Lua state and its
// life cycle, the objects and modules that scripts see, settings, help and the
// console's commands. It knows no protocol.
package core

import (
	"fmt"
	"io"
	"log/slog"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	// configDeadline bounds the evaluation of a config, not counting slow Go work.
	configDeadline = 30 * time.Second
	swapPatience   = 5 * time.Second
)

type phase uint8

const (
	// staging: bindings only describe the set-up.
	staging phase = iota
	// live: bindings also apply each change at once.
	live
	// retired: another config has taken over, or this one never will.
	retired
)

// Host is what a runtime knows of the server, which outlives it.
type Host struct {
	Engine  *engine.Engine
	Modules []*engine.ModuleSpec
	RunDir  string
	// Stdout receives print. The default is the process's own.
	Stdout io.Writer
	// Offline leaves sockets, front ends and the process's user as they are.
	Offline bool
	// Current returns the live runtime, or nil before the first. It takes no lock.
	Current func() *Runtime
	// AwaitLoad returns once no config is being loaded. The caller holds no Lua lock.
	AwaitLoad func()
}

// Runtime is one evaluation of a config, and then its Lua state for as long as
// that config is in force. The VM's lock guards it, and the state of every binding.
type Runtime struct {
	Host   Host
	Engine *engine.Engine
	Log    *slog.Logger
	VM     *vm.State

	phase phase
	// swapping is set while SwapIn runs.
	swapping bool
	// served is set once the config has been live.
	served bool
	// starting is set while SwapIn holds the lock, and started is closed after that. Neither needs the lock.
	starting atomic.Bool
	started  chan struct{}

	globals
	moduleSet
	classes []*Class

	warned    map[string]bool
	verifiers []func() error
	swaps     []func()
	deferred  []func()
	rereads   []func()
	closers   []func()
}

// New returns a runtime that has modules and help, and is ready for bindings.
// Relative paths resolve in dir.
func New(host Host, dir string) *Runtime {
	rt := &Runtime{
		Host: host, Engine: host.Engine, Log: host.Engine.Log(), warned: map[string]bool{}, started: make(chan struct{}),
		VM: vm.New(vm.Options{Dir: dir, Stdout: host.Stdout, Wall: host.Engine.Clock().Wall}),
	}
	rt.VM.Warn = func(L *glua.LState, text string) { rt.Warn(L, "%s", text) }
	bindGlobals(rt)
	bindModules(rt)
	bindHelp(rt)
	return rt
}

// Staging reports whether the config is being evaluated, so that bindings only describe the set-up.
func (rt *Runtime) Staging() bool { return rt.phase == staging }

// Live reports whether the config is in force, so that bindings apply each change at once.
func (rt *Runtime) Live() bool { return rt.phase == live }

// Served reports whether the config is live, or was before another replaced it.
func (rt *Runtime) Served() bool { return rt.served }

// Swapping reports whether the config is going live, which happens inside a load.
func (rt *Runtime) Swapping() bool { return rt.swapping }

// IsCurrent reports whether no other config has taken over. It needs no lock.
func (rt *Runtime) IsCurrent() bool { return rt.Host.Current() == rt }

// Evaluate runs the config in the file at path or, if there is no path, in text.
func (rt *Runtime) Evaluate(path, text string) error {
	rt.VM.Lock()
	defer rt.VM.Unlock()
	chunk, err := rt.compile(path, text)
	if err != nil {
		return err
	}
	if _, err := rt.VM.Call(configDeadline, chunk); err != nil {
		return err
	}
	for _, verify := range rt.verifiers {
		if err := verify(); err != nil {
			return err
		}
	}
	return nil
}

func (rt *Runtime) compile(path, text string) (*glua.LFunction, error) {
	if path == "" {
		return rt.VM.LoadString(text, "built-in config")
	}
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	return rt.VM.LoadFile(path)
}

// OnVerify has check judge the whole set-up once the config has been evaluated.
// Checks run in the order given.
func (rt *Runtime) OnVerify(check func() error) { rt.verifiers = append(rt.verifiers, check) }

// OnSwap has apply push a binding's settings into its front end when the config
// goes live, before new listeners serve. It returns the function to call after
// each change, which applies again if the config is live. Offline, it never runs.
func (rt *Runtime) OnSwap(apply func()) (changed func()) {
	if rt.Host.Offline {
		return func() {}
	}
	rt.swaps = append(rt.swaps, apply)
	return func() {
		if rt.phase == live {
			apply()
		}
	}
}

// WhenLive runs act now or, while staging, as the config goes live. A config
// that has been replaced can still act; one that never served cannot. The lock
// is held when it runs.
func (rt *Runtime) WhenLive(act func()) {
	if rt.served {
		act()
	} else if rt.phase == staging {
		rt.deferred = append(rt.deferred, act)
	}
}

// OnClose has release run, under the lock, when the config has been replaced,
// rejected or only checked. The last one given runs first.
func (rt *Runtime) OnClose(release func()) { rt.closers = append(rt.closers, release) }

// OnReread has reread run after each console command and timer, which may have
// edited plain Lua tables that a binding follows.
func (rt *Runtime) OnReread(reread func()) { rt.rereads = append(rt.rereads, reread) }

// Reread runs what OnReread was given.
func (rt *Runtime) Reread() {
	for _, reread := range rt.rereads {
		reread()
	}
}

// SwapIn makes the staged set-up the live one. It cannot fail. It calls publish
// to become the host's current runtime, and at last serve to start new listeners.
func (rt *Runtime) SwapIn(publish, serve func()) {
	rt.starting.Store(true)
	defer close(rt.started)
	defer rt.starting.Store(false)
	rt.VM.Lock()
	defer rt.VM.Unlock()
	rt.phase, rt.swapping, rt.served = live, true, true
	// Front ends go first: a module that starts may prefetch at once.
	for _, apply := range rt.swaps {
		apply()
	}
	_ = rt.Engine.EditModules(func(running *engine.Lineup) error { // this edit cannot fail
		*running = *rt.staged
		return nil
	})
	publish()
	// New listeners come last, so that they serve nothing that the config purges.
	for _, act := range rt.deferred {
		act()
	}
	serve()
	rt.deferred, rt.swapping = nil, false
}

// AwaitSwap holds a hook back while its config is being swapped in, which may
// take longer than the hook would wait for the lock.
func (rt *Runtime) AwaitSwap() {
	if !rt.starting.Load() {
		return
	}
	limit := time.NewTimer(swapPatience)
	defer limit.Stop()
	select {
	case <-rt.started:
	case <-limit.C:
	}
}

// Retire keeps a live config from changing anything, while another is swapped in.
func (rt *Runtime) Retire() { rt.setPhase(retired) }

// Reinstate undoes Retire, if the other config could not be swapped in.
func (rt *Runtime) Reinstate() { rt.setPhase(live) }

func (rt *Runtime) setPhase(p phase) {
	rt.VM.Lock()
	defer rt.VM.Unlock()
	rt.phase = p
}

// Close ends the config's modules and timers, and frees its Lua state.
func (rt *Runtime) Close() {
	rt.VM.Lock()
	defer rt.VM.Unlock()
	rt.phase = retired
	for _, release := range slices.Backward(rt.closers) {
		release()
	}
	rt.closers = nil
	rt.VM.Close()
}

// Warn logs, once for each text, something that the config asks for and does
// not get. L gives the position and may be nil.
func (rt *Runtime) Warn(L *glua.LState, format string, args ...any) {
	const mostWarnings = 1000
	text := fmt.Sprintf(format, args...)
	if rt.warned[text] || len(rt.warned) >= mostWarnings {
		return
	}
	rt.warned[text] = true
	if L != nil {
		text = vm.Where(L) + text
	}
	rt.Log.Warn(text)
}
