package predict

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"
	_ "time/tzdata"
)

const (
	jobCount = 120
	jobGap   = 30 * time.Second
)

// newHourlyRig has learnt jobs that fill every hour, and has keys in steady demand. It stands at the start of hour 3.
func newHourlyRig(t *testing.T) *rig {
	t.Helper()
	r := newRig(t, 2*time.Minute, "window", 5, "period", 12, "budget", 10)
	random := rand.New(rand.NewPCG(1, 1))
	for step := range 3 * jobCount {
		r.at(time.Duration(step) * jobGap).ask(fmt.Sprint("job", step%jobCount))
		for range 20 {
			r.ask(fmt.Sprint("steady", random.IntN(40)))
		}
	}
	return r.at(3 * time.Hour)
}

// wantJobsByTheWall runs an hour of jobs as the wall clock has them. The first are too near to be fetched for.
func (r *rig) wantJobsByTheWall() {
	r.t.Helper()
	for i := range jobCount {
		r.clock.Advance(jobGap)
		wall := r.clock.Wall()
		key := fmt.Sprint("job", int(wall.Sub(wall.Truncate(time.Hour))/jobGap))
		if i < 2 {
			r.ask(key)
		} else {
			r.wantHit(key)
		}
	}
}

func (r *rig) jobPrefetchesOnly() *rig {
	var kept []prefetch
	for _, p := range r.prefetches {
		if p.key[0] == 'j' {
			kept = append(kept, p)
		}
	}
	r.prefetches = kept
	return r
}

func TestSleepCausesNoBurst(t *testing.T) {
	t.Parallel()
	for _, sleep := range []time.Duration{20 * time.Minute, 7*time.Hour + 13*time.Minute, 40 * day} {
		r := newHourlyRig(t)
		before, usual := len(r.prefetches), r.mostPrefetchesWithin(5*time.Second, 0)
		r.clock.Suspend(sleep)
		woke := r.elapsed()
		if r.clock.Advance(5 * time.Second); len(r.prefetches) > before+usual/2 {
			t.Errorf("on waking after %v: %v; the usual peak is %d", sleep, r.prefetches[before:], usual)
		}
		r.wantJobsByTheWall()
		if most := r.jobPrefetchesOnly().mostPrefetchesWithin(10*time.Second, woke); most > 2 {
			t.Errorf("after sleeping %v: %d prefetches within 10 s", sleep, most)
		}
	}
}

func TestSettingTheClockCausesNoBurst(t *testing.T) {
	t.Parallel()
	for _, jump := range []time.Duration{25 * time.Minute, -25 * time.Minute, 400*day + 7*time.Minute, -400*day - 7*time.Minute} {
		r := newHourlyRig(t)
		r.clock.ShiftWall(jump)
		r.wantJobsByTheWall()
		if most := r.jobPrefetchesOnly().mostPrefetchesWithin(10*time.Second, 3*time.Hour); most > 2 {
			t.Errorf("after a jump of %v: %d prefetches within 10 s", jump, most)
		}
	}
}

func TestDailyJobsFollowDaylightSaving(t *testing.T) {
	t.Parallel()
	berlin, err := time.LoadLocation("Europe/Berlin")
	if err != nil {
		t.Fatal(err)
	}
	// The clocks change in the night before the third day.
	for _, start := range []time.Time{time.Date(2024, time.March, 29, 17, 0, 0, 0, berlin), time.Date(2024, time.October, 25, 17, 0, 0, 0, berlin)} {
		r := newRigAt(t, start, 5*time.Minute, "period", 96)
		for days := range 3 {
			if hit := r.at(start.Add(time.Hour).AddDate(0, 0, days).Sub(start)).ask("job"); hit != (days > 0) {
				t.Errorf("%v, day %d: hit is %v", start.Month(), days, hit)
			}
		}
		r.wantMetrics(map[string]int{"prefetched": 2, "wasted": 0})
	}
}
