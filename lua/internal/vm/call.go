package vm

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"
	"time"

	lua "github.com/yuin/gopher-lua"
)

// Error is a failed call. Its text reads "file:line: cause".
type Error struct {
	Message string
	// Timeout is set when the call was stopped at its deadline.
	Timeout bool
	// Cause is the cause of the context whose end stopped the call in a wait, or nil.
	Cause error
}

func (e *Error) Error() string { return e.Message }

// thread is a Lua stack: a coroutine's, or one lent to a protected call.
type thread struct {
	L         *lua.LState
	state     *State
	caller    *thread // while it runs
	coroutine bool
	pool      *[]*thread // where a lent one goes back to

	handler lua.LValue // xpcall's; nil for none
	failure failure
}

type failure struct {
	value lua.LValue // nil when the call succeeded
	where string
}

func threadOf(L *lua.LState) *thread {
	t, _ := L.Context().(*thread)
	return t
}

func (s *State) adopt(L *lua.LState) *thread {
	t := &thread{L: L, state: s}
	L.SetContext(t)
	return t
}

// Call runs fn, protected, and stops it after limit (zero for none). The lock must
// be held. A call made from inside a bound function keeps the outer deadline.
func (s *State) Call(limit time.Duration, fn lua.LValue, args ...lua.LValue) ([]lua.LValue, error) {
	t, err := s.call(limit, fn, args)
	defer s.release(t)
	if err != nil {
		return nil, err
	}
	results := make([]lua.LValue, t.L.GetTop())
	for i := range results {
		results[i] = t.L.Get(i + 1)
	}
	return results, nil
}

// CallOne is Call for the first result only. It allocates nothing.
func (s *State) CallOne(limit time.Duration, fn lua.LValue, args ...lua.LValue) (lua.LValue, error) {
	t, err := s.call(limit, fn, args)
	result := t.L.Get(1)
	s.release(t)
	return result, err
}

// Redirect sends what the next Call prints to w. It must not be nested in a call.
func (s *State) Redirect(w io.Writer) { s.entry.stdout = w }

func (s *State) output() io.Writer {
	if s.entry.stdout != nil {
		return s.entry.stdout
	}
	return s.stdout
}

// CallAs is CallOne on behalf of an owner, which bound functions can ask for.
func (s *State) CallAs(owner any, limit time.Duration, fn lua.LValue, args ...lua.LValue) (lua.LValue, error) {
	outer := s.entry.owner
	s.entry.owner = owner
	result, err := s.CallOne(limit, fn, args...)
	s.entry.owner = outer
	return result, err
}

// CallPinned is CallAs for a caller that a request waits for: it never lets go of
// the lock, since getting that back could take any time. Its limit counts from
// when the lock was taken. It must not be nested in a call.
func (s *State) CallPinned(owner any, limit time.Duration, fn lua.LValue, args ...lua.LValue) (first, second lua.LValue, err error) {
	s.entry.owner, s.entry.pinned = owner, true
	t, err := s.call(limit, fn, args)
	first, second = t.L.Get(1), t.L.Get(2)
	s.release(t)
	return first, second, err
}

// Late reports whether the last call passed its limit, even if it then ran to its end.
func (s *State) Late() bool { return s.late }

// Pinned reports whether CallPinned is running.
func (s *State) Pinned() bool { return s.entry.pinned }

// Owner returns what the innermost CallAs was given, or nil.
func (s *State) Owner() any { return s.entry.owner }

func (s *State) call(limit time.Duration, fn lua.LValue, args []lua.LValue) (*thread, error) {
	outermost := s.entry.running == nil
	if outermost && limit > 0 {
		start := time.Duration(s.lockedAt.Load()) // a pinned call has just taken the lock
		if !s.entry.pinned {
			start = s.now()
		}
		s.entry.limit, s.entry.deadline = limit, start+limit
		s.watchDeadline()
	}
	t := s.borrow(fn)
	for _, arg := range args {
		t.L.Push(arg)
	}
	var err error
	if !s.run(t) {
		err = &Error{Message: s.describe(t.failure), Timeout: s.entry.expired, Cause: s.entry.cause}
	}
	if outermost {
		s.late, s.entry = s.entry.graced, entry{}
	}
	return t, err
}

// borrow returns a thread that is ready for the arguments of fn.
func (s *State) borrow(fn lua.LValue) *thread {
	var t *thread
	pool, depth := &s.idle, maxCallDepth
	if s.entry.shallow {
		pool, depth = &s.shallow, maxCoroutineDepth
	}
	if last := len(*pool) - 1; last >= 0 {
		t, *pool = (*pool)[last], (*pool)[:last]
	} else {
		s.L.Options.CallStackSize = depth // the new thread copies these
		L, _ := s.L.NewThread()           // the derived context is replaced at once and holds nothing
		t = s.adopt(L)
		t.pool = pool
	}
	t.L.Push(s.guard)
	t.L.Push(fn)
	return t
}

func (s *State) release(t *thread) {
	t.L.SetTop(0)
	t.handler, t.failure = nil, failure{}
	if len(*t.pool) < maxIdleThreads {
		*t.pool = append(*t.pool, t)
	}
}

const tooDeep = "stack overflow (protected calls or coroutines nest too deeply)"

// run calls what is on a borrowed thread, and leaves there the results or the failure.
func (s *State) run(t *thread) bool {
	if s.entry.nesting >= maxNesting {
		t.L.SetTop(0)
		t.failure = failure{value: lua.LString(tooDeep), where: Where(s.entry.running.L)}
		return false
	}
	s.enter(t)
	err := t.L.PCall(t.L.GetTop()-1, lua.MultRet, nil)
	s.leave(t)
	if err != nil && t.failure.value == nil {
		t.failure.value = lua.LString(err.Error())
	}
	return err == nil
}

func (s *State) enter(t *thread) {
	t.caller, s.entry.running = s.entry.running, t
	s.entry.nesting++
}

func (s *State) leave(t *thread) {
	s.entry.running, t.caller = t.caller, nil
	s.entry.nesting--
}

// guard is the bottom frame of every protected call. It sees a failure while the
// stack that led to it is still there.
func guard(L *lua.LState) int {
	defer func() {
		if cause := recover(); cause != nil {
			threadOf(L).fail(cause)
			// With a trace filled in, the library does not build one, which after
			// endless tail calls would take a line for each.
			panic(&lua.ApiError{Type: lua.ApiErrorRun, Object: lua.LNil, StackTrace: "-"})
		}
	}()
	L.Call(L.GetTop()-1, lua.MultRet)
	return L.GetTop()
}

func (t *thread) fail(cause any) {
	t.failure.where = Where(t.L)
	if raised, ok := cause.(*lua.ApiError); ok {
		t.failure.value = raised.Object
		if text, ok := raised.Object.(lua.LString); ok {
			t.failure.value = lua.LString(t.explain(string(text)))
		}
	} else {
		t.failure.value = lua.LString(fmt.Sprintf("%sinternal error: %v", t.failure.where, cause))
		detachClosures(t.L)
	}
	if t.handler == nil {
		return
	}
	handling := t.state.borrow(t.handler)
	defer t.state.release(handling)
	handling.L.Push(t.failure.value)
	if t.state.run(handling) {
		t.failure.value = handling.L.Get(1)
	} else {
		t.failure.value = handling.failure.value
	}
}

// detachClosures gives closures their own copies of the locals of a stack that is
// about to be dropped. Raising is the library's only way in to that.
func detachClosures(L *lua.LState) {
	defer func() { _ = recover() }()
	L.Error(lua.LString(""), 0)
}

// describe turns any error value into "file:line: cause".
func (s *State) describe(f failure) string {
	text, isText := ToText(f.value)
	if !isText {
		text = "error raised with a " + f.value.Type().String() + " value"
		if method := s.L.GetMetaField(f.value, "__tostring"); method != lua.LNil {
			t := s.borrow(method)
			t.L.Push(f.value)
			if s.run(t) {
				text = t.L.Get(1).String()
			}
			s.release(t)
		}
	}
	if hasPosition(text) {
		return text
	}
	return f.where + strings.TrimLeft(text, " ")
}

// hasPosition reports whether a message starts with "file:line: ".
func hasPosition(message string) bool {
	head, _, found := strings.Cut(message, ": ")
	file, hasColon := strings.CutSuffix(strings.TrimRight(head, "0123456789"), ":")
	if !found || !hasColon || file == "" || strings.HasSuffix(head, ":") {
		return false
	}
	// "dial 127.0.0.1:53: refused" and "[::1]:53: refused" have the same shape.
	last := file[len(file)-1]
	return !isDigit(last) && last != ']' || strings.HasSuffix(file, `"]`) || filepath.IsAbs(file)
}

// Where returns "file:line: " for the nearest Lua code that led to the running
// function, or nothing if there is none.
func Where(L *lua.LState) string {
	for frame := range frames(L) {
		if frame.CurrentLine > 0 {
			return position(frame)
		}
	}
	return ""
}

func position(frame *lua.Debug) string {
	return fmt.Sprintf("%s:%d: ", frame.Source, frame.CurrentLine)
}

// Raise raises err from a bound function, at the position of its Lua caller.
// An error that comes from Call or a loader keeps the position that it has.
func Raise(L *lua.LState, err error) {
	text := err.Error()
	var inner *Error
	if !errors.As(err, &inner) || inner.Message != text || !hasPosition(text) {
		text = Where(L) + text
	}
	L.Error(lua.LString(text), 0)
}

func raisef(L *lua.LState, format string, args ...any) {
	Raise(L, fmt.Errorf(format, args...))
}

// Warn passes text to the State's Warn.
func Warn(L *lua.LState, text string) {
	if s := threadOf(L).state; s.Warn != nil {
		s.Warn(L, text)
	}
}

// Running returns the thread of the running call or, between calls, L.
func (s *State) Running() *lua.LState {
	if s.entry.running == nil {
		return s.L
	}
	return s.entry.running.L
}
