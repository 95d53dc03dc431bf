package lua

import (
	"fmt"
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

// runtime is one evaluation of a config, and then its Lua state for as long as
// that config is in force. The vm's lock guards all of it.
type runtime struct {
	host   *Host
	engine *engine.Engine
	log    *slog.Logger
	vm     *vm.State
	phase  phase
	// swapping is set while swapIn runs, which is inside Host.Load.
	swapping bool
	// served is set once the config has been live.
	served bool
	// starting is set while swapIn holds the lock, and started is closed after that. Neither needs the lock.
	starting atomic.Bool
	started  chan struct{}

	// Objects that several files add to.
	net, cache, stats *object
	globals
	moduleSet
	cacheSetup
	listeners listenerSet
	account   *account

	// What each area keeps between calls.
	scripts scriptState
	dns     dnsState
	resp    respState
	http    httpState

	warned    map[string]bool
	verifiers []func() error
	swaps     []func()
	deferred  []func()
	closers   []func()
}

func newRuntime(host *Host, dir string) *runtime {
	rt := &runtime{
		host: host, engine: host.Engine, log: host.log, warned: map[string]bool{}, started: make(chan struct{}),
		vm: vm.New(vm.Options{Dir: dir, Stdout: host.Stdout, Wall: host.Engine.Clock().Wall}),
	}
	for _, bind := range []func(*runtime){
		bindGlobals, bindModules, bindProcess, bindLog, bindUser, bindNet, bindCache, bindStats,
		bindScripts, bindDNS, bindRESP, bindHTTP, bindAdmin,
	} {
		bind(rt)
	}
	return rt
}

func (rt *runtime) evaluate(source Source) error {
	rt.vm.Lock()
	defer rt.vm.Unlock()
	chunk, err := rt.compile(source)
	if err != nil {
		return err
	}
	if _, err := rt.vm.Call(configDeadline, chunk); err != nil {
		return err
	}
	for _, verify := range rt.verifiers {
		if err := verify(); err != nil {
			return err
		}
	}
	return nil
}

func (rt *runtime) compile(source Source) (*glua.LFunction, error) {
	if source.Path == "" {
		return rt.vm.LoadString(source.Text, "built-in config")
	}
	path, err := filepath.Abs(source.Path)
	if err != nil {
		return nil, err
	}
	return rt.vm.LoadFile(path)
}

// onVerify has check judge the whole set-up once the config has been evaluated.
// Checks run in the order given; the first gives the config its default listener.
func (rt *runtime) onVerify(check func() error) { rt.verifiers = append(rt.verifiers, check) }

// onSwap has apply push a binding's settings into its front end when the config
// goes live, before new listeners serve. It returns the function to call after
// each change, which applies again if the config is live. Offline, it never runs.
func (rt *runtime) onSwap(apply func()) (changed func()) {
	if rt.host.Offline {
		return func() {}
	}
	rt.swaps = append(rt.swaps, apply)
	return func() {
		if rt.phase == live {
			apply()
		}
	}
}

// whenLive runs act now or, while staging, as the config goes live. A config
// that has been replaced can still act; one that never served cannot. The lock
// is held when it runs.
func (rt *runtime) whenLive(act func()) {
	if rt.served {
		act()
	} else if rt.phase == staging {
		rt.deferred = append(rt.deferred, act)
	}
}

// onClose has release run, under the lock, when the config has been replaced,
// rejected or only checked. The last one given runs first.
func (rt *runtime) onClose(release func()) { rt.closers = append(rt.closers, release) }

// swapIn makes the staged set-up the live one. It cannot fail.
func (rt *runtime) swapIn(serve func()) {
	rt.starting.Store(true)
	defer close(rt.started)
	defer rt.starting.Store(false)
	rt.vm.Lock()
	defer rt.vm.Unlock()
	rt.phase, rt.swapping, rt.served = live, true, true
	// Front ends go first: a module that starts may prefetch at once.
	for _, apply := range rt.swaps {
		apply()
	}
	_ = rt.engine.EditModules(func(running *engine.Lineup) error { // this edit cannot fail
		*running = *rt.staged
		return nil
	})
	rt.applyCacheSetup()
	rt.host.current.Store(rt)
	// New listeners come last, so that they serve nothing that the config purges.
	for _, act := range rt.deferred {
		act()
	}
	serve()
	rt.deferred, rt.swapping = nil, false
}

// awaitSwap holds a hook back while its config is being swapped in, which may
// take longer than the hook would wait for the lock.
func (rt *runtime) awaitSwap() {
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

// setPhase and close do nothing to a nil runtime, which stands for "none yet".
func (rt *runtime) setPhase(p phase) {
	if rt != nil {
		rt.vm.Lock()
		rt.phase = p
		rt.vm.Unlock()
	}
}

func (rt *runtime) close() {
	if rt == nil {
		return
	}
	rt.vm.Lock()
	defer rt.vm.Unlock()
	rt.phase = retired
	for _, release := range slices.Backward(rt.closers) {
		release()
	}
	rt.closers = nil
	rt.vm.Close()
}

// warn logs, once for each text, something that the config asks for and does
// not get. L gives the position and may be nil.
func (rt *runtime) warn(L *glua.LState, format string, args ...any) {
	const mostWarnings = 1000
	text := fmt.Sprintf(format, args...)
	if rt.warned[text] || len(rt.warned) >= mostWarnings {
		return
	}
	rt.warned[text] = true
	if L != nil {
		text = vm.Where(L) + text
	}
	rt.log.Warn(text)
}

// raiseIf raises err, if there is one, at the Lua caller's position.
func raiseIf(L *glua.LState, err error) {
	if err != nil {
		vm.Raise(L, err)
	}
}

func raisef(L *glua.LState, format string, args ...any) { vm.Raise(L, fmt.Errorf(format, args...)) }

// results pushes a bound function's results and returns their count.
func results(L *glua.LState, values ...glua.LValue) int {
	for _, value := range values {
		L.Push(value)
	}
	return len(values)
}
