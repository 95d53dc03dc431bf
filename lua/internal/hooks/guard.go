package hooks

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	// hookDeadline bounds a hook and its wait for the Lua lock together.
	hookDeadline = 50 * time.Millisecond

	// A hook is suspended once it has been stopped overrunLimit times within
	// overrunWindow or has ended late as often in a row, or after failureLimit errors in a row.
	overrunLimit  = 5
	overrunWindow = 10 * time.Second
	failureLimit  = 20
	suspension    = 30 * time.Second

	// complaintPause is the least time between two log lines about one hook.
	complaintPause = 5 * time.Second
)

// hookCounters count what goes wrong in all the Lua code that requests wait for.
type hookCounters struct {
	errors, timeouts, skipped, suspensions, waits, waitFailures *engine.Counter
	waiting                                                     *engine.Gauge
}

func newHookCounters(metrics *engine.Metrics) hookCounters {
	counter := func(name, help string) *engine.Counter {
		return metrics.Counter(engine.Metric{Name: "lua." + name, Help: help})
	}
	return hookCounters{
		errors:       counter("hook_errors", "Lua hooks that raised an error."),
		timeouts:     counter("hook_timeouts", "Lua hooks that passed their deadline."),
		skipped:      counter("hook_skips", "Lua hooks that did not run, because they were suspended or Lua was busy."),
		suspensions:  counter("hook_suspensions", "Times that a Lua hook was suspended."),
		waits:        counter("waits", "Calls of req:wait that paused a request."),
		waitFailures: counter("wait_failures", "Calls of req:wait that failed, timed out or found no room."),
		waiting:      metrics.Gauge(engine.Metric{Name: "lua.waiting", Help: "Functions of req:wait that are under way."}),
	}
}

// Guard runs one piece of Lua on behalf of requests, so that whatever it does
// costs a request no more than its deadline.
type Guard struct {
	rt      *core.Runtime
	scripts *Scripts
	label   string
	// script is the module that the code belongs to, if any.
	script   *script
	deadline time.Duration
	// patient is set if no request waits for the code, which can then wait for the lock.
	patient bool

	suspendedUntil atomic.Int64 // an engine.Instant; 0 while running
	complaints     complaints

	// Guarded by the Lua lock.
	failuresInARow, lateInARow int
	// overrun is the time lost in calls that were stopped, since firstOverrun.
	overrun      time.Duration
	firstOverrun engine.Instant
}

// NewGuard makes a guard that the log calls label.
func (scripts *Scripts) NewGuard(label string, deadline time.Duration) *Guard {
	return &Guard{rt: scripts.rt, scripts: scripts, label: label, deadline: deadline}
}

// ForgiveErrors keeps earlier errors from counting towards a suspension. The Lua lock is held.
func (g *Guard) ForgiveErrors() { g.failuresInARow = 0 }

// Run calls body, protected and with the Lua lock held, and reports whether it
// ran to its end. The caller must not hold the lock.
func (g *Guard) Run(body func(L *glua.LState)) bool {
	left, entered := g.enter()
	if !entered {
		return false
	}
	defer g.rt.VM.Unlock()
	return g.callBody(left, body)
}

// enter takes the Lua lock, unless it reports false, and says how much time is left.
func (g *Guard) enter() (left time.Duration, entered bool) {
	rt := g.rt
	if g.suspended() {
		g.scripts.counters.skipped.Add(1)
		return 0, false
	}
	if g.patient {
		rt.VM.Lock()
		return g.deadline, true
	}
	rt.AwaitSwap()
	waited, locked := rt.VM.LockWithin(g.deadline)
	if !locked {
		g.scripts.counters.skipped.Add(1)
		g.complaints.log(rt, g.label, "was skipped", fmt.Errorf("the Lua lock was not free within %v: other code is slow, or the machine is overloaded", g.deadline))
		return 0, false
	}
	return max(g.deadline-waited, time.Millisecond), true
}

func (g *Guard) suspended() bool {
	until := g.suspendedUntil.Load()
	if until == 0 {
		return false
	}
	if g.rt.Engine.Clock().Now() < engine.Instant(until) {
		return true
	}
	if g.suspendedUntil.CompareAndSwap(until, 0) {
		g.rt.Log.Info(g.label + " runs again after its suspension")
	}
	return false
}

// call follows enter. c is nil for code that is given no views.
func (g *Guard) call(left time.Duration, fn glua.LValue, c *call, args ...glua.LValue) (first, second glua.LValue, ok bool) {
	first, second, err := g.rt.VM.CallPinned(g.script, left, fn, args...)
	if err == nil && c != nil && len(c.copies) > 0 {
		err = positioned(fn, c.applyCopies())
	}
	if err != nil {
		g.failed(err, left)
		return glua.LNil, glua.LNil, false
	}
	if g.failuresInARow = 0; g.rt.VM.Late() {
		g.endedLate(fn)
	} else {
		g.lateInARow = 0
	}
	return first, second, true
}

// endedLate is for a hook that lost its time in one slow call, or waiting for a core.
func (g *Guard) endedLate(fn glua.LValue) {
	err := positioned(fn, fmt.Errorf("it took more than %v", g.deadline))
	g.scripts.counters.timeouts.Add(1)
	g.complaints.log(g.rt, g.label, "ended late", err)
	if g.lateInARow++; g.lateInARow >= overrunLimit {
		g.suspend(fmt.Sprintf("%d overruns in a row", overrunLimit), err)
	}
}

func (g *Guard) callBody(left time.Duration, body func(L *glua.LState)) bool {
	g.scripts.body = body
	_, _, ok := g.call(left, g.scripts.runBody, nil)
	g.scripts.body = nil
	return ok
}

func (g *Guard) failed(err error, allowed time.Duration) {
	rt := g.rt
	g.complaints.log(rt, g.label, "failed", err)
	if failure, _ := errors.AsType[*vm.Error](err); failure == nil || !failure.Timeout {
		g.scripts.counters.errors.Add(1)
		// To suspend a module that fails closed would turn some denials into all.
		if g.failuresInARow++; g.failuresInARow >= failureLimit && (g.script == nil || !g.script.deniesOnFailure()) {
			g.suspend(fmt.Sprintf("%d errors in a row", failureLimit), err)
		}
		return
	}
	g.overran(err, allowed)
}

// overran is for a call that was stopped when it had used the time allowed.
func (g *Guard) overran(err error, allowed time.Duration) {
	rt := g.rt
	g.scripts.counters.timeouts.Add(1)
	// A call that spent most of its time waiting for the lock counts only in part. It
	// must count: under steady traffic, every call of an endless hook waits for the last.
	if allowed >= g.deadline/2 {
		allowed = g.deadline
	}
	if now := rt.Engine.Clock().Now(); g.overrun == 0 || now.Sub(g.firstOverrun) > overrunWindow {
		g.overrun, g.firstOverrun = 0, now
	}
	if g.overrun += allowed; g.overrun >= overrunLimit*g.deadline {
		g.suspend(fmt.Sprintf("%d overruns within %v", overrunLimit, overrunWindow), err)
	}
}

func (g *Guard) suspend(why string, last error) {
	g.failuresInARow, g.lateInARow, g.overrun = 0, 0, 0
	g.suspendedUntil.Store(int64(g.rt.Engine.Clock().Now().Add(suspension)))
	g.scripts.counters.suspensions.Add(1)
	g.rt.Log.Error(fmt.Sprintf("%s is suspended for %v after %s; the last was: %s", g.label, suspension, why, shorten(last)))
}

// complaints keeps something that fails at the rate of requests from flooding the log.
type complaints struct {
	mu         sync.Mutex
	quietUntil engine.Instant
	unsaid     int
}

func (c *complaints) log(rt *core.Runtime, subject, verb string, err error) {
	now := rt.Engine.Clock().Now()
	c.mu.Lock()
	if now < c.quietUntil {
		c.unsaid++
		c.mu.Unlock()
		return
	}
	unsaid := c.unsaid
	c.quietUntil, c.unsaid = now.Add(complaintPause), 0
	c.mu.Unlock()
	text := fmt.Sprintf("%s %s: %s", subject, verb, shorten(err))
	if unsaid > 0 {
		text += fmt.Sprintf(" (and %d more times since the last such line)", unsaid)
	}
	rt.Log.Error(text)
}

// positioned puts the line where fn is defined before an error that has none. It passes nil on.
func positioned(fn glua.LValue, err error) error {
	if source, _ := fn.(*glua.LFunction); err != nil && source != nil && !source.IsG {
		return fmt.Errorf("%s:%d: %w", source.Proto.SourceName, source.Proto.LineDefined, err)
	}
	return err
}

func shorten(err error) string {
	const longest = 1000
	text := err.Error()
	if len(text) > longest {
		return text[:longest] + "..."
	}
	return text
}
