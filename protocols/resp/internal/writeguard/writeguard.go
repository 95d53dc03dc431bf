// Package writeguard ends the entries of keys that are written through the proxy.
package writeguard

import (
	"hash/maphash"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
)

const (
	guardShards = 256
	// MaxKeys bounds the keys of one write or transaction. One with more
	// counts as a write to every key.
	MaxKeys = 4096
)

// Claim is the keys that a write under way may change.
type Claim struct {
	Keys []string
	All  bool
}

// Guard keeps reads of a key away from the cache from when a write to it is
// sent until just before its reply is relayed, and drops the key's entries then.
// Entries are tagged with their keys' names alone, as Redis's notices are.
type Guard struct {
	cache *engine.Cache
	seed  maphash.Seed
	all   atomic.Int64
	// keys spares readers the hashing while no key at all is claimed.
	keys   atomic.Int64
	shards [guardShards]guardShard
}

type guardShard struct {
	// total spares readers the lock when nothing is claimed.
	total  atomic.Int64
	mu     sync.Mutex
	claims map[uint64]int
	_      [40]byte
}

// New returns a guard of the cache.
func New(cache *engine.Cache) *Guard {
	return &Guard{cache: cache, seed: maphash.MakeSeed()}
}

// Drop ends the entries that have read a key, and voids their fills.
func (g *Guard) Drop(key string) {
	_, _ = g.cache.Invalidate(engine.Purge{Kind: engine.PurgeTag, Text: key, Cause: engine.ByWrite}) // only a pattern can fail
}

// DropAll is Drop for every key.
func (g *Guard) DropAll() {
	_, _ = g.cache.Invalidate(engine.Purge{Kind: engine.PurgeAll, Cause: engine.ByWrite})
}

// Begin claims keys for a write that is about to be sent.
func (g *Guard) Begin(c Claim) { g.count(c, 1) }

// End drops the keys of a claim and ends it. That also voids the fills that began before the write.
func (g *Guard) End(c *Claim) {
	if c.All {
		g.DropAll()
	}
	for _, key := range c.Keys {
		g.Drop(key)
	}
	g.Cancel(c)
}

// Cancel ends a claim whose write has not run.
func (g *Guard) Cancel(c *Claim) {
	g.count(*c, -1)
	*c = Claim{}
}

// Merge moves a claim that has begun into another.
func (g *Guard) Merge(into, from *Claim) {
	if !into.All && (from.All || len(into.Keys)+len(from.Keys) > MaxKeys) {
		g.Begin(Claim{All: true})
		g.count(*into, -1)
		*into = Claim{All: true}
	}
	if into.All {
		g.count(*from, -1)
	} else {
		into.Keys = append(into.Keys, from.Keys...)
	}
	*from = Claim{}
}

func (g *Guard) count(c Claim, delta int) {
	if c.All {
		g.all.Add(int64(delta))
	}
	if len(c.Keys) > 0 {
		g.keys.Add(int64(delta * len(c.Keys)))
	}
	for _, key := range c.Keys {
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

// ClaimedAll reports whether a write that may change any key is under way.
func (g *Guard) ClaimedAll() bool { return g.all.Load() > 0 }

// Claimed reports whether a write to any of the keys is under way.
func (g *Guard) Claimed(keys [][]byte) bool { return g.keys.Load() > 0 && g.search(keys) }

func (g *Guard) search(keys [][]byte) bool {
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
