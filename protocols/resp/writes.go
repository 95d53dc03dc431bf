package resp

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
)

const (
	guardShards = 256
	// maxClaimedKeys bounds the keys of one write or transaction. One with more
	// counts as a write to every key.
	maxClaimedKeys = 4096
)

// claim is the keys that a write under way may change.
type claim struct {
	keys []string
	all  bool
}

// writeGuard keeps reads of a key away from the cache from when a write to it is
// sent until just before its reply is relayed, and drops the key's entries then.
// Entries are tagged with their keys' names alone, as Redis's notices are.
type writeGuard struct {
	cache  *engine.Cache
	seed   maphash.Seed
	all    atomic.Int64
	shards [guardShards]guardShard
}

type guardShard struct {
	// total spares readers the lock when nothing is claimed.
	total  atomic.Int64
	mu     sync.Mutex
	claims map[uint64]int
	_      [40]byte
}

func newWriteGuard(cache *engine.Cache) *writeGuard {
	return &writeGuard{cache: cache, seed: maphash.MakeSeed()}
}

func (g *writeGuard) drop(key string) {
	_, _ = g.cache.Invalidate(engine.Purge{Kind: engine.PurgeTag, Text: key, Cause: engine.ByWrite}) // only a pattern can fail
}

func (g *writeGuard) dropAll() {
	_, _ = g.cache.Invalidate(engine.Purge{Kind: engine.PurgeAll, Cause: engine.ByWrite})
}

func (g *writeGuard) begin(c claim) { g.count(c, 1) }

// end also voids the fills that began before the write.
func (g *writeGuard) end(c *claim) {
	if c.all {
		g.dropAll()
	}
	for _, key := range c.keys {
		g.drop(key)
	}
	g.cancel(c)
}

// cancel ends a claim whose write has not run.
func (g *writeGuard) cancel(c *claim) {
	g.count(*c, -1)
	*c = claim{}
}

// merge moves a claim that has begun into another.
func (g *writeGuard) merge(into, from *claim) {
	if !into.all && (from.all || len(into.keys)+len(from.keys) > maxClaimedKeys) {
		g.begin(claim{all: true})
		g.count(*into, -1)
		*into = claim{all: true}
	}
	if into.all {
		g.count(*from, -1)
	} else {
		into.keys = append(into.keys, from.keys...)
	}
	*from = claim{}
}

func (g *writeGuard) count(c claim, delta int) {
	if c.all {
		g.all.Add(int64(delta))
	}
	for _, key := range c.keys {
		hash := maphash.String(g.seed, key)
		shard := &g.shards[hash%guardShards]
		shard.mu.Lock()
		if shard.claims == nil {
			shard.claims = map[uint64]int{}
		}
		if shard.claims[hash] += delta; shard.claims[hash] == 0 {
			delete(shard.claims, hash)
		}
		shard.total.Add(int64(delta))
		shard.mu.Unlock()
	}
}

// claimed reports whether a write to any of the keys is under way.
func (g *writeGuard) claimed(keys [][]byte) bool {
	for _, key := range keys {
		hash := maphash.Bytes(g.seed, key)
		if shard := &g.shards[hash%guardShards]; shard.total.Load() > 0 {
			shard.mu.Lock()
			claims := shard.claims[hash]
			shard.mu.Unlock()
			if claims > 0 {
				return true
			}
		}
	}
	return false
}
