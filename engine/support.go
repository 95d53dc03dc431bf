package engine

import "hash/maphash"

// A front end may keep entries that only support its own fetches, such as a
// resolver's delegations. They are bounded, saved, purged and prefetched like any
// other. No request is made for them: they are not client traffic, and of the
// hooks only Demand and Evict see them.

// Consult returns the fresh supporting entry of a key, or nil. With demand, that
// counts as a client's use of it.
func (c *Cache) Consult(key []byte, demand bool) *Entry {
	now, hash := c.engine.clock.Now(), maphash.Bytes(c.store.seed, key)
	for e := c.store.shard(hash).bucket(hash).Load(); e != nil; e = e.next.Load() {
		if e.hash == hash && now < e.expires && string(e.FullKey()) == string(key) {
			if c.store.touch(e); demand {
				c.wanted(e, now)
			}
			return e
		}
	}
	return nil
}

// Keep stores a supporting entry. With demand, a client has caused that.
func (c *Cache) Keep(key string, draft *Draft, demand bool) {
	now := c.engine.clock.Now()
	entry := newEntry(key, 0, c.Hash(key), draft, now)
	var buffer [4]departure
	gone, refused := c.store.insert(buffer[:0], entry, nil, now)
	if c.departed(gone); refused == "" && demand {
		c.wanted(entry, now)
	}
}

func (c *Cache) wanted(entry *Entry, now Instant) {
	c.used(&Request{lookupState: lookupState{cache: c, chain: c.chain.Load(), now: now}}, entry)
}

// RepeatSupport is Origin.Repeat for a supporting entry. fetch is to Keep it anew,
// and is not called if the job is needless.
func (c *Cache) RepeatSupport(job *Job, fetch func() error) error {
	key := []byte(job.Recipe.Key)
	before := c.Consult(key, false)
	if job.needless(before, c.engine.clock.Now()) {
		return nil
	}
	if job.led = true; before != nil {
		job.usefulFrom = before.expires
	}
	err := fetch()
	c.counters.fetches.Add(1)
	c.counters.prefetches.Add(1)
	if after := c.Consult(key, false); after != nil && after != before {
		restIfFutile(after, before, c.engine.clock.Now())
		c.watchPrefetch(after, job)
	} else {
		job.report(PrefetchFailed)
	}
	return err
}

// Purges grows with every purge, so that a front end can tell when to drop what it keeps outside the cache.
func (c *Cache) Purges() uint64 { return c.store.purges.count.Load() + c.store.broadPurges.Load() }
