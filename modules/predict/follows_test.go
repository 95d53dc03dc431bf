package predict

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

func address(client int) netip.Addr {
	return netip.MustParseAddr(fmt.Sprintf("10.%d.%d.%d", client>>16, client>>8&255, client&255))
}

// askAs reports whether the client's request was a hit, and lets 100 ms pass.
func (r *rig) askAs(client netip.Addr, key string) bool {
	defer r.clock.Advance(100 * time.Millisecond)
	return r.lookup(&engine.Request{Key: []byte(key), Client: client}) == engine.Hit
}

// visits has a new client ask for the keys in turn, count times. The pauses outlast every entry, and fit no habit.
func (r *rig) visits(count int, keys ...string) {
	for range count {
		client := address(1 + r.random.IntN(1000))
		for _, key := range keys {
			r.askAs(client, key)
		}
		r.clock.Advance(3*r.ttl + time.Duration(r.random.Int64N(int64(30*r.ttl))))
	}
}

func (r *rig) call(function func(*module, []engine.Value) (engine.Value, error), names ...string) engine.Value {
	r.t.Helper()
	result, err := function(r.module(), engine.Texts(names...).Items())
	if err != nil {
		r.t.Fatal(err)
	}
	return result
}

func (r *rig) wantFollows(name string, want ...string) {
	r.t.Helper()
	var got []string
	for _, next := range r.call((*module).listFollows, name).Items() {
		got = append(got, next.Get("name").Text())
	}
	if slices.Sort(got); !slices.Equal(got, want) {
		r.t.Errorf("%s is followed by %v, want %v", name, got, want)
	}
}

func TestWhatFollowsIsFetchedAtOnce(t *testing.T) {
	r := newRig(t, 10*time.Second)
	r.visits(5, "page", "image", "style")
	r.wantFollows("page", "image", "style")
	r.wantFollows("style")
	asked, before, used := r.elapsed(), len(r.prefetches), r.metric("follows.used")
	r.askAs(address(0), "page")
	if got := r.prefetches[before:]; len(got) != 2 || got[0].at != asked || got[1].at != asked {
		t.Errorf("a request at %v led to %v", asked, got)
	}
	if !r.askAs(address(0), "image") || !r.askAs(address(0), "style") || r.metric("follows.used") != used+2 {
		t.Errorf("what followed missed: %v", r.engine.Metrics().Samples("predict.follows"))
	}
}

func TestOtherClientsRequestsDoNotFollow(t *testing.T) {
	r := newRig(t, 10*time.Second)
	for visit := range 6 {
		r.at(time.Duration(visit*visit)*time.Minute).askAs(address(1), "page")
		for other := range 2 * recentRequests {
			r.askAs(address(2+other), fmt.Sprint("other", other))
		}
		r.askAs(address(1), "image")
	}
	r.wantFollows("page", "image")
	r.wantFollows("other0")
}

func TestFollowsCanBeTurnedOff(t *testing.T) {
	for _, option := range []string{"learn_follows", "period"} {
		r := newRig(t, 10*time.Second)
		r.visits(5, "page", "image")
		r.configure(option, 0)
		before := r.metric("follows.prefetched")
		r.visits(5, "page", "image")
		r.wantFollows("page")
		if r.wantMetrics(map[string]int{"follows.prefetched": before}); before == 0 {
			t.Error("nothing was fetched while it was on")
		}
	}
}

func TestWhatCannotBeRepeatedNeverFollows(t *testing.T) {
	r := newRig(t, 10*time.Second)
	r.draft = func(key string, draft *engine.Draft) { draft.Once = key == "private" }
	r.visits(6, "page", "private", "image")
	r.wantFollows("page", "image")
	if slices.ContainsFunc(r.prefetches, func(p prefetch) bool { return p.key == "private" }) {
		t.Errorf("prefetches: %v", r.prefetches)
	}
}

func TestPurgedSuccessorIsFetchedAgain(t *testing.T) {
	r := newRig(t, time.Hour)
	for range 4 {
		r.askAs(address(1), "page")
		r.askAs(address(1), "image")
		r.clock.Advance(time.Minute)
	}
	r.wantMetrics(map[string]int{"prefetched": 0})
	if _, err := r.cache.Purge(engine.Purge{Kind: engine.PurgeKey, Text: "image"}); err != nil {
		t.Fatal(err)
	}
	r.askAs(address(1), "page")
	r.wantHit("image")
}

func TestSuccessorIsFetchedInTheClientsVariant(t *testing.T) {
	r := newRig(t, 10*time.Second)
	r.draft = func(key string, draft *engine.Draft) {
		if draft.Vary, draft.Extra = "language", r.language; key == "page" {
			draft.Lifetime = day
		}
	}
	ask := func(client int, key, value string) bool {
		defer r.clock.Advance(100 * time.Millisecond)
		return r.lookup(&engine.Request{Key: []byte(key), Client: address(client), Detail: language{value: value}}) == engine.Hit
	}
	for visit := range 8 {
		value := []string{"en", "fr"}[visit%2]
		r.at(time.Duration(visit*visit) * time.Minute)
		ask(visit, "page", value)
		if hit := ask(visit, "text", value); visit >= 4 && !hit {
			t.Errorf("visit %d missed the text in %s", visit, value)
		}
	}
}

// siteTraffic has 400 visitors each ask for one of 40 pages and its two images, and returns their misses. Before each
// visit, it calls other.
func siteTraffic(r *rig, other func(visit int)) (misses int) {
	random := rand.New(rand.NewPCG(7, 7))
	for visit := range 400 {
		start := r.elapsed()
		other(visit)
		r.at(start + 30*time.Second + time.Duration(random.Int64N(int64(time.Minute))))
		page := random.IntN(40)
		for _, part := range []string{"page", "logo", "photo"} {
			if !r.askAs(address(1+visit), fmt.Sprint(part, page)) {
				misses++
			}
		}
	}
	return misses
}

func TestOneClientCannotWasteTheBudgetOfAll(t *testing.T) {
	t.Parallel()
	usual := siteTraffic(newRig(t, 20*time.Second), func(int) {})
	// Each address is another of the same /64.
	from := func(n int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("2001:db8::%x", 1+n/8%1000)) }
	junk := func(r *rig, n int) {
		for i := range maxSuccessors {
			r.askAs(from(n), fmt.Sprint("junk", n%4, "-", i))
		}
	}
	for name, other := range map[string]func(*rig, int){
		"asks for pages and never their images": func(r *rig, visit int) {
			for page := range 10 {
				r.askAs(from(visit), fmt.Sprint("page", (10*visit+page)%40))
			}
		},
		"teaches its own sequences, then sets them off": func(r *rig, visit int) {
			if r.askAs(from(visit), fmt.Sprint("bait", visit%4)); visit < 200 {
				junk(r, visit)
			}
		},
		"teaches that junk follows the pages of others": func(r *rig, visit int) {
			if visit < 160 {
				r.askAs(from(visit), fmt.Sprint("page", visit%40))
				junk(r, visit)
			}
		},
	} {
		r := newRig(t, 20*time.Second)
		misses := siteTraffic(r, func(visit int) { other(r, visit) })
		t.Logf("a client that %s: %d misses, usually %d; %d wasted, %d limited", name, misses, usual, r.metric("follows.wasted"), r.metric("follows.client_limited"))
		if usual > 600 || misses > usual*5/4 { // a plain cache has 1,200
			t.Errorf("with a client that %s, the others missed %d times instead of %d", name, misses, usual)
		}
	}
}

func TestLimitedClientRecoversWhenItBecomesPredictable(t *testing.T) {
	r := newRig(t, day, "budget", 1)
	round := func(prefix string, followed bool) (hits int) {
		for page := range 30 {
			r.askAs(address(1), fmt.Sprint(prefix, "page", page))
			if followed && r.askAs(address(1), fmt.Sprint(prefix, "image", page)) {
				hits++
			}
			r.clock.Advance(followWindow + time.Duration(r.random.Int64N(int64(followWindow))))
		}
		return hits
	}
	for range 4 {
		round("old", true)
	}
	r.ttl = 10 * time.Second
	if _, err := r.cache.Purge(engine.Purge{Kind: engine.PurgeAll}); err != nil {
		t.Fatal(err)
	}
	round("old", false)
	round("old", false)
	if r.metric("follows.wasted") > maxSuccessors || r.metric("follows.client_limited") == 0 {
		t.Errorf("the client was not limited: %v", r.engine.Metrics().Samples("predict.follows"))
	}
	round("new", true)
	round("new", true)
	if hits := round("new", true); hits < 28 {
		t.Errorf("%d of 30 images hit", hits)
	}
}

func TestBusyServerFollowsSomeClientsWhole(t *testing.T) {
	r := newRig(t, time.Hour)
	const clients = 6000
	for second := range 8 {
		for client := range clients {
			r.lookup(&engine.Request{Key: []byte([]string{"a", "b", "c", "d"}[second%4]), Client: address(client)})
			if client%60 == 59 {
				r.clock.Advance(10 * time.Millisecond)
			}
		}
	}
	if sampling := r.module().planners[0].feed.sampling.Load(); clients>>sampling > maxEvents || clients>>sampling < maxEvents/4 {
		t.Errorf("one client in %d is followed", 1<<sampling)
	}
	if r.clock.Advance(time.Minute); r.module().planners[0].feed.sampling.Load() != 0 {
		t.Error("a quiet server still leaves clients out")
	}
}

func TestFollowsSurvivesARestart(t *testing.T) {
	r := newRig(t, time.Minute)
	r.visits(5, "page", "image")
	restored := restoredRig(t, r.module().SaveState(), r.clock.Wall())
	restored.wantFollows("page", "image")
	restored.askAs(address(0), "page")
	restored.wantHit("image")
}

func TestForgottenNamesAreNotSaved(t *testing.T) {
	r := newRig(t, time.Minute)
	r.visits(5, "page", "secret", "image")
	r.ask("secret") // still waiting to be learnt
	saved := func(name string) bool { return bytes.Contains(r.module().SaveState(), []byte(name)) }
	if count := r.call((*module).forget, "secret").Number(); count != 1 || saved("secret") || !saved("image") {
		t.Errorf("%v forgotten; the state is %q", count, r.module().SaveState())
	}
	r.wantFollows("page", "image")

	r.configure("period", 0) // the history is kept, unused
	count := r.call((*module).forget).Number()
	if r.configure("period", 24); count != 2 || saved("page") || saved("image") {
		t.Errorf("%v forgotten; the state is %q", count, r.module().SaveState())
	}
	if _, err := r.module().forget([]engine.Value{engine.Number(1)}); err == nil || !strings.Contains(err.Error(), "string") {
		t.Errorf("a number gave %v", err)
	}
}

func TestFullHistoryTakesInFewNamesButEveryHabit(t *testing.T) {
	r := newRig(t, 10*time.Second, "window", 1, "period", 10, "memory", 1<<20, "budget", 10)
	flood := func(from int) {
		for i := range 3000 {
			r.ask(fmt.Sprint("once", from+i))
		}
	}
	flood(0)
	for turn := 1; turn <= 3; turn++ {
		r.at(time.Duration(turn) * 10 * time.Minute)
		flood(turn * 3000)
		hits := 0
		for job := range 20 {
			if r.ask(fmt.Sprint("job", job)) {
				hits++
			}
		}
		// A ghost can be overwritten by that of another name.
		if r.metric("tracked"); turn == 3 && hits < 8 || r.module().planners[0].replaced > minReplacements {
			t.Errorf("period %d: %d jobs hit, %d records replaced", turn, hits, r.module().planners[0].replaced)
		}
	}
}
