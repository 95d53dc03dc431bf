package engine

import (
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
)

// PurgeKind says what the text of a Purge is.
type PurgeKind uint8

// The kinds of purge. Their values are saved and sent to other nodes.
const (
	PurgeAll PurgeKind = iota
	// PurgeKey takes every variant of a key.
	PurgeKey
	PurgeTag
	// PurgePattern takes the keys that the origin's Matcher chooses.
	PurgePattern
	// PurgeDigests takes the keys and tags that its text hides: see Purge.Anonymous.
	PurgeDigests
)

// PurgeCause says who wants a purge.
type PurgeCause uint8

// The causes of a purge.
const (
	// ByOperator is an explicit purge, made durable before it is acknowledged.
	ByOperator PurgeCause = iota
	// ByWrite follows from a request that changed the origin.
	ByWrite
	// ByPeer was made on another node.
	ByPeer
)

// Purge names entries to remove. It also voids the fetches under way for them.
type Purge struct {
	Kind PurgeKind
	Text string
	// Soft makes the entries expire now, but keeps them for their stale period.
	Soft  bool
	Cause PurgeCause
}

// Purge carries out a purge and returns how many entries it found. An error
// from a hook means that the purge happened here, but may not last or spread.
func (c *Cache) Purge(purge Purge) (int, error) {
	found, err := c.Invalidate(purge)
	if err != nil {
		return 0, err
	}
	for _, h := range c.chain.Load().purge {
		err = errors.Join(err, h.call(purge))
	}
	found, inTier := c.purgeTier(purge, found)
	return found, errors.Join(err, inTier, c.record(purge))
}

// Invalidate is Purge for entries that are never saved or shared: it tells no
// one. Only a pattern can fail.
func (c *Cache) Invalidate(purge Purge) (int, error) {
	switch purge.Kind {
	case PurgeKey, PurgeTag:
		found, gone := c.store.purgeNamed(purge, c.engine.clock.Now())
		c.departed(gone)
		return found, nil
	case PurgeAll:
		return c.purgeWhere(func([]byte, []string) bool { return true }, purge.Soft), nil
	case PurgeDigests:
		return c.purgeWhere(DigestMatcher(purge.Text), purge.Soft), nil
	case PurgePattern:
		if origin := c.Origin(); origin != nil {
			match, err := origin.Matcher(purge.Text)
			if err != nil {
				return 0, err
			}
			return c.purgeWhere(func(key []byte, _ []string) bool { return match(key) }, purge.Soft), nil
		}
	}
	return 0, fmt.Errorf("the %s cache cannot carry out a purge of kind %d", c.name, purge.Kind)
}

// SetJournal has every later Purge recorded before it returns; nil ends that.
func (c *Cache) SetJournal(record func(Purge) error) { c.journal.Store(&record) }

func (c *Cache) record(purge Purge) error {
	if record := c.journal.Load(); record != nil && *record != nil {
		return (*record)(purge)
	}
	return nil
}

func (c *Cache) purgeWhere(match func(key []byte, tags []string) bool, soft bool) (found int) {
	s := c.store
	s.broadPurges.Add(1)
	for i := range s.shards {
		shard := &s.shards[i]
		shard.mu.Lock()
		for _, newest := range shard.fills {
			for f := newest; f != nil; f = f.older {
				f.voided = f.voided || match(f.plainKey(), f.more().tags)
			}
		}
		chosen := shard.collect(nil, func(e *Entry) bool { return match(e.Key(), e.Tags()) })
		shard.mu.Unlock()
		count, gone := s.purge(chosen, soft, c.engine.clock.Now())
		found += count
		c.departed(gone)
	}
	return found
}

func (s *store) purgeNamed(purge Purge, now Instant) (int, []departure) {
	if purge.Kind == PurgeTag {
		s.purges.add(s.tagHash(purge.Text))
		return s.purge(s.tagged(purge.Text), purge.Soft, now)
	}
	hash := maphash.String(s.seed, purge.Text)
	s.purges.add(hash)
	chosen := s.tags.collect(s.variants(hash, purge.Text, now), hash, func(e *Entry) bool { return string(e.Key()) == purge.Text })
	return s.purge(chosen, purge.Soft, now)
}

// purge removes or expires those of the entries that are still stored.
func (s *store) purge(entries []*Entry, soft bool, now Instant) (found int, gone []departure) {
	for _, e := range entries {
		shard := s.shard(e.hash)
		shard.mu.Lock()
		if !e.linked {
			e = shard.twin(e)
		}
		if e != nil && now < e.drops && !e.isPart() {
			found++
		}
		switch {
		case e == nil:
		case !soft || e.drops == e.expires:
			gone = s.remove(gone, shard, e, EvictedPurged)
		case now < e.expires:
			gone = append(gone, departure{entry: e, reason: EvictedForRoom, stays: s.expireNow(shard, e, now)})
		}
		shard.mu.Unlock()
	}
	return found, gone
}

// expireNow puts an expired twin in the place of e, unless e is just being evicted. The shard's lock is held.
func (s *store) expireNow(shard *shard, e *Entry, now Instant) (stays bool) {
	twin := &Entry{
		hash: e.hash, data: e.data, keyLen: e.keyLen, extras: e.extras, varies: e.varies, once: e.once, neverStale: e.neverStale, local: e.local,
		born: e.born, expires: now, drops: now.Add(e.drops.Sub(e.expires)),
	}
	twin.tiered.Store(e.tiered.Load())
	if !s.order.replace(e, twin) {
		s.unlink(shard, e)
		return false
	}
	s.index(twin) // first, so that another purge of a tag finds one of the two
	s.unlink(shard, e)
	s.link(shard, twin)
	return true
}

// twin returns what expireNow has put in the place of e, or nil. The lock is held.
func (s *shard) twin(e *Entry) *Entry {
	for _, sibling := range s.siblings(nil, e.hash, e.FullKey()) {
		if sibling.born == e.born && sibling.extras == e.extras {
			return sibling
		}
	}
	return nil
}

func (f *Fill) plainKey() []byte { return f.key[:len(f.key)-f.more().splitLen] }

// voided reports whether a purge since the fill began has named its key, any of
// the tags, or a tag of the entry that it renews. The shard's lock is held.
func (s *store) voided(f *Fill, tags []string) bool {
	if f.voided || s.purges.count.Load() == f.purges {
		return f.voided
	}
	purged := func(tag string) bool { return s.purges.since(s.tagHash(tag), f.purges) }
	return s.purges.since(maphash.Bytes(s.seed, f.plainKey()), f.purges) ||
		slices.ContainsFunc(tags, purged) || slices.ContainsFunc(f.more().previousTags, purged)
}

// PurgedBefore reports whether the response, now known to have these tags, may
// have been purged before req joined the fill. If so, req must Retry, and the
// fill takes no more requests.
func (f *Fill) PurgedBefore(req *Request, tags []string) bool {
	if req.purges == f.purges {
		return false
	}
	shard := f.cache.store.shard(f.hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	f.voided = f.cache.store.voided(f, tags)
	return f.voided
}
