package hooks

import (
	"context"
	"errors"
	"fmt"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	maxTimers = 10000
	// shortestInterval keeps a recurrent timer from holding the Lua lock for good.
	shortestInterval = time.Millisecond
)

type timerSet struct {
	rt         *core.Runtime
	scripts    *Scripts
	byID       map[int]*timer
	lastID     int
	closed     bool
	complaints complaints
}

// timer is guarded by the Lua lock.
type timer struct {
	id       int
	callback *glua.LFunction
	owner    *script
	// interval is 0 for a timer that fires once.
	interval time.Duration
	pending  engine.Timer
	// generation changes whenever the timer is set, so that a call already on its way gives up.
	generation int
}

func (timers *timerSet) bind(scripts *Scripts) {
	rt := scripts.rt
	timers.rt, timers.scripts, timers.byID = rt, scripts, map[int]*timer{}
	rt.OnClose(func() {
		timers.closed = true
		for _, t := range timers.byID {
			timers.cancel(t)
		}
	})
	event := rt.GlobalObject("event", "Timers, whose callbacks may wait. They start once the config is running. A time is text such as '5m', or milliseconds.")
	event.Function("after", "(delay, callback)", "Calls callback(id) once, after delay. Returns the id.", func(L *glua.LState) int {
		return timers.add(L, core.CheckDuration(L, "the delay", L.Get(1), time.Millisecond), 0)
	})
	event.Function("recurrent", "(interval, callback)", "Calls callback(id) at once and then every interval, until it raises an error. Returns the id.", func(L *glua.LState) int {
		return timers.add(L, 0, max(core.CheckDuration(L, "the interval", L.Get(1), time.Millisecond), shortestInterval))
	})
	event.Function("reschedule", "(id, delay)", "Moves a timer's next call to delay from now. Returns whether the timer exists.", func(L *glua.LState) int {
		t, delay := timers.byID[L.CheckInt(1)], core.CheckDuration(L, "the delay", L.Get(2), time.Millisecond)
		if t != nil {
			timers.set(t, delay)
		}
		return core.Results(L, glua.LBool(t != nil))
	})
	event.Function("cancel", "(id)", "Ends a timer. Returns whether it existed.", func(L *glua.LState) int {
		t := timers.byID[L.OptInt(1, 0)]
		if t != nil {
			timers.cancel(t)
		}
		return core.Results(L, glua.LBool(t != nil))
	})
}

func (timers *timerSet) add(L *glua.LState, delay, interval time.Duration) int {
	callback := L.CheckFunction(2)
	if len(timers.byID) >= maxTimers {
		core.Raisef(L, "there may be at most %d timers", maxTimers)
	}
	timers.lastID++
	t := &timer{id: timers.lastID, callback: callback, interval: interval, owner: timers.callingScript(L, callback)}
	timers.byID[t.id] = t
	timers.set(t, delay)
	return core.Results(L, glua.LNumber(t.id))
}

// callingScript returns the module whose unloading must end a new timer, or nil:
// the nearest on the stack, else the one being run, else the callback's.
func (timers *timerSet) callingScript(L *glua.LState, callback *glua.LFunction) *script {
	writtenIn := func(file string) *script {
		for _, s := range timers.scripts.running {
			if s.file == file {
				return s
			}
		}
		return nil
	}
	running, _ := timers.rt.VM.Owner().(*script)
	for file := range vm.Sources(L) {
		if running != nil && running.file == file {
			return running
		}
		if s := writtenIn(file); s != nil {
			return s
		}
	}
	if running != nil || callback.IsG {
		return running
	}
	return writtenIn(callback.Proto.SourceName)
}

func (timers *timerSet) set(t *timer, delay time.Duration) {
	rt := timers.rt
	t.disarm()
	generation := t.generation
	arm := func() {
		if t.generation == generation && !timers.closed {
			t.pending = rt.Engine.Clock().AfterFunc(delay, func() {
				runTask(func(running *task) { timers.fire(running, t, generation) })
			})
		}
	}
	if rt.Staging() {
		rt.WhenLive(arm)
	} else { // a retired config comes back if the reload fails
		arm()
	}
}

func (t *timer) disarm() {
	if t.generation++; t.pending != nil {
		t.pending.Stop()
	}
}

func (timers *timerSet) cancel(t *timer) {
	t.disarm()
	delete(timers.byID, t.id)
}

func (timers *timerSet) cancelAllOf(s *script) {
	for _, t := range timers.byID {
		if t.owner == s {
			timers.cancel(t)
		}
	}
}

func (timers *timerSet) fire(running *task, t *timer, generation int) {
	rt := timers.rt
	rt.VM.Lock()
	if !rt.Live() { // a reload is under way, and may yet fail
		rt.VM.Unlock()
		rt.Host.AwaitLoad()
		rt.VM.Lock()
	}
	defer rt.VM.Unlock()
	if t.generation != generation {
		return
	}
	clock := rt.Engine.Clock()
	began := clock.Now()
	ctx := rt.VM.Context()
	if t.owner != nil && t.owner.lifetime != nil {
		ctx = t.owner.lifetime
	}
	rt.VM.AllowBackgroundWaiting(context.WithValue(ctx, taskKey{}, running))
	_, err := rt.VM.CallAs(t.owner, core.CommandDeadline, t.callback, glua.LNumber(t.id))
	switch failure, _ := errors.AsType[*vm.Error](err); {
	case failure != nil && errors.Is(failure.Cause, vm.ErrClosed): // its module or config has ended
		timers.cancel(t)
	case err != nil:
		timers.cancel(t)
		timers.complaints.log(rt, fmt.Sprintf("timer %d", t.id), "failed and has ended", err)
	case t.generation != generation: // the callback has moved or cancelled it
	case t.interval == 0:
		timers.cancel(t)
	default:
		timers.set(t, max(t.interval-clock.Now().Sub(began), shortestInterval))
	}
	rt.Reread()
}
