package vm

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	lua "github.com/yuin/gopher-lua"
)

// grace is what a call for a request gets once it is found to be overdue. On an overloaded
// machine a short hook may lose its whole limit waiting for a core.
const grace = time.Millisecond

// entry is one call into Lua from outside, with all that nests in it.
type entry struct {
	running    *thread // innermost; nil between entries
	nesting    int
	limit      time.Duration
	deadline   time.Duration // a reading of State.now; zero for none
	expired    bool
	cause      error           // why it expired, if not at the deadline
	waits      context.Context // nil if it may not wait
	background bool            // its limit counts from the last wait
	shallow    bool            // it borrows small stacks
	graced     bool            // the deadline has been put off by grace
	stdout     io.Writer       // replaces the State's
	owner      any
	pinned     bool // a request waits for it, so Unlocked keeps the lock and the deadline
}

// alarm tells the running script to look at the clock. It is left set between
// entries, so that a stream of short calls does not pay for a timer each.
type alarm struct {
	timer  *time.Timer
	rang   atomic.Bool // the only field that the timer touches
	setFor time.Duration
	closed chan struct{}
}

func (a *alarm) init() {
	a.timer = time.AfterFunc(time.Hour, func() { a.rang.Store(true) })
	a.timer.Stop()
	a.closed = make(chan struct{})
	close(a.closed)
}

// watchDeadline makes sure that the alarm rings no later than the deadline.
func (s *State) watchDeadline() {
	if s.entry.expired {
		s.alarm.rang.Store(true)
		return
	}
	if deadline := s.entry.deadline; deadline != 0 && (s.alarm.setFor == 0 || deadline < s.alarm.setFor) {
		s.alarm.setFor = deadline
		s.alarm.timer.Reset(deadline - s.now())
	}
}

func (s *State) overdue() bool {
	return s.alarm.rang.Load() && s.answerAlarm()
}

func (s *State) answerAlarm() bool {
	s.alarm.rang.Store(false)
	s.alarm.setFor = 0
	e, now := &s.entry, s.now()
	if overdue := e.deadline != 0 && now >= e.deadline; overdue && (e.pinned || e.shallow) && !e.graced {
		e.graced, e.deadline = true, now+grace
	} else if overdue {
		e.expired = true
	}
	s.watchDeadline()
	return s.entry.expired
}

// CheckDeadline raises if the entry has run out of time. Bound functions call it in long loops.
func CheckDeadline(L *lua.LState) {
	if t := threadOf(L); t != nil && t.state.overdue() {
		Raise(L, t.Err())
	}
}

// A thread is its own context: the interpreter polls Done before each instruction.

func (t *thread) Done() <-chan struct{} {
	if t.state.overdue() {
		return t.state.alarm.closed
	}
	return nil
}

func (t *thread) Err() error {
	if e := &t.state.entry; !e.expired || e.cause != nil {
		return e.cause
	}
	return t.state.overrun()
}

func (s *State) overrun() error {
	return fmt.Errorf("stopped at its time limit of %v", s.entry.limit.Round(time.Millisecond))
}

func (t *thread) Deadline() (time.Time, bool) { return time.Time{}, false }

func (t *thread) Value(any) any { return nil }
