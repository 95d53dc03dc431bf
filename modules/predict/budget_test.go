package predict

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// randomTraffic asks at random times for keys of very uneven popularity, and returns the client misses and the fetches
// of a plain cache.
func randomTraffic(r *rig, seed uint64, requests int) (misses, plain int) {
	random, expires := rand.New(rand.NewPCG(seed, 0)), map[string]time.Duration{}
	for range requests {
		r.clock.Advance(time.Duration(random.ExpFloat64() * float64(time.Second) / 4))
		key := fmt.Sprint(int(math.Pow(2000, random.Float64())))
		if r.elapsed() >= expires[key] {
			plain, expires[key] = plain+1, r.elapsed()+r.ttl
		}
		if !r.ask(key) {
			misses++
		}
	}
	return misses, plain
}

func TestBudgetBoundsTheOriginsLoad(t *testing.T) {
	t.Parallel()
	lastMisses := math.MaxInt
	for _, budget := range []float64{0.1, 0.25, 0.5} {
		r := newRig(t, time.Minute, "budget", budget)
		misses, plain := randomTraffic(r, 1, 10_000)
		if float64(r.fetches) > (1+budget)*float64(plain) || misses >= lastMisses {
			t.Errorf("budget %v: %d fetches and %d misses; a plain cache has %d", budget, r.fetches, misses, plain)
		}
		lastMisses = misses
		r.at(r.elapsed() + time.Hour)
		r.wantMetrics(map[string]int{"prefetched": len(r.prefetches), "wasted": len(r.prefetches) - r.metric("used")})
		if unused := r.metric("wasted") - r.metric("expiring.wasted"); float64(unused) > budget*float64(plain) {
			t.Errorf("budget %v: %d unused prefetches for %d plain fetches", budget, unused, plain)
		}
	}
}

func TestNoBudgetLeavesOnlyRefreshes(t *testing.T) {
	r := newRig(t, time.Minute, "budget", 0)
	randomTraffic(r, 1, 5000)
	if r.metric("prefetched") == 0 || r.metric("prefetched") != r.metric("expiring.prefetched") || r.metric("over_budget") == 0 {
		t.Errorf("metrics: %v", r.engine.Metrics().Samples("predict."))
	}
}

func TestSteadyDemandIsRenewedWithoutAHitNearExpiry(t *testing.T) {
	r := newRig(t, time.Minute, "budget", 1)
	random, misses := rand.New(rand.NewPCG(3, 4)), 0
	for range 300 {
		if r.clock.Advance(time.Duration(random.ExpFloat64() * float64(25*time.Second))); !r.ask("a") {
			misses++
		}
	}
	if misses > 12 || r.metric("steady.used") < 50 { // a plain cache misses about 90 times
		t.Errorf("%d misses, %d renewals used", misses, r.metric("steady.used"))
	}
}

func TestOneOffNamesAreSoonLeftAlone(t *testing.T) {
	r := newRig(t, 10*time.Second, "window", 1, "period", 10)
	for i := range 2000 {
		r.at(time.Duration(i) * 5 * time.Second).ask(fmt.Sprint(i))
	}
	if len(r.prefetches) > 40 {
		t.Errorf("%d prefetches for 2000 names that never came back", len(r.prefetches))
	}
}

func TestSurestGoFirst(t *testing.T) {
	const period = 10 * time.Minute
	r := newRig(t, 10*time.Second, "window", 1, "period", 10, "budget", 0.1)
	for turn := range 4 {
		r.at(time.Duration(turn) * period)
		for i := 0; i < 50 && turn == 2; i++ {
			r.ask(fmt.Sprint("once", i))
		}
		for job := range 5 {
			if hit := r.ask(fmt.Sprint("job", job)); turn > 0 && !hit {
				t.Errorf("job %d missed in turn %d", job, turn)
			}
		}
	}
	if r.metric("over_budget") < 40 {
		t.Errorf("only %d prefetches were over budget", r.metric("over_budget"))
	}
}

func TestHotKeysWithShortLifetimesLeaveBudgetForHabits(t *testing.T) {
	r := newRig(t, 4*time.Second, "window", 0.5, "period", 2)
	for second := range 900 {
		r.at(time.Duration(second) * time.Second)
		for i := range 10 {
			r.ask(fmt.Sprint("hot", i))
		}
		if second%60 == 0 && second > 0 {
			if hit := r.ask("job"); hit != (second > 60) {
				t.Errorf("at %v: hit is %v", r.elapsed(), hit)
			}
		}
	}
}

// emptyTier holds nothing, which the planner cannot know.
type emptyTier struct{ engine.Tier }

func (emptyTier) Configure(engine.Settings)          {}
func (emptyTier) Close()                             {}
func (t emptyTier) Hooks(*engine.Cache) engine.Hooks { return engine.Hooks{Tier: t} }
func (emptyTier) Capacity() (size, largest int64)    { return 0, 0 }

func TestEntryThatMayBeInATierEarnsNothing(t *testing.T) {
	r := newRig(t, time.Hour)
	r.ask("a")
	r.wantMetrics(map[string]int{"tracked": 1})
	if _, err := r.cache.Purge(engine.Purge{Kind: engine.PurgeAll}); err != nil {
		t.Fatal(err)
	}
	if err := r.engine.LoadModule(&engine.ModuleSpec{Name: "tier", New: func(*engine.Engine) engine.Module { return emptyTier{} }}); err != nil {
		t.Fatal(err)
	}
	p := r.module().planners[0]
	if record := p.history.byKey(r.cache.Hash("a")); p.needsFetch(record) || record.plainExpires <= p.ran {
		t.Errorf("the entry is taken for gone: %+v", record)
	}
}
