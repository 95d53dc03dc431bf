package engine

import (
	"strconv"
	"sync"
	"testing"
)

func TestPreloadIsNoUse(t *testing.T) {
	r := newRig(t)
	r.limit(Limits{Bytes: 1 << 20, Entries: 3, Eviction: LRU})
	for _, key := range []string{"oldest", "middle", ""} {
		r.expect(key, OutcomeMiss)
	}
	hashes := []uint64{r.cache.HashBytes([]byte("oldest")), r.cache.Hash("middle"), r.cache.Hash(""), r.cache.Hash("absent")}
	equal(t, "hash", hashes[0], r.cache.Peek("oldest")[0].Hash())
	equal(t, "allocations", testing.AllocsPerRun(10, func() { r.cache.Preload(hashes) }), 0)
	r.expect("new", OutcomeMiss)
	r.expect("middle", OutcomeHit)
	r.expect("oldest", OutcomeMiss)
}

func TestPreloadWhileEntriesComeAndGo(t *testing.T) {
	r := newRig(t)
	r.limit(Limits{Bytes: 1 << 20, Entries: 300, Eviction: LRU})
	hashes := make([]uint64, 1000)
	for i := range hashes {
		hashes[i] = r.cache.Hash(strconv.Itoa(i))
	}
	var reader sync.WaitGroup
	reader.Go(func() {
		for range 50 {
			r.cache.Preload(hashes)
		}
	})
	for i := range hashes {
		r.expect(strconv.Itoa(i), OutcomeMiss)
	}
	reader.Wait()
	equal(t, "entries", r.cache.Usage().Entries, 300)
}
