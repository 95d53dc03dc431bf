package vm

import (
	"context"
	"errors"
	"fmt"
	"time"

	lua "github.com/yuin/gopher-lua"
)

// ErrClosed is why the waits of a State's own Context end.
var ErrClosed = errors.New("stopped because its config has ended")

// Context ends when the State is closed. It needs no lock.
func (s *State) Context() context.Context { return s.lifetime }

// AllowWaiting lets the next Call wait. If ctx ends during a wait, the call is
// stopped with ctx's cause. It must not be nested in a call.
func (s *State) AllowWaiting(ctx context.Context) { s.entry.waits = ctx }

// AllowBackgroundWaiting is AllowWaiting for a call that may go on for good. Its
// limit starts afresh after each wait.
func (s *State) AllowBackgroundWaiting(ctx context.Context) {
	s.entry.waits, s.entry.background = ctx, true
}

// InBackground reports whether the running call followed AllowBackgroundWaiting.
func (s *State) InBackground() bool { return s.entry.background }

// CallWaiting is CallAs after AllowWaiting, for calls of which many wait at once:
// it runs on small stacks. It must not be nested in a call.
func (s *State) CallWaiting(ctx context.Context, owner any, limit time.Duration, fn lua.LValue, args ...lua.LValue) error {
	s.entry.waits, s.entry.shallow, s.entry.owner = ctx, true, owner
	_, err := s.CallOne(limit, fn, args...)
	return err
}

// mayWait is false once the State has closed, where what follows reload() may still run a command.
func (s *State) mayWait() bool {
	return s.entry.waits != nil && (s.entry.shallow || s.lifetime.Err() == nil)
}

// Wait is Unlocked for work that depends on something outside the process. It
// raises an error that names what, unless the call has been allowed to wait. work
// must return soon after its context ends.
func (s *State) Wait(L *lua.LState, what string, work func(ctx context.Context)) {
	ctx := s.entry.waits
	switch {
	case ctx == nil && s.entry.pinned:
		raisef(L, "%s waits, which a hook may not: call it inside req:wait(function() ... end) in a request or miss hook, or in a timer", what)
	case ctx == nil:
		raisef(L, "%s waits, which only req:wait, timers and the console may: call it inside event.after(0, function() ... end)", what)
	case ctx.Err() == nil:
		s.Unlocked(func() { work(ctx) })
	}
	if ctx.Err() != nil {
		s.stop(L, context.Cause(ctx))
	}
	if e := &s.entry; e.background && e.deadline != 0 {
		e.deadline = s.now() + e.limit
	}
}

// Yield is Unlocked even inside CallPinned, for a hook that runs away from the
// readers and must read from a connection.
func (s *State) Yield(work func()) {
	pinned := s.entry.pinned
	s.entry.pinned = false
	defer func() { s.entry.pinned = pinned }()
	s.Unlocked(work)
}

// stop ends the running call in a way that pcall cannot catch.
func (s *State) stop(L *lua.LState, cause error) {
	s.entry.expired, s.entry.cause = true, cause
	s.watchDeadline()
	CheckDeadline(L)
}

// block runs work that scripts may ask for anywhere, such as a command. Where
// waiting is not allowed, it keeps the lock and counts against the deadline.
func (s *State) block(L *lua.LState, what string, work func(ctx context.Context)) {
	if s.mayWait() {
		s.Wait(L, what, work)
		return
	}
	if s.entry.pinned {
		Warn(L, what+" holds up every other hook while it runs: call it inside req:wait, or in a timer")
	}
	ctx := context.Background()
	if s.entry.deadline != 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, s.entry.deadline-s.now())
		defer cancel()
	}
	if work(ctx); ctx.Err() == nil {
		return
	}
	var cause error
	if s.entry.pinned {
		cause = fmt.Errorf("%w: call %s inside req:wait, or in a timer", s.overrun(), what)
	}
	s.stop(L, cause)
}
