package predict

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

func hourly() []any { return []any{"window", 5, "period", 12} }

// learntState is saved at 03:00, and knows of a job at ten past each hour and a poller every 17 minutes.
func learntState(t testing.TB) []byte {
	t.Helper()
	r := newRig(t, time.Minute, hourly()...)
	for minute := range 180 {
		if r.at(time.Duration(minute) * time.Minute); minute%60 == 10 {
			r.ask("job")
		}
		if minute%17 == 0 {
			r.ask("poller")
		}
	}
	return r.at(3 * time.Hour).module().SaveState()
}

func restoredRig(t *testing.T, state []byte, start time.Time, options ...any) *rig {
	t.Helper()
	r := newRigAt(t, start, time.Minute, options...)
	if err := r.module().RestoreState(state); err != nil {
		t.Fatal(err)
	}
	return r
}

func TestHabitsSurviveARestart(t *testing.T) {
	first, err := os.ReadFile("testdata/state-v1")
	if err != nil {
		t.Fatal(err)
	}
	for _, state := range [][]byte{learntState(t), first} {
		for _, down := range []time.Duration{0, 17 * time.Hour} {
			r := restoredRig(t, state, monday().Add(3*time.Hour+down), hourly()...)
			r.at(7 * time.Minute).wantHit("poller")
			r.at(10 * time.Minute).wantHit("job")
			r.wantMetrics(map[string]int{"prefetched": 2, "tracked": 2})
		}
	}
}

func TestRestoredHabitsFollowTheLocalTime(t *testing.T) {
	state := learntState(t)
	restoredRig(t, state, monday().Add(4*time.Hour).In(time.FixedZone("IST", 19800)), hourly()...).at(40 * time.Minute).wantHit("job")
	restoredRig(t, state, monday().Add(-30*day), hourly()...).at(10 * time.Minute).wantHit("job")
}

func TestStateFitsOtherSettings(t *testing.T) {
	state, start := learntState(t), monday().Add(3*time.Hour)
	restoredRig(t, state, start, "window", 5, "period", 24).at(70 * time.Minute).wantHit("job")
	restoredRig(t, state, start, "period", 0).at(time.Hour).wantMetrics(map[string]int{"prefetched": 0})
}

func TestDamagedStateChangesNothing(t *testing.T) {
	state := learntState(t)
	r := restoredRig(t, state, monday().Add(3*time.Hour), hourly()...)
	const header = 1 + 2*9 // alone, it is the state of a module that predicts for no protocol
	for length := range state {
		if err := r.module().RestoreState(state[:length]); err == nil && length != header {
			t.Fatalf("the first %d bytes were accepted", length)
		}
	}
	if err := r.module().RestoreState(append([]byte{3}, state[1:]...)); err == nil || !strings.Contains(err.Error(), "version 3") {
		t.Errorf("a newer version gave %v", err)
	}
	r.at(10 * time.Minute).wantHit("job")
}

func TestSavingUnderTraffic(t *testing.T) {
	r := newRig(t, 5*time.Second, "window", 0.1, "period", 3, "memory", 64<<10)
	other := newRig(t, time.Second)
	var clients sync.WaitGroup
	for client := range 3 {
		clients.Go(func() {
			for i := range 10_000 {
				r.ask(fmt.Sprint(i * (client + 1) % 700))
				if client == 0 {
					r.clock.Advance(10 * time.Millisecond)
				}
			}
		})
	}
	for range 50 {
		if err := other.module().RestoreState(r.module().SaveState()); err != nil {
			t.Error(err)
		}
		r.upcoming()
	}
	clients.Wait()
}

func TestRedisKeysStayOffTheDisk(t *testing.T) {
	e := engine.New(engine.Config{Protocols: []string{"resp"}, Clock: engine.NewVirtualClock(monday())})
	defer e.Close()
	if err := e.LoadModule(Spec(), engine.Field{Name: "protocols", Value: engine.Text("resp")}); err != nil {
		t.Fatal(err)
	}
	m, _ := engine.FindModule[*module](e)
	m.planners[0].history.add(&record{recipe: engine.Recipe{Key: "session:secret"}})
	if bytes.Contains(m.SaveState(), []byte("secret")) {
		t.Error("the key was saved")
	}
}

func FuzzRestoreState(f *testing.F) {
	f.Add(learntState(f))
	sequences := newRig(f, time.Minute)
	sequences.visits(3, "poller", "job")
	f.Add(sequences.module().SaveState())
	f.Fuzz(func(t *testing.T, state []byte) {
		r := newRigAt(t, monday().Add(3*time.Hour), time.Minute, hourly()...)
		if r.module().RestoreState(state) != nil {
			return
		}
		r.at(7 * time.Minute).ask("poller")
		r.at(10 * time.Minute).ask("job")
		r.upcoming()
		if err := r.module().RestoreState(r.module().SaveState()); err != nil {
			t.Errorf("what was saved cannot be restored: %v", err)
		}
	})
}
