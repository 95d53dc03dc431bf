package replay_test

import (
	"cmp"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
)

var weekPath = flag.String("week", "", "also save the synthetic week's log in this file")

const day = 86400

type request struct {
	second float64
	key    string
}

func traceOf(requests []request) string {
	slices.SortStableFunc(requests, func(a, b request) int { return cmp.Compare(a.second, b.second) })
	var log strings.Builder
	for _, r := range requests {
		fmt.Fprintf(&log, "%.3f %s -\n", r.second, r.key)
	}
	return log.String()
}

// syntheticWeek has 300 daily jobs that stray by up to a minute either way and skip one day in twenty, 30 pollers at 15
// to 120 minutes, and 3,000 names that come once.
func syntheticWeek() string {
	random := rand.New(rand.NewPCG(1, 1))
	var requests []request
	for job := range 300 {
		at := 60 + random.Float64()*(day-120)
		for d := range 7 {
			if random.IntN(20) > 0 {
				requests = append(requests, request{float64(d*day) + at + random.Float64()*120 - 60, fmt.Sprint("job", job)})
			}
		}
	}
	for poller := range 30 {
		interval := 60 * (15 + 105*random.Float64())
		for at := random.Float64() * interval; at < 7*day; at += interval {
			requests = append(requests, request{at, fmt.Sprint("poller", poller)})
		}
	}
	for name := range 3000 {
		requests = append(requests, request{random.Float64() * 7 * day, fmt.Sprint("once", name)})
	}
	return traceOf(requests)
}

// skewedTraffic comes at random, five requests a second, and a key's popularity falls with its rank.
func skewedTraffic(count int) []request {
	random := rand.New(rand.NewPCG(2, 2))
	requests, at := make([]request, count), 0.0
	for i := range requests {
		at += random.ExpFloat64() / 5
		requests[i] = request{at, fmt.Sprint(int(math.Pow(1000, random.Float64())))}
	}
	return requests
}

func TestSyntheticWeek(t *testing.T) {
	t.Parallel()
	log := syntheticWeek()
	if *weekPath != "" {
		if err := os.WriteFile(*weekPath, []byte(log), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	r := replayJSON(t, luaModule("jobs", `
		function M.hooks.finish(req)
			M.midnight = M.midnight or now() - now() % 86400
			if not req.internal and req.name:match('^job') and now() - M.midnight >= 2 * 86400 then
				stats.add('jobs.' .. req.outcome)
			end
		end`)+"modules = { predict = { window = 15, period = 96 } }", log, "--ttl", "300")
	jobs := r.Metrics["jobs.hit"] / (r.Metrics["jobs.hit"] + r.Metrics["jobs.miss"])
	t.Logf("%+v; plain %+v; %.1f%% of daily jobs hit from the third day", r.figures, r.Plain, 100*jobs)
	if r.Misses > 0.4*r.Plain.Misses || r.Fetches > 1.25*r.Plain.Fetches || !(jobs >= 0.85) {
		t.Error("want 60% fewer misses, at most 1.25 times the fetches, and 85% of the jobs")
	}
}

func TestOneOffNamesCostLittle(t *testing.T) {
	t.Parallel()
	for _, perSecond := range []float64{0.05, 100} {
		var requests []request
		for name := range 3000 {
			requests = append(requests, request{float64(name) / perSecond, fmt.Sprint(name)})
		}
		r := replayJSON(t, "modules = { 'predict' }", traceOf(append(requests, request{day, "last"})), "--ttl", "60")
		if t.Logf("%v a second: %+v", perSecond, r.figures); r.Fetches > 1.25*r.Plain.Fetches || r.Used != 0 {
			t.Error("want at most 1.25 times the fetches")
		}
	}
}

func TestPredictPaysOnRandomTraffic(t *testing.T) {
	t.Parallel()
	r := replayJSON(t, "modules = { 'predict' }", traceOf(skewedTraffic(20_000)), "--ttl", "60")
	if r.Misses > 0.8*r.Plain.Misses || r.Fetches > 1.25*r.Plain.Fetches || r.Fetches != r.Misses+r.Prefetches || r.Used+r.Late != r.Metrics["predict.used"] {
		t.Errorf("%+v; plain %+v; %v", r.figures, r.Plain, r.Metrics)
	}
}

func TestEvictionAlone(t *testing.T) {
	t.Parallel()
	const entries = 50
	requests := skewedTraffic(20_000)
	var recent []string
	var lruHits float64
	for _, r := range requests {
		if i := slices.Index(recent, r.key); i >= 0 {
			recent, lruHits = slices.Delete(recent, i, i+1), lruHits+1
		}
		recent = append(recent[max(len(recent)-entries+1, 0):], r.key)
	}
	r := replayJSON(t, "cache.eviction = 'lru'", traceOf(requests), "--entries", fmt.Sprint(entries))
	if r.Hits != lruHits || r.Plain.Hits <= lruHits {
		t.Errorf("LRU hit %v times and the default %v; a list kept in order hits %v times", r.Hits, r.Plain.Hits, lruHits)
	}
}
