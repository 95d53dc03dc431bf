package predict

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

func TestHabitHitsOnItsNextTurn(t *testing.T) {
	for _, c := range []struct {
		ttl    time.Duration
		window float64
		period int
	}{{time.Second, 2.0 / 60, 3}, {2 * time.Second, 0.05, 4}, {5 * time.Second, 1, 1}, {time.Minute, 7, 5}, {5 * time.Minute, 15, 4}} {
		r := newRig(t, c.ttl, "window", c.window, "period", c.period)
		period := r.module().config.Load().period
		r.at(period / 3).wantMiss("job")
		for turn := range 5 {
			r.at(period/3 + time.Duration(turn+1)*period).wantHit("job")
		}
		if r.wantMetrics(map[string]int{"prefetched": 5, "used": 5, "wasted": 0}); r.fetches != 6 {
			t.Errorf("%v: %d fetches for 6 turns", c, r.fetches)
		}
	}
}

func TestDailyJobIsFetchedJustBefore1800(t *testing.T) {
	t.Parallel()
	r := newRig(t, 5*time.Minute, "period", 96)
	r.at(18 * time.Hour).wantMiss("job")
	r.at(day).wantMetrics(map[string]int{"queue": 0, "learned": 0, "tracked": 1})
	want := "{ name = 'job', type = 'A', protocol = 'dns', at = '2024-01-02 17:57:31', seconds = 64651, reason = 'period', chance = 0.45 }"
	if list := r.upcoming(); len(list) != 1 || list[0].String() != want {
		t.Errorf("upcoming is %v", list)
	}
	r.at(day + 17*time.Hour + 50*time.Minute).wantMetrics(map[string]int{"queue": 1})
	r.at(day + 18*time.Hour).wantHit("job")
	r.wantMetrics(map[string]int{"queue": 0, "learned": 1, "period.used": 1})
	if want := []prefetch{{"job", day + 18*time.Hour - 149*time.Second}}; !slices.Equal(r.prefetches, want) {
		t.Errorf("prefetches are %v, want %v", r.prefetches, want)
	}
}

func TestPeriodMayBeLongerThanADay(t *testing.T) {
	t.Parallel()
	r := newRig(t, 5*time.Minute, "window", 60, "period", 48)
	r.at(time.Hour).wantMiss("job")
	r.at(30 * time.Hour).wantMetrics(map[string]int{"epoch": 7}) // the start is an odd number of days after 1970 began
	r.at(49 * time.Hour).wantHit("job")
	r.wantMetrics(map[string]int{"prefetched": 1})
}

func TestEpoch(t *testing.T) {
	india := time.FixedZone("IST", 19800)
	for _, c := range []struct {
		hour, minute   int
		window         float64
		period, wanted int
	}{{0, 0, 15, 24, 1}, {5, 59, 15, 24, 24}, {6, 15, 15, 24, 2}, {6, 45, 15, 24, 4}, {18, 0, 15, 96, 73}, {9, 0, 5, 1, 1}, {9, 0, 5, 0, 0}} {
		r := newRigAt(t, time.Date(2024, time.May, 5, c.hour, c.minute, 0, 0, india), time.Minute, "window", c.window, "period", c.period)
		if got := r.metric("epoch"); got != c.wanted {
			t.Errorf("%v: epoch is %d", c, got)
		}
	}
}

func TestSeveralTimesInAPeriod(t *testing.T) {
	r := newRig(t, 30*time.Second, "window", 1, "period", 60)
	for hour := range 6 {
		for _, minute := range []int{3, 11, 26, 47} {
			if hit := r.at(time.Duration(hour)*time.Hour + time.Duration(minute)*time.Minute).ask("job"); hour >= 2 && !hit {
				t.Errorf("missed at %v", r.elapsed())
			}
		}
	}
}

func TestPollerIsLearntWhateverThePeriod(t *testing.T) {
	t.Parallel()
	const interval = 37*time.Minute + 11*time.Second
	r := newRig(t, time.Minute)
	for turn := range 30 {
		if turn == 20 { // a skipped turn does not end it
			continue
		}
		if hit := r.at(time.Duration(turn) * interval).ask("poller"); hit != (turn >= 2) {
			t.Errorf("turn %d: hit is %v", turn, hit)
		}
		if turn == 10 { // nor does another client
			r.at(time.Duration(turn)*interval + 9*time.Minute).ask("poller")
		}
	}
	if r.metric("interval.used") != 27 || r.metric("wasted") > 2 {
		t.Errorf("used %d, wasted %d", r.metric("interval.used"), r.metric("wasted"))
	}
}

func TestHabitThatStraysByMoreThanItsLifetime(t *testing.T) {
	t.Parallel()
	r := newRig(t, 20*time.Second, "window", 2, "period", 10, "budget", 2)
	random, hits := rand.New(rand.NewPCG(1, 2)), 0
	for turn := range 60 {
		if r.at(time.Duration(turn)*20*time.Minute + time.Duration(random.Int64N(int64(50*time.Second)))).ask("job") {
			hits++
		}
	}
	if hits < 42 { // one fetch a turn could catch 24
		t.Errorf("%d of 60 turns hit", hits)
	}
}

func TestHabitOutlastsAWeekendAndEndsWhenItStops(t *testing.T) {
	r := newRig(t, 10*time.Second, "window", 1, "period", 10)
	const period = 10 * time.Minute
	for turn := range 5 {
		r.at(time.Duration(turn) * period).ask("job")
	}
	r.at(7 * period).wantHit("job")
	before := len(r.prefetches)
	if r.at(30 * period); len(r.prefetches)-before > 4 {
		t.Errorf("prefetches kept each other going: %v", r.prefetches[before:])
	}
	r.wantMetrics(map[string]int{"tracked": 0, "memory_bytes": 0, "wasted": r.metric("prefetched") - r.metric("used")})
}

func TestHabitIsFetchedAgainAfterAPurge(t *testing.T) {
	r := newRig(t, day, "window", 1, "period", 10)
	r.wantMiss("job")
	r.at(10 * time.Minute).wantHit("job")
	r.wantMetrics(map[string]int{"prefetched": 0, "learned": 1}) // it was still cached, and the hit was learnt
	if _, err := r.cache.Purge(engine.Purge{Kind: engine.PurgeAll}); err != nil {
		t.Fatal(err)
	}
	r.at(20 * time.Minute).wantHit("job")
}

func TestEachVariantHasItsOwnHabit(t *testing.T) {
	r := newRig(t, 10*time.Second, "window", 1, "period", 10)
	current := ""
	r.draft = func(_ string, draft *engine.Draft) { draft.Vary, draft.Extra = "language", current }
	for turn := range 2 {
		for i, value := range []string{"en", "fr"} {
			current = value
			r.at(time.Duration(turn)*10*time.Minute + time.Duration(i+1)*time.Minute)
			if status := r.lookup(&engine.Request{Key: []byte("page"), Detail: language{value: value}}); (status == engine.Hit) != (turn == 1) {
				t.Errorf("%s, turn %d: status %d", value, turn, status)
			}
		}
	}
}

func TestUnrepeatableRequestsAreNeverFetched(t *testing.T) {
	r := newRig(t, 10*time.Second, "window", 0.5, "period", 2)
	r.draft = func(_ string, draft *engine.Draft) { draft.Once = true }
	for second := range 300 {
		r.at(time.Duration(second) * time.Second).ask("private")
	}
	r.wantMetrics(map[string]int{"prefetched": 0, "tracked": 0})
}

func TestFailedPrefetchIsWastedAndNotRetried(t *testing.T) {
	r := newRig(t, 10*time.Second, "window", 1, "period", 10)
	r.ask("job")
	r.down = true
	r.at(15 * time.Minute).wantMetrics(map[string]int{"prefetched": 1, "failed": 1, "wasted": 1, "used": 0})
}

func TestReconfiguringKeepsHistory(t *testing.T) {
	r := newRig(t, 10*time.Second, "window", 1, "period", 10)
	r.at(time.Minute).ask("job")
	r.configure("budget", 0.5)
	r.at(11 * time.Minute).wantHit("job")
	r.configure("period", 20)
	r.at(31 * time.Minute).wantHit("job")
	r.configure("period", 0)
	r.at(51 * time.Minute).wantMiss("job")
	r.configure("period", 20)
	r.at(71 * time.Minute).wantHit("job")
}

func TestUnloadingStopsEverything(t *testing.T) {
	r := newRig(t, 10*time.Second, "window", 1, "period", 10)
	r.ask("job")
	r.at(time.Minute)
	_ = r.engine.EditModules(func(l *engine.Lineup) error {
		l.Unload("predict")
		return nil
	})
	if r.at(time.Hour); r.fetches != 1 || len(r.engine.Metrics().Samples("predict.")) > 0 {
		t.Errorf("%d fetches, metrics %v", r.fetches, r.engine.Metrics().Samples("predict."))
	}
}

func TestFloodNeitherBreaksTheBoundNorPushesHabitsOut(t *testing.T) {
	t.Parallel()
	const memory, jobs, period = 256 << 10, 10, 10 * time.Minute
	r := newRig(t, 10*time.Second, "window", 1, "period", 10, "memory", memory)
	runJobs := func(turn int) (hits int) {
		for job := range jobs {
			if r.at(time.Duration(turn)*period + time.Duration(job)*time.Second).ask(fmt.Sprint("job", job)) {
				hits++
			}
		}
		return hits
	}
	runJobs(0)
	runJobs(1)
	for turn := 2; turn < 4; turn++ {
		for i := range 6000 { // over ten times what fits, each name twice
			r.at(time.Duration(turn)*period - 5*time.Minute + time.Duration(i)*40*time.Millisecond).ask(fmt.Sprint(turn, "flood", i))
			r.ask(fmt.Sprint(turn, "flood", max(i-200, 0)))
		}
		if used := r.metric("memory_bytes"); used > memory || used < memory/2 {
			t.Errorf("history holds %d bytes of %d", used, memory)
		}
		if hits := runJobs(turn); hits != jobs {
			t.Errorf("turn %d: %d of %d jobs hit", turn, hits, jobs)
		}
	}
}

func TestHabitsAreFoundAmongMoreNamesThanFit(t *testing.T) {
	t.Parallel()
	const period = 10 * time.Minute
	r := newRig(t, 10*time.Second, "window", 1, "period", 10, "memory", 1<<20) // about 2,500 records
	var hits int
	for step := range 4 * 6000 {
		r.at(time.Duration(step) * period / 6000).ask(fmt.Sprint("once", step))
		if step%60 == 0 && r.ask(fmt.Sprint("job", step%6000)) && step >= 3*6000 {
			hits++
		}
	}
	if hits < 70 {
		t.Errorf("%d of 100 jobs hit on their fourth turn", hits)
	}
}
