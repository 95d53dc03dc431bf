package engine

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"
)

func TestOneRefreshAtATimeWithAPauseAfterFailure(t *testing.T) {
	r := newRig(t)
	r.get("a")
	entry := r.cache.Peek("a")[0]
	r.answer = func(string) (Draft, error) { return Draft{}, errors.New("down") }
	equal(t, "first", r.cache.Refresh(entry, nil), true)
	equal(t, "while pending", r.cache.Refresh(entry, nil), false)
	r.clock.Advance(0)
	equal(t, "just after the failure", r.cache.Refresh(entry, nil), false)
	r.clock.Advance(refreshPause)
	equal(t, "later", r.cache.Refresh(entry, nil), true)
	r.clock.Advance(0)
	equal(t, "fetches", r.asked["a"], 3)
}

func TestAPrefetchIsUsedOnlyByAClientThatWouldHaveMissed(t *testing.T) {
	for _, c := range []struct {
		askAfter time.Duration
		want     PrefetchResult
	}{{5 * time.Second, PrefetchWasted}, {15 * time.Second, PrefetchUsed}} {
		r := newRig(t)
		r.get("a")
		r.clock.Advance(50 * time.Second)
		var results []PrefetchResult
		r.cache.Refresh(r.cache.Peek("a")[0], func(result PrefetchResult) { results = append(results, result) })
		r.clock.Advance(c.askAfter)
		r.expect("a", OutcomeHit)
		r.clock.Advance(2 * time.Minute)
		equal(t, "results", slices.Equal(results, []PrefetchResult{PrefetchStored, c.want}), true)
	}
}

func TestARefreshDoesNotBringBackWhatWasPurged(t *testing.T) {
	r := newRig(t)
	r.get("a")
	r.cache.Refresh(r.cache.Peek("a")[0], nil)
	_, _ = r.cache.Purge(Purge{Kind: PurgeAll})
	r.clock.Advance(0)
	equal(t, "fetches", r.asked["a"], 1)
}

func TestTheRefreshQueueIsBounded(t *testing.T) {
	r := newRig(t)
	for i := range maxQueuedJobs + 5 {
		r.cache.Prefetch(&Job{Recipe: Recipe{Key: fmt.Sprint(i)}})
	}
	r.clock.Advance(0)
	equal(t, "dropped", r.metric("prefetches_dropped"), 5)
	equal(t, "made", r.metric("prefetches"), maxQueuedJobs)
	equal(t, "client requests", r.metric("requests.miss"), 0)
}

func TestDemandIsHeardOnceASecondAndNeverFromAPrefetch(t *testing.T) {
	r := newRig(t)
	var heard int
	r.hook("learner", Hooks{Demand: func(*Entry, Instant) { heard++ }})
	r.cache.Prefetch(&Job{Recipe: Recipe{Key: "a"}})
	r.clock.Advance(0)
	equal(t, "after the prefetch", heard, 0)
	for range 30 {
		r.expect("a", OutcomeHit)
		r.clock.Advance(100 * time.Millisecond)
	}
	equal(t, "after three seconds", heard, 3)
}
