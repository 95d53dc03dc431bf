package engine

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestAnEntryIsFreshForItsLifetimeLessItsAge(t *testing.T) {
	r := newRig(t)
	r.answer = func(string) (Draft, error) { return Draft{Age: 20 * time.Second, Lifetime: time.Minute}, nil }
	r.expect("a", OutcomeMiss)
	r.clock.Advance(40*time.Second - 1)
	r.expect("a", OutcomeHit)
	r.clock.Advance(1)
	r.expect("a", OutcomeMiss)
	equal(t, "fetches", r.metric("origin_fetches"), 2)
}

func TestAHitAllocatesNothing(t *testing.T) {
	for _, eviction := range []Eviction{S3FIFO, LRU} {
		r := newRig(t)
		r.limit(Limits{Bytes: 1 << 20, Eviction: eviction})
		r.hook("watcher", Hooks{
			Request: func(req *Request) { req.Split("tenant") }, Hit: func(*Request, *Entry) {},
			Finish: func(*Request) {}, Demand: func(*Entry, Instant) {},
		})
		r.answer = func(string) (Draft, error) { return Draft{Lifetime: time.Minute, Vary: "language"}, nil }
		req := &Request{Key: []byte("a"), Detail: language("en")}
		r.do(req)
		allocations := testing.AllocsPerRun(1000, func() {
			if r.cache.Lookup(req).Status != Hit {
				t.Fatal("not a hit")
			}
			r.cache.Finish(req)
		})
		equal(t, "allocations", allocations, 0)
	}
}

func TestConcurrentMissesShareOneFetchAndCountAsHits(t *testing.T) {
	r := newRig(t)
	leader := &Request{Key: []byte("a")}
	fill := r.open(leader)
	var joined, done sync.WaitGroup
	var answered atomic.Int64
	for range 100 {
		joined.Add(1)
		done.Go(func() {
			req := &Request{Key: []byte("a")}
			result := r.cache.Lookup(req)
			joined.Done()
			<-result.Fill.Done()
			if entry, _ := result.Fill.Result(); result.Status == Join && string(entry.Value()) == "answer" {
				answered.Add(1)
			}
			r.cache.Finish(req)
		})
	}
	joined.Wait()
	fill.Complete(leader, &Draft{Value: []byte("answer"), Lifetime: time.Minute})
	done.Wait()
	equal(t, "answered", answered.Load(), 100)
	equal(t, "hits", r.metric("requests.hit"), 100)
	equal(t, "fetches", r.metric("origin_fetches"), 1)
}

func TestRequestsThatAreNotAdmittedShareNothing(t *testing.T) {
	r := newRig(t)
	r.hook("doorman", Hooks{Admit: func(*Request) Vote { return Reject("too rare") }})
	for range 2 {
		equal(t, "status", r.cache.Lookup(&Request{Key: []byte("a")}).Status, Pass)
	}
	refusal, _, _ := r.cache.LastRefusal("a")
	equal(t, "refusal", refusal, Refusal{"too rare", "doorman"})
}

func TestAnInvitedCacheAdmitsOnlyWhatAModuleAccepts(t *testing.T) {
	r := newRig(t)
	r.cache.Attach(r, AdmitInvited)
	r.hook("host", Hooks{Admit: func(req *Request) Vote {
		if string(req.Key) == "guest" {
			return Accept()
		}
		return Abstain()
	}})
	for range 3 {
		r.get("guest")
		r.get("stranger")
	}
	equal(t, "guest", r.asked["guest"], 1)
	equal(t, "stranger", r.asked["stranger"], 3)
}

func TestAnUncacheableKeyStopsQueueingForAWhile(t *testing.T) {
	r := newRig(t)
	first := &Request{Key: []byte("a")}
	fill := r.open(first)
	waiter := &Request{Key: []byte("a")}
	equal(t, "status", r.cache.Lookup(waiter).Status, Join)
	fill.Uncacheable(first, "private")
	if _, err := fill.Result(); !errors.Is(err, ErrNotShared) {
		t.Fatalf("got %v", err)
	}
	equal(t, "retry", r.cache.Retry(waiter).Status, Lead)
	r.open(&Request{Key: []byte("a")})
	r.clock.Advance(unsharedFor)
	r.open(&Request{Key: []byte("a")})
	equal(t, "later", r.cache.Lookup(&Request{Key: []byte("a")}).Status, Join)
}

func TestAFailedFetchLeavesTheStaleEntry(t *testing.T) {
	r := newRig(t)
	r.answer = func(string) (Draft, error) { return Draft{Lifetime: time.Minute, Stale: time.Hour}, nil }
	r.get("a")
	r.clock.Advance(2 * time.Minute)
	r.answer = func(string) (Draft, error) { return Draft{}, errors.New("down") }
	r.expect("a", OutcomeError)
	r.hook("stale", Hooks{Miss: (*Request).UseStale})
	r.expect("a", OutcomeStale)
	r.clock.Advance(time.Hour)
	r.expect("a", OutcomeError)
	equal(t, "entries", r.cache.Usage().Entries, 0)
}

func TestVariantsAreKeptApartAndBounded(t *testing.T) {
	r := newRig(t)
	r.answer = func(string) (Draft, error) { return Draft{Lifetime: time.Hour, Vary: "language"}, nil }
	ask := func(i int) Outcome { return r.do(&Request{Key: []byte("a"), Detail: language(fmt.Sprint(i))}) }
	for i := range maxVariants + 1 {
		equal(t, "new variant", ask(i), OutcomeMiss)
		r.clock.Advance(time.Second)
	}
	equal(t, "variants", len(r.cache.Peek("a")), maxVariants)
	equal(t, "second", ask(1), OutcomeHit)
	equal(t, "oldest", ask(0), OutcomeMiss)
}

func TestHooksRunInOrderAndDecide(t *testing.T) {
	r := newRig(t)
	var calls []string
	note := func(point string) func(*Request) { return func(*Request) { calls = append(calls, point) } }
	r.hook("guard", Hooks{Request: func(req *Request) {
		switch string(req.Key) {
		case "deny":
			req.Deny("no")
		case "bypass":
			req.Bypass("no")
		}
	}})
	r.hook("watcher", Hooks{
		Request: note("request"), Miss: note("miss"), Finish: note("finish"),
		Hit:   func(req *Request, _ *Entry) { note("hit")(req) },
		Admit: func(req *Request) Vote { note("admit")(req); return Abstain() },
		Store: func(req *Request, _ *Draft) { note("store")(req) },
	})
	for _, step := range []struct {
		key     string
		outcome Outcome
		calls   string
	}{
		{"a", OutcomeMiss, "request miss admit store finish"},
		{"a", OutcomeHit, "request hit finish"},
		{"bypass", OutcomeBypass, "request finish"},
		{"deny", OutcomeDenied, "finish"},
	} {
		calls = nil
		r.expect(step.key, step.outcome)
		equal(t, step.key, strings.Join(calls, " "), step.calls)
	}
}

func TestAStoreHookCannotPassTheLongestLifetime(t *testing.T) {
	r := newRig(t)
	r.answer = func(string) (Draft, error) { return Draft{Unstated: true, MaxLifetime: time.Minute}, nil }
	r.get("a")
	equal(t, "entries without a lifetime", r.cache.Usage().Entries, 0)
	r.hook("keeper", Hooks{Store: func(_ *Request, draft *Draft) { draft.Lifetime = time.Hour }})
	r.get("a")
	equal(t, "lifetime", r.cache.Peek("a")[0].Lifetime(), time.Minute)
}

func TestOversizedKeysAndResponsesPassThrough(t *testing.T) {
	r := newRig(t)
	r.limit(Limits{Bytes: 1 << 20})
	r.expect(strings.Repeat("k", maxKeySize+1), OutcomeBypass)
	r.get("small")
	r.answer = func(string) (Draft, error) { return Draft{Body: make([]byte, 600<<10), Lifetime: time.Minute}, nil }
	r.get("large")
	refusal, _, _ := r.cache.LastRefusal("large")
	equal(t, "reason", refusal.Reason, ReasonTooLarge)
	r.expect("small", OutcomeHit)
}

// BenchmarkHit shows how lookups scale when run with -cpu 1,2.
func BenchmarkHit(b *testing.B) {
	for _, count := range []int{1, 10_000, 1_000_000} {
		e := New(Config{Protocols: []string{"test"}})
		e.Resize(Sizing{Limits: Limits{Bytes: 1 << 30}})
		cache := e.Cache("test")
		setKey := func(req *Request, i int) {
			req.Key = append(append(req.Key[:0], "www.example.com"...), byte(i), byte(i>>8), byte(i>>16))
		}
		req := &Request{}
		for i := range count {
			setKey(req, i)
			cache.Lookup(req).Fill.Complete(req, &Draft{Value: make([]byte, 60), Lifetime: time.Hour})
		}
		b.Run(fmt.Sprint(count, "keys"), func(b *testing.B) {
			b.RunParallel(func(pb *testing.PB) {
				req := &Request{Key: make([]byte, 0, 128)}
				for i := 0; pb.Next(); i = (i + 7919) % count {
					if setKey(req, i); cache.Lookup(req).Status != Hit {
						b.Error("not a hit")
					}
					cache.Finish(req)
				}
			})
		})
		e.Close()
	}
}

// BenchmarkMiss shows how misses scale when run with -cpu 1,2. Every key is new, and the
// cache is full, so each miss also evicts. Fills are released, as on the DNS path.
func BenchmarkMiss(b *testing.B) {
	e := New(Config{Protocols: []string{"test"}})
	defer e.Close()
	cache, answer := e.Cache("test"), make([]byte, 60)
	var readers atomic.Uint64
	reader := func() func() {
		req, serial := &Request{Key: make([]byte, 0, 128)}, readers.Add(1)<<40
		var draft Draft
		return func() {
			serial++
			req.Key = binary.BigEndian.AppendUint64(append(req.Key[:0], "www.example.com"...), serial)
			draft = Draft{Value: answer, Lifetime: time.Duration(60+serial%3600) * time.Second}
			fill := cache.Lookup(req).Fill
			fill.Complete(req, &draft)
			cache.Finish(req)
			fill.Release()
		}
	}
	// By then the ghost lists have grown to their full size.
	for miss := reader(); cache.counters.evictions[EvictedForRoom].Value() < 100_000; {
		miss()
	}
	b.ReportAllocs()
	b.ResetTimer()
	b.RunParallel(func(pb *testing.PB) {
		for miss := reader(); pb.Next(); {
			miss()
		}
	})
}
