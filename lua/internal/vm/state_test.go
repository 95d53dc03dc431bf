package vm

import (
	"errors"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	lua "github.com/yuin/gopher-lua"
)

func newState(t testing.TB) *State {
	t.Helper()
	s := New(Options{Dir: t.TempDir()})
	t.Cleanup(s.Close)
	return s
}

// evaluate runs source as test.lua and returns its results, joined with commas.
func evaluate(s *State, limit time.Duration, source string) (string, error) {
	s.Lock()
	defer s.Unlock()
	fn, err := s.LoadString(source, "test.lua")
	if err != nil {
		return "", err
	}
	results, err := s.Call(limit, fn)
	texts := make([]string, len(results))
	for i, result := range results {
		texts[i] = ToString(s.L, result)
	}
	return strings.Join(texts, ","), err
}

func expect(t *testing.T, s *State, source, want string) {
	t.Helper()
	if got, err := evaluate(s, time.Minute, source); err != nil || got != want {
		t.Errorf("%s\ngot %q, %v; want %q", source, got, err, want)
	}
}

func TestDeadlineStopsEveryKindOfLoop(t *testing.T) {
	t.Parallel()
	s := newState(t)
	for _, source := range []string{
		`while true do end`,
		`while true do pcall(function() while true do end end) end`,
		`local function f() return f() end f()`,
		`coroutine.wrap(function() while true do end end)()`,
		`string.rep('a', 200):find('.-.-.-.-.-.-.-b')`,
		`os.execute('sleep 5')`,
		`io.popen('sleep 5'):read('*a')`,
		`xpcall(function() while true do end end, function() while true do end end) return 1`,
	} {
		_, err := evaluate(s, 20*time.Millisecond, source)
		var failed *Error
		if !errors.As(err, &failed) || !failed.Timeout || failed.Message != "test.lua:1: stopped at its time limit of 20ms" {
			t.Errorf("%s: got %v", source, err)
		}
		expect(t, s, `local a, b = 1, 2; a, b = b, a; return a .. b`, "21")
	}
}

func TestOtherEntriesRunWhileOneIsUnlocked(t *testing.T) {
	t.Parallel()
	s := newState(t)
	s.L.SetGlobal("slow", s.L.NewFunction(func(*lua.LState) int {
		s.Unlocked(func() {
			expect(t, s, `bump() pcall(error) return bump()`, "2")
			if _, err := evaluate(s, time.Millisecond, `while true do end`); err == nil {
				t.Error("the second entry had no deadline of its own")
			}
		})
		return 0
	}))
	expect(t, s, `local n = 0; function bump() n = n + 1 return n end; slow(); return bump(), n`, "3,3")
}

func TestLockExcludesAndWakesEveryone(t *testing.T) {
	t.Parallel()
	s := newState(t)
	var workers sync.WaitGroup
	count := 0
	for range 16 {
		workers.Go(func() {
			for i := range 200 {
				if _, locked := s.LockWithin(time.Duration(i%3) * time.Microsecond); !locked {
					s.Lock()
				}
				before := count
				if i%50 == 0 {
					runtime.Gosched()
				}
				count = before + 1
				s.Unlock()
			}
		})
	}
	if workers.Wait(); count != 16*200 {
		t.Errorf("counted %d", count)
	}
}

func BenchmarkCall(b *testing.B) {
	s := newState(b)
	chunk, _ := s.LoadString(`return function() return true end`, "bench")
	fn, _ := s.CallOne(0, chunk)
	for b.Loop() {
		s.LockWithin(time.Second)
		_, _ = s.CallOne(50*time.Millisecond, fn, lua.LTrue)
		s.Unlock()
	}
}
