// Package vm wraps gopher-lua so that ordinary Lua 5.1 gives the right results
// and no script can hold or end the process.
//
// Code never runs on State.L itself. Each protected call borrows a thread of its
// own, because the library detaches every closure on a thread's stack when an
// error is raised there. That also lets one entry pause (see State.Unlocked)
// while another runs.
package vm

import (
	"context"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	lua "github.com/yuin/gopher-lua"
)

const (
	maxCallDepth      = 1000    // frames between two protected calls
	maxCoroutineDepth = 200     // frames in a coroutine or CallWaiting; a stack is allocated whole
	maxNesting        = 100     // protected calls and coroutines inside one another
	maxStackSlots     = 1 << 18 // values on one thread's stack
	maxStringBytes    = 256 << 20
	maxSourceBytes    = 64 << 20
	maxIdleThreads    = 8
)

// Options configures a State. The zero value works.
type Options struct {
	// Dir is where relative paths in dofile, loadfile, io, os and package.path resolve.
	Dir string
	// Stdout receives print and io.write. The default is the process's own.
	Stdout io.Writer
	// Wall gives os.time and os.date the time of day. Deadlines always follow real time.
	Wall func() time.Time
}

// State is one Lua world. Everything but the locking methods needs the lock
// once a second goroutine can reach the State.
type State struct {
	// L builds values and holds the globals. Run code with Call, not on L.
	L *lua.LState
	// ExplainGlobal, if set, may say why a global is missing, for error messages.
	ExplainGlobal func(name string) string
	// HiddenNames, if set, lists the keys that a table's Go metamethods answer.
	HiddenNames func(table *lua.LTable) []string
	// Warn, if set, hears of something that works but does harm.
	Warn func(L *lua.LState, text string)

	lifetime context.Context
	end      context.CancelCauseFunc

	dir    string
	stdout io.Writer
	wall   func() time.Time

	lockedAt atomic.Int64 // the lock: a reading of now while held, else zero
	waiters  atomic.Int32
	wake     chan struct{} // tells one waiter to try again
	born     time.Time

	postponed []func() // see Postponed

	entry   entry
	late    bool
	alarm   alarm
	idle    []*thread
	shallow []*thread // idle too, with small stacks
	guard   *lua.LFunction
	helpers map[lua.LString]*lua.LFunction // by the placeholder that rewrite leaves

	milliseconds millisecondUses
	lastLength   int // of a long list
}

// New returns a State with the standard library open.
func New(options Options) *State {
	limitDenseKeys()
	s := &State{dir: options.Dir, stdout: options.Stdout, wake: make(chan struct{}, 1), born: time.Now()}
	s.lifetime, s.end = context.WithCancelCause(context.Background())
	if s.stdout == nil {
		s.stdout = os.Stdout
	}
	if s.wall = options.Wall; s.wall == nil {
		s.wall = time.Now
	}
	s.L = lua.NewState(lua.Options{
		SkipOpenLibs:     true,
		CallStackSize:    maxCallDepth,
		RegistrySize:     256,
		RegistryGrowStep: 4096,
		RegistryMaxSize:  maxStackSlots,
	})
	s.alarm.init()
	s.guard = s.L.NewFunction(guard)
	s.helpers = map[lua.LString]*lua.LFunction{
		concatPlaceholder: s.L.NewFunction(concat),
		lengthPlaceholder: s.L.NewFunction(lengthOperator),
		appendPlaceholder: s.L.NewFunction(appendValues),
	}
	s.adopt(s.L)
	s.openLibraries()
	return s
}

// Close releases the State. Calls that are paused in Unlocked may still finish.
func (s *State) Close() {
	s.end(ErrClosed)
	s.alarm.timer.Stop()
	s.alarm.rang.Store(true) // a late call sets the alarm again
}

// Resolve returns path as scripts mean it: relative to Options.Dir.
func (s *State) Resolve(path string) string {
	if s.dir == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(s.dir, path)
}

// now is monotonic and never zero.
func (s *State) now() time.Duration { return time.Since(s.born) + 1 }

// Unlocked runs slow Go work for a bound function with the lock released and the
// deadline paused. Other entries run meanwhile, so work must not touch Lua values.
// Inside CallPinned it only runs work.
func (s *State) Unlocked(work func()) {
	if s.entry.pinned {
		work()
		return
	}
	if s.lockedAt.Load() == 0 { // not shared yet, so nobody took the lock
		defer s.pause()()
		work()
		return
	}
	resume := s.pause()
	s.Unlock()
	defer func() {
		s.Lock()
		resume()
	}()
	work()
}

// pause sets the current entry aside, and returns the function that brings it back.
func (s *State) pause() (resume func()) {
	paused, coroutine, start := s.entry, s.L.G.CurrentThread, s.now()
	s.entry, s.L.G.CurrentThread = entry{}, s.L
	return func() {
		s.entry, s.L.G.CurrentThread = paused, coroutine
		if paused.deadline != 0 {
			s.entry.deadline += s.now() - start
		}
		s.watchDeadline()
	}
}
