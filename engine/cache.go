package engine

import (
	"bytes"
	"cmp"
	"hash/maphash"
	"iter"
	"slices"
	"sync/atomic"
)

// Admission says what becomes of a miss on which every module abstains.
type Admission uint8

// The kinds of admission.
const (
	AdmitAll Admission = iota
	// AdmitInvited suits a protocol whose responses have no lifetime of their own.
	AdmitInvited
)

// Cache is one protocol's part of the engine.
type Cache struct {
	engine   *Engine
	name     string
	store    *store
	chain    atomic.Pointer[chain]
	front    atomic.Pointer[attachment]
	journal  atomic.Pointer[func(Purge) error]
	routes   []*Route // guarded by the engine's lock
	jobs     workQueue[*Job]
	notices  workQueue[departure]
	counters cacheCounters
	// purgesWithoutTier counts the calls of Purge that found no tier to tell.
	purgesWithoutTier atomic.Uint64
	// endedSignals serve every fill that ended with no one waiting.
	endedSignals *signals
}

type attachment struct {
	origin    Origin
	admission Admission
}

func newCache(e *Engine, name string) *Cache {
	c := &Cache{engine: e, name: name, store: newStore(), endedSignals: newSignals().end()}
	c.chain.Store(&chain{})
	c.front.Store(&attachment{})
	c.jobs = workQueue[*Job]{engine: e, capacity: maxQueuedJobs, maxWorkers: maxRunningJobs, handle: c.runJob}
	c.notices = workQueue[departure]{engine: e, capacity: maxQueuedEvictions, maxWorkers: 1, handle: c.deliverEviction}
	c.registerMetrics()
	return c
}

// Name returns the protocol's name.
func (c *Cache) Name() string { return c.name }

// Attach connects the cache to its front end.
func (c *Cache) Attach(origin Origin, admission Admission) {
	c.front.Store(&attachment{origin, admission})
}

// Origin returns the front end, or nil before Attach.
func (c *Cache) Origin() Origin { return c.front.Load().origin }

// Admission returns what Attach was given.
func (c *Cache) Admission() Admission { return c.front.Load().admission }

// Hash returns the Request.Hash of a key.
func (c *Cache) Hash(key string) uint64 { return maphash.String(c.store.seed, key) }

// Usage is how full a cache is.
type Usage struct {
	Entries int
	Bytes   int64
	Limits  Limits
}

// Usage returns how full the cache is.
func (c *Cache) Usage() Usage { return c.store.order.usage() }

// Victim returns the entry that would leave first to make room for a payload of
// size bytes, or nil if none would have to.
func (c *Cache) Victim(size int64) *Entry { return c.store.order.nextVictim(size + entryOverhead) }

// Peek returns the key's variants, fresh or stale, without counting as a use.
func (c *Cache) Peek(key string) []*Entry {
	return c.store.variants(c.Hash(key), key, c.engine.clock.Now())
}

// Splits returns the entries that hooks have split from the key, which Peek omits.
func (c *Cache) Splits(key string) []*Entry {
	now := c.engine.clock.Now()
	filed := c.store.tags.collect(nil, c.Hash(key), func(e *Entry) bool { return string(e.Key()) == key && now < e.drops && !e.isPart() })
	return slices.DeleteFunc(filed, c.store.lacks)
}

// Tagged returns the entries that carry the tag.
func (c *Cache) Tagged(tag string) []*Entry {
	return slices.DeleteFunc(c.store.tagged(tag), c.store.lacks)
}

// Entries visits every entry, fresh or stale, with no lock held. One that comes
// or goes meanwhile may or may not be seen.
func (c *Cache) Entries() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		var batch []*Entry
		for i := range c.store.shards {
			shard, now := &c.store.shards[i], c.engine.clock.Now()
			shard.mu.Lock()
			batch = shard.collect(batch[:0], func(e *Entry) bool { return now < e.drops })
			shard.mu.Unlock()
			for _, entry := range batch {
				if !yield(entry) {
					return
				}
			}
		}
	}
}

// LastRefusal says why the key was last kept out of the cache, and when, if
// that is still remembered.
func (c *Cache) LastRefusal(key string) (Refusal, Instant, bool) {
	hash := c.Hash(key)
	return c.store.shard(hash).lastRefusal(hash)
}

// sweep removes the entries whose time is up.
func (c *Cache) sweep() {
	for more := true; more; {
		var gone []departure
		gone, more = c.store.reap(c.engine.clock.Now())
		if len(c.chain.Load().evict) > 0 { // the order of shards differs from run to run
			slices.SortFunc(gone, func(a, b departure) int {
				return cmp.Or(cmp.Compare(a.entry.drops, b.entry.drops), bytes.Compare(a.entry.FullKey(), b.entry.FullKey()))
			})
		}
		c.departed(gone)
	}
}

// departure is an entry that has left the store or, if it stays, has expired.
type departure struct {
	entry  *Entry
	reason EvictReason
	stays  bool
}

// maxQueuedEvictions bounds the evictions waiting for hooks; more are dropped and counted.
const maxQueuedEvictions = 8192

// departed does, with no lock held, what follows from entries leaving.
func (c *Cache) departed(gone []departure) { c.departedOn(0, gone) }

// departedOn is departed for a reader, which counts on its own stripe.
func (c *Cache) departedOn(stripe int, gone []departure) {
	for _, d := range gone {
		if job := d.entry.prefetch.Swap(nil); job != nil {
			job.report(PrefetchWasted)
		}
		if d.stays {
			continue
		}
		c.counters.evictions[d.reason].addOn(stripe, 1)
		if len(c.chain.Load().evict) > 0 && !d.entry.isPart() && !c.notices.push(d) {
			c.counters.lostEvictions.Add(1)
		}
	}
}

func (c *Cache) deliverEviction(d departure) {
	for _, h := range c.chain.Load().evict {
		h.call(d.entry, d.reason)
	}
}
