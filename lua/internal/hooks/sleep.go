package hooks

import (
	"context"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/core"
)

// task is a timer's callback on a goroutine of its own. The clock's goroutine waits
// for it only until it ends or sleeps, so that a virtual clock can go on to wake it.
type task struct {
	// idle is closed when the task ends or sleeps. Only the task's goroutine uses the field.
	idle chan struct{}
}

type taskKey struct{}

func runTask(body func(*task)) {
	idle := make(chan struct{})
	go func() {
		t := &task{idle: idle}
		defer t.rest()
		body(t)
	}()
	<-idle
}

func (t *task) rest() {
	if t.idle != nil {
		close(t.idle)
		t.idle = nil
	}
}

// Sleep is worker.sleep. A timer sleeps by the engine's clock. Requests and the
// console sleep in real time, which their deadlines follow.
func (scripts *Scripts) Sleep(L *glua.LState) int {
	rt := scripts.rt
	d := core.CheckDuration(L, "worker.sleep: the time", L.Get(1), time.Second)
	if rt.VM.InBackground() {
		rt.Reread() // a loop that never ends may have changed modules
	}
	rt.VM.Wait(L, "worker.sleep", func(ctx context.Context) {
		if t, inTimer := ctx.Value(taskKey{}).(*task); inTimer {
			scripts.sleepTask(ctx, t, max(d, shortestInterval))
			return
		}
		select {
		case <-time.After(d):
		case <-ctx.Done():
		}
	})
	return 0
}

func (scripts *Scripts) sleepTask(ctx context.Context, t *task, d time.Duration) {
	wake := make(chan chan struct{})
	alarm := scripts.rt.Engine.Clock().AfterFunc(d, func() {
		idle := make(chan struct{})
		select {
		case wake <- idle:
			<-idle
		case <-ctx.Done():
		}
	})
	t.rest()
	select {
	case t.idle = <-wake:
	case <-ctx.Done():
		alarm.Stop()
	}
}

// Coroutine is worker.coroutine: a timer that fires at once.
func (scripts *Scripts) Coroutine(L *glua.LState) int {
	L.CheckFunction(1)
	L.Insert(glua.LNumber(0), 1)
	return scripts.timers.add(L, 0, 0)
}
