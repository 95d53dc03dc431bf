package predict

import (
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

func TestHitNearExpiryRefreshesOnce(t *testing.T) {
	// The edge is the time left at which a refresh first starts.
	for ttl, edge := range map[time.Duration]time.Duration{
		2 * time.Second: time.Second, 8 * time.Second: 4 * time.Second, 30 * time.Second: 5300 * time.Millisecond,
		300 * time.Second: 8 * time.Second, time.Hour: 41 * time.Second,
	} {
		r := newRig(t, ttl, "period", 0)
		r.wantMiss("a")
		r.at(ttl - edge - time.Millisecond).wantHit("a")
		if r.at(ttl - edge + time.Millisecond); r.fetches != 1 {
			t.Errorf("TTL %v: refreshed with over %v left", ttl, edge)
		}
		for range 10 {
			r.wantHit("a")
		}
		if r.at(ttl + time.Millisecond); r.fetches != 2 {
			t.Errorf("TTL %v: ten hits made %d refreshes", ttl, r.fetches-1)
		}
		r.wantMetrics(map[string]int{"prefetched": 1, "used": 0})
		r.wantHit("a")
		r.wantMetrics(map[string]int{"used": 1, "expiring.used": 1, "wasted": 0})
	}
}

func TestRefreshIsUsedOnlyByAClientWhoWouldHaveMissed(t *testing.T) {
	r := newRig(t, time.Minute, "period", 0)
	r.ask("a")
	r.at(56 * time.Second).wantHit("a")
	r.at(58 * time.Second).wantHit("a")
	r.at(3 * time.Minute).wantMetrics(map[string]int{"prefetched": 1, "used": 0, "wasted": 1})
}

func TestServersOwnRequestsAreNotDemand(t *testing.T) {
	r := newRig(t, time.Minute, "window", 1, "period", 10)
	for second := range 1200 {
		r.at(time.Duration(second) * time.Second).lookup(&engine.Request{Key: []byte("a"), Internal: true})
	}
	r.wantMetrics(map[string]int{"prefetched": 0, "tracked": 0})
}

// A resolver upstream hands on what is left of its own copy, so asking it early gains nothing.
func TestUpstreamCacheIsNotPestered(t *testing.T) {
	r := newRig(t, time.Minute)
	var upstreamExpires time.Duration
	r.draft = func(_ string, draft *engine.Draft) {
		if r.elapsed() >= upstreamExpires {
			upstreamExpires = r.elapsed() + time.Minute
		}
		draft.Lifetime = upstreamExpires - r.elapsed()
	}
	const minutes = 30
	for tenth := range minutes * 600 {
		r.at(time.Duration(tenth) * time.Second / 10).ask("hot")
	}
	if r.fetches > 2*minutes+1 {
		t.Errorf("%d fetches for %d lifetimes", r.fetches, minutes)
	}
}
