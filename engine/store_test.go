package engine

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"
)

// checkInvariants compares the store's structures with each other. Nothing else may be running.
func checkInvariants(t testing.TB, s *store) {
	t.Helper()
	indexed := map[*Entry]bool{}
	for i := range s.shards {
		entries := s.shards[i].collect(nil, func(*Entry) bool { return true })
		slots := s.shards[i].expiry.slots
		equal(t, "on the heap", len(slots), len(entries))
		for _, e := range entries {
			indexed[e] = e.linked
		}
		for j, slot := range slots {
			if int(slot.entry.heapIndex) != j || slots[max(j-1, 0)/heapArity].at > slot.at || int64(slot.at) < s.due[i].Load() {
				t.Fatalf("heap %d is broken at %d", i, j)
			}
		}
	}
	for id, q := range map[queueID]queue{smallQueue: s.order.small, mainQueue: s.order.main} {
		var counted queue
		for e := q.oldest; e != nil; e = e.newer {
			if !indexed[e] || e.queue != id || e.older != counted.newest {
				t.Fatalf("%s is misplaced in queue %d", e.Key(), id)
			}
			counted = queue{q.oldest, e, counted.entries + 1, counted.bytes + e.cost()}
		}
		equal(t, "queue", q, counted)
	}
	equal(t, "queued", s.order.entries(), len(indexed))
	equal(t, "over the limit", s.order.overfull(0, 0), false)
	for i := range s.tags {
		for hash := range s.tags[i].sets {
			if left := s.tags.collect(nil, hash, func(e *Entry) bool { return !indexed[e] }); len(left) > 0 {
				t.Fatalf("%s has left, but is still tagged", left[0].Key())
			}
		}
	}
}

func TestRandomConcurrentUseKeepsTheStoreConsistent(t *testing.T) {
	r := newRig(t)
	r.limit(Limits{Bytes: 64 << 10})
	var workers sync.WaitGroup
	for seed := range uint64(4) {
		workers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 1))
			for range 10000 {
				randomStep(t, r, random)
			}
		})
	}
	workers.Wait()
	checkInvariants(t, r.cache.store)
	r.clock.Advance(time.Hour)
	equal(t, "bytes after all has expired", r.cache.Usage().Bytes, 0)
	checkInvariants(t, r.cache.store)
}

// No lock is common to storing an entry and purging its tag, so the two may meet in any order.
func TestAPurgeThatRacesWithAFetchLeavesNothing(t *testing.T) {
	r := newRig(t)
	for round := range 3000 {
		req := &Request{Key: []byte("key")}
		purge := []Purge{{Kind: PurgeTag, Text: "tag"}, {Kind: PurgeKey, Text: "key"}, {Kind: PurgeAll}}[round%3]
		fill := r.open(req)
		var both sync.WaitGroup
		both.Go(func() { fill.Complete(req, &Draft{Tags: []string{"other", "tag"}, Lifetime: time.Hour}) })
		both.Go(func() { _, _ = r.cache.Purge(purge) })
		both.Wait()
		equal(t, "entries", r.cache.Usage().Entries, 0)
	}
	checkInvariants(t, r.cache.store)
}

func TestAnEntryOnItsWayOutLeavesOnce(t *testing.T) {
	for name, overtake := range map[string]func(*rig){
		"purged":      func(r *rig) { _, _ = r.cache.Purge(Purge{Kind: PurgeTag, Text: "news"}) },
		"soft purged": func(r *rig) { _, _ = r.cache.Purge(Purge{Kind: PurgeTag, Text: "news", Soft: true}) },
		"expired":     func(r *rig) { r.clock.Advance(24 * time.Hour) },
		"replaced":    func(r *rig) { r.cache.Keep("news/1", &Draft{Lifetime: time.Hour}, false) },
	} {
		r := newRig(t)
		r.answer = taggedAnswer
		r.get("news/1")
		left, s := 0, r.cache.store
		r.hook("watcher", Hooks{Evict: func(*Entry, EvictReason) { left++ }})
		victims := s.order.setLimits(Limits{})
		s.order.setLimits(Limits{Bytes: DefaultSize})
		overtake(r)
		r.cache.departed(s.evict(nil, victims))
		r.clock.Advance(time.Millisecond)
		equal(t, name, left, 1)
		checkInvariants(t, s)
	}
}

func TestWhatHasExpiredMakesRoomFirst(t *testing.T) {
	r := newRig(t)
	r.limit(Limits{Bytes: 1 << 20, Entries: 200})
	for i := range 200 {
		r.cache.Keep(fmt.Sprint(i), &Draft{Lifetime: []time.Duration{time.Hour, sweepInterval / 4}[i%2]}, false)
	}
	r.clock.Advance(sweepInterval / 2)
	for i := range 100 {
		r.get(fmt.Sprint("new", i))
	}
	equal(t, "expired", r.metric("evictions.expired"), 100)
	equal(t, "evicted", r.metric("evictions.size"), 0)
}

func randomStep(t *testing.T, r *rig, random *rand.Rand) {
	key, tag := fmt.Sprint(random.IntN(300)), fmt.Sprint(random.IntN(20))
	switch random.IntN(60) {
	case 0:
		_, _ = r.cache.Purge(Purge{Kind: PurgeKey, Text: key, Soft: random.IntN(2) == 0})
	case 1:
		_, _ = r.cache.Purge(Purge{Kind: PurgeTag + PurgeKind(random.IntN(2)), Text: tag, Soft: random.IntN(2) == 0})
	case 2:
		r.limit(Limits{Bytes: 16<<10 + random.Int64N(64<<10), Eviction: Eviction(random.IntN(2))})
	case 3:
		r.clock.Advance(time.Second)
	}
	req := &Request{Key: []byte(key), Detail: language(tag[:1])}
	switch result := r.cache.Lookup(req); {
	case result.Status == Hit && string(result.Entry.Value()) != key:
		t.Errorf("%s was answered with %s", key, result.Entry.Value())
	case result.Status == Lead && random.IntN(20) == 0:
		result.Fill.Uncacheable(req, "private")
	case result.Status == Lead:
		runtime.Gosched()
		result.Fill.Complete(req, &Draft{
			Value: []byte(key), Body: make([]byte, random.IntN(500)), Tags: []string{tag}, Vary: []string{"", "language"}[random.IntN(2)],
			Lifetime: time.Duration(random.IntN(20)) * time.Second, Stale: time.Duration(random.IntN(3)) * time.Second,
		})
		result.Fill.Release()
	case result.Status == Join:
		if entry := result.Fill.entryIfDone(); result.Fill.Key() != key || entry != nil && string(entry.Value()) != key {
			t.Errorf("%s joined the fill of %s", key, result.Fill.Key())
		}
	}
	r.cache.Finish(req)
}

func TestLRUIsExact(t *testing.T) {
	const capacity = 50
	r := newRig(t)
	r.limit(Limits{Bytes: 1 << 20, Entries: capacity, Eviction: LRU})
	random := rand.New(rand.NewPCG(1, 2))
	var model []string // oldest first
	for range 5000 {
		key, want := fmt.Sprint(random.IntN(120)), OutcomeMiss
		if i := slices.Index(model, key); i >= 0 {
			model, want = slices.Delete(model, i, i+1), OutcomeHit
		}
		model = append(model, key)
		model = model[max(len(model)-capacity, 0):]
		r.expect(key, want)
	}
}

func TestAScanDoesNotPushOutWhatIsInUse(t *testing.T) {
	r := newRig(t)
	r.limit(Limits{Bytes: 1 << 20, Entries: 100})
	for i := range 100 {
		r.get(fmt.Sprint("hot", i%50))
	}
	for i := range 1000 {
		r.get(fmt.Sprint("scan", i))
	}
	for i := range 50 {
		r.expect(fmt.Sprint("hot", i), OutcomeHit)
	}
}

func TestOneProtocolCannotEvictAnother(t *testing.T) {
	e := New(Config{Protocols: []string{"small", "large", "unused"}})
	defer e.Close()
	e.Resize(Sizing{Limits: Limits{Bytes: 900 << 10}, Shares: map[string]float64{"small": 1, "large": 8}})
	put := func(protocol, key string, size int) {
		req := &Request{Key: []byte(key)}
		e.Cache(protocol).Lookup(req).Fill.Complete(req, &Draft{Body: make([]byte, size), Lifetime: time.Hour})
	}
	put("small", "a", 10)
	for i := range 100 {
		put("large", fmt.Sprint(i), 100<<10)
	}
	equal(t, "small", e.Cache("small").Usage().Entries, 1)
	equal(t, "large", e.Cache("large").Usage().Entries, 7)
	equal(t, "unused", e.Cache("unused").Usage().Limits.Bytes, 0)
}

func TestEvictHooksHearTheReasonLater(t *testing.T) {
	r := newRig(t)
	r.limit(Limits{Bytes: 1 << 20, Entries: 2})
	var heard []string
	r.hook("watcher", Hooks{Evict: func(e *Entry, reason EvictReason) { heard = append(heard, string(e.Key())+" "+reason.String()) }})
	for _, key := range []string{"a", "b", "c"} {
		r.get(key)
	}
	_, _ = r.cache.Purge(Purge{Kind: PurgeKey, Text: "b"})
	equal(t, "heard at once", len(heard), 0)
	r.clock.Advance(time.Minute + sweepInterval)
	equal(t, "heard", fmt.Sprint(heard), "[a size b purged c expired]")
}

func TestTheCountedSizeCoversTheMemoryInUse(t *testing.T) {
	if size := reflect.TypeFor[Entry]().Size(); size > 128 {
		t.Fatalf("an entry takes %d bytes, more than entryOverhead allows for", size)
	}
	heap := func() int64 {
		runtime.GC()
		var stats runtime.MemStats
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	for _, tagged := range []bool{false, true} {
		r := newRig(t)
		r.limit(Limits{Bytes: 8 << 20})
		before := heap()
		req := &Request{}
		for i := range 50000 {
			req.Key = fmt.Appendf(req.Key[:0], "host%d.example.com", i)
			draft := Draft{Value: make([]byte, 60), Lifetime: time.Hour}
			if tagged {
				draft.Tags = []string{string(req.Key)}
			}
			r.cache.Lookup(req).Fill.Complete(req, &draft)
		}
		if used, counted := heap()-before, r.cache.Usage().Bytes; used > counted*11/10 {
			t.Errorf("tagged %v: %d bytes are in use, but %d are counted", tagged, used, counted)
		}
	}
}
