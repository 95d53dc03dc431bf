package lua

import (
	"fmt"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	maxTimers = 10000
	// shortestInterval keeps a recurrent timer from holding the Lua lock for good.
	shortestInterval = time.Millisecond
)

type timerSet struct {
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
	// turn changes whenever the timer is set, so that a call already on its way gives up.
	turn int
}

func bindEvent(rt *runtime) {
	timers := &rt.scripts.timers
	timers.byID = map[int]*timer{}
	rt.onClose(func() {
		timers.closed = true
		for _, t := range timers.byID {
			rt.cancelTimer(t)
		}
	})
	event := rt.globalObject("event", "Timers, in milliseconds. They start once the config is running.")
	event.function("after", "(delay, callback)", "Calls callback(id) once, after delay. Returns the id.", func(L *glua.LState) int {
		return rt.addTimer(L, checkDuration(L, "the delay", L.Get(1), time.Millisecond), 0)
	})
	event.function("recurrent", "(interval, callback)", "Calls callback(id) at once and then every interval, until it raises an error. Returns the id.", func(L *glua.LState) int {
		return rt.addTimer(L, 0, max(checkDuration(L, "the interval", L.Get(1), time.Millisecond), shortestInterval))
	})
	event.function("reschedule", "(id, delay)", "Moves a timer's next call to delay from now. Returns whether the timer exists.", func(L *glua.LState) int {
		t, delay := timers.byID[L.CheckInt(1)], checkDuration(L, "the delay", L.Get(2), time.Millisecond)
		if t != nil {
			rt.setTimer(t, delay)
		}
		return results(L, glua.LBool(t != nil))
	})
	event.function("cancel", "(id)", "Ends a timer. Returns whether it existed.", func(L *glua.LState) int {
		t := timers.byID[L.OptInt(1, 0)]
		if t != nil {
			rt.cancelTimer(t)
		}
		return results(L, glua.LBool(t != nil))
	})
}

func (rt *runtime) addTimer(L *glua.LState, delay, interval time.Duration) int {
	timers := &rt.scripts.timers
	callback := L.CheckFunction(2)
	if len(timers.byID) >= maxTimers {
		raisef(L, "there may be at most %d timers", maxTimers)
	}
	timers.lastID++
	t := &timer{id: timers.lastID, callback: callback, interval: interval, owner: rt.callingScript(L, callback)}
	timers.byID[t.id] = t
	rt.setTimer(t, delay)
	return results(L, glua.LNumber(t.id))
}

// callingScript returns the module whose unloading must end a new timer, or nil:
// the nearest on the stack, else the one being run, else the callback's.
func (rt *runtime) callingScript(L *glua.LState, callback *glua.LFunction) *script {
	writtenIn := func(file string) *script {
		for _, s := range rt.scripts.running {
			if s.file == file {
				return s
			}
		}
		return nil
	}
	running, _ := rt.vm.Owner().(*script)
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

func (rt *runtime) setTimer(t *timer, delay time.Duration) {
	t.disarm()
	turn := t.turn
	arm := func() {
		if t.turn == turn && !rt.scripts.timers.closed {
			t.pending = rt.engine.Clock().AfterFunc(delay, func() { rt.fire(t, turn) })
		}
	}
	if rt.phase == staging {
		rt.whenLive(arm)
	} else { // a retired config comes back if the reload fails
		arm()
	}
}

func (t *timer) disarm() {
	if t.turn++; t.pending != nil {
		t.pending.Stop()
	}
}

func (rt *runtime) cancelTimer(t *timer) {
	t.disarm()
	delete(rt.scripts.timers.byID, t.id)
}

func (rt *runtime) cancelTimersOf(s *script) {
	for _, t := range rt.scripts.timers.byID {
		if t.owner == s {
			rt.cancelTimer(t)
		}
	}
}

func (rt *runtime) fire(t *timer, turn int) {
	rt.vm.Lock()
	if rt.phase != live { // a reload is under way, and may yet fail
		rt.vm.Unlock()
		rt.host.awaitLoad()
		rt.vm.Lock()
	}
	defer rt.vm.Unlock()
	if t.turn != turn {
		return
	}
	clock := rt.engine.Clock()
	began := clock.Now()
	_, err := rt.vm.CallAs(t.owner, commandDeadline, t.callback, glua.LNumber(t.id))
	switch {
	case err != nil:
		rt.cancelTimer(t)
		rt.scripts.timers.complaints.log(rt, fmt.Sprintf("timer %d", t.id), "failed and has ended", err)
	case t.turn != turn: // the callback has moved or cancelled it
	case t.interval == 0:
		rt.cancelTimer(t)
	default:
		rt.setTimer(t, max(t.interval-clock.Now().Sub(began), shortestInterval))
	}
	rt.relinkScripts()
}

// awaitLoad returns once no config is being loaded. The caller holds no Lua lock.
func (h *Host) awaitLoad() {
	h.loading.Lock()
	defer h.loading.Unlock()
}
