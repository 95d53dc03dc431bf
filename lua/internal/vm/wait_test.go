package vm

import (
	"context"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	lua "github.com/yuin/gopher-lua"
)

func callWaiting(ctx context.Context, s *State, limit time.Duration, source string) error {
	s.Lock()
	defer s.Unlock()
	fn, err := s.LoadString(source, "test.lua")
	if err != nil {
		return err
	}
	return s.CallWaiting(ctx, nil, limit, fn)
}

func TestCommandsWaitWithoutTheLock(t *testing.T) {
	t.Parallel()
	const command = `'touch started; until test -e go; do sleep 0.01; done'`
	for _, source := range []string{
		`os.execute(` + command + `)`,
		`io.popen(` + command + `):read('*a')`,
		`io.popen(` + command + `, 'w'):close()`,
		`local f = io.popen(` + command + ` .. '; cat >/dev/null', 'w') f:write(('x'):rep(1e6)) f:close()`,
	} {
		s, done := newState(t), make(chan error)
		go func() { done <- callWaiting(t.Context(), s, time.Minute, source) }()
		for _, err := os.Stat(s.Resolve("started")); err != nil; _, err = os.Stat(s.Resolve("started")) {
			time.Sleep(time.Millisecond)
		}
		expect(t, s, `return io.open('go', 'w'):close()`, "true") // the command cannot end until this has had the lock
		if err := <-done; err != nil {
			t.Errorf("%s: %v", source, err)
		}
	}
}

func TestEndOfContextStopsAWaitingCall(t *testing.T) {
	t.Parallel()
	s, cause := newState(t), errors.New("out of patience")
	ctx, cancel := context.WithTimeoutCause(t.Context(), 20*time.Millisecond, cause)
	defer cancel()
	err := callWaiting(ctx, s, time.Minute, `pcall(os.execute, 'sleep 60') survived = true`)
	if failure, _ := errors.AsType[*Error](err); failure == nil || !errors.Is(failure.Cause, cause) || failure.Message != "test.lua:1: out of patience" {
		t.Errorf("got %v", err)
	}
	expect(t, s, `return survived`, "nil")
}

func TestWaitingWhereItIsNotAllowed(t *testing.T) {
	t.Parallel()
	s := newState(t)
	wait := s.L.NewFunction(func(L *lua.LState) int {
		s.Wait(L, "nap", func(context.Context) { t.Error("it waited") })
		return 0
	})
	s.Lock()
	defer s.Unlock()
	if _, _, err := s.CallPinned(nil, time.Minute, wait); err == nil || !strings.Contains(err.Error(), "inside req:wait") {
		t.Errorf("in a hook: %v", err)
	}
	if _, err := s.Call(time.Minute, wait); err == nil || !strings.Contains(err.Error(), "inside event.after") {
		t.Errorf("in a config: %v", err)
	}
}
