package hooks

import (
	"context"
	"errors"
	"fmt"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/lib"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	// maxWaiting bounds the functions of req:wait that are under way, each with a goroutine and a Lua stack.
	maxWaiting      = 1024
	maxWaitsInAHook = 16
	usualWait       = time.Second
	longestWait     = time.Minute

	reasonWaitFailed engine.Reason = "the module's wait failed, timed out or found no room"
)

// wait is req:wait. The function runs after the hook, on another goroutine, where the same req works again.
func (c *call) wait(L *glua.LState) int {
	if c.waiting != nil {
		core.Raisef(L, "req:wait is not needed here: this function may wait already")
	}
	fn, isFunction := L.Get(2).(*glua.LFunction)
	if !isFunction {
		core.Raisef(L, "req:wait takes a function, not a %s", L.Get(2).Type())
	}
	w := &waiter{point: c.point, fn: fn, view: c.request, timeout: usualWait}
	if L.Get(3) != glua.LNil {
		option := engine.Option{Name: "req:wait: the timeout", Type: engine.DurationOption, Min: 1, Max: float64(longestWait.Milliseconds())}
		w.timeout = option.Duration(core.CheckOption(L, option, L.Get(3)))
	}
	if c.waits++; c.waits > maxWaitsInAHook {
		core.Raisef(L, "a hook may call req:wait at most %d times", maxWaitsInAHook)
	}
	if !c.req.Wait(w.run) {
		core.Raisef(L, "req:wait works only in the request and miss hooks, not in %s", c.point.hook)
	}
	c.point.script.waits.Store(true)
	return 0
}

// waiter is one call of req:wait.
type waiter struct {
	*point
	fn      *glua.LFunction
	view    *glua.LUserData
	timeout time.Duration
}

// run settles the request within the timeout, whoever has the Lua lock then.
func (w *waiter) run(ctx context.Context, req *engine.Request) {
	counters := &w.scripts.counters
	counters.waits.Add(1)
	if err := w.await(ctx, req); err != nil {
		counters.waitFailures.Add(1)
		if ctx.Err() == nil { // else the client has gone, or the server is stopping
			w.waitGuard.complaints.log(w.rt, w.waitGuard.label, "failed", err)
		}
		if !w.failOpen {
			req.Deny(reasonWaitFailed)
		} else if w.script.protects.Load() {
			req.Bypass(reasonWaitFailed)
		}
	}
}

func (w *waiter) await(ctx context.Context, req *engine.Request) error {
	if w.waitGuard.suspended() {
		return errors.New("it is suspended")
	}
	select {
	case w.scripts.waiting <- struct{}{}:
		w.scripts.counters.waiting.Add(1)
	default:
		return fmt.Errorf("%d requests are waiting already", maxWaiting)
	}
	overdue := fmt.Errorf("stopped at the timeout of req:wait, %v", w.timeout)
	ctx, cancel := context.WithTimeoutCause(withTrail(ctx, req), w.timeout, overdue)
	defer cancel()
	c := &call{subject: subject{req: req}, point: w.point, request: w.view, waiting: ctx}
	done := make(chan error, 1)
	go func() {
		err := w.runLua(ctx, c)
		<-w.scripts.waiting
		w.scripts.counters.waiting.Add(-1)
		done <- err
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ended = true
	return positioned(w.fn, context.Cause(ctx))
}

// withTrail lets the calls that a request causes know of the calls that caused it.
func withTrail(ctx context.Context, req *engine.Request) context.Context {
	if req.Detail == nil {
		return ctx
	}
	if header := req.Detail.Method("header"); header != nil {
		if trail, err := header([]engine.Value{engine.Text(lib.LoopField)}); err == nil && trail.Text() != "" {
			return lib.WithTrail(ctx, trail.Text())
		}
	}
	return ctx
}

func (w *waiter) runLua(ctx context.Context, c *call) error {
	state := w.rt.VM
	state.Lock()
	defer state.Unlock()
	if ctx.Err() != nil {
		return positioned(w.fn, context.Cause(ctx))
	}
	c.show(c)
	err := state.CallWaiting(ctx, w.script, w.deadline, w.fn, w.view)
	if w.view.Value == c { // a later wait of a module that fails open may have it now
		c.show(nil)
	}
	// Only overruns suspend: an error may come from a service that will be back soon.
	if failure, _ := errors.AsType[*vm.Error](err); failure != nil && failure.Timeout && failure.Cause == nil {
		w.waitGuard.overran(err, w.deadline)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err == nil && !c.ended {
		err = positioned(w.fn, c.applyCopies())
	}
	return err
}
