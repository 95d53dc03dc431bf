package engine

import (
	"context"
	"errors"
)

// Tier is a larger, slower store behind a cache's memory, such as a disk. Only the
// methods with a context, and Purge, may wait.
type Tier interface {
	// Read looks for an entry that has not been purged.
	Read(ctx context.Context, query TierQuery) TierRead
	// Write replaces what the tier holds for the entry's key and variant. It is called
	// under a lock of the store, and no purge has yet named the entry.
	Write(entry *Entry) bool
	// Touch notes a use of the entry's key and variant, and reports whether the tier has them.
	Touch(entry *Entry) bool
	// Remove takes away the entry's key and variant.
	Remove(entry *Entry)
	// Purge covers all that was written before it, and reports whether it is known to have taken something.
	Purge(purge Purge) (found bool, err error)
	// Throttle waits, for a bounded time, until Write has room.
	Throttle(ctx context.Context)
	// Capacity returns the size of the tier and of its largest entry. Both are 0 while it is out of use.
	Capacity() (size, largest int64)
}

// TierQuery asks a tier for an entry.
type TierQuery struct {
	// Key is as Entry.FullKey.
	Key []byte
	// Variant returns the request's values for a Draft.Vary. If it is nil, any variant will do.
	Variant func(vary string) []byte
	// MayWait is false on a reader's goroutine.
	MayWait bool
}

// TierRead is a tier's answer.
type TierRead struct {
	// Entry is nil if there is none, or MustWait is set.
	Entry    *Packed
	MustWait bool
	// Hot moves the entry up to memory.
	Hot bool
	// Release, if set, lets the tier reuse the entry's body.
	Release func()
}

// The values of Entry.tiered. Any other is the second in which the tier last heard of a use.
const (
	memoryOnly = iota
	tierUntouched
)

// touchInterval is how many seconds pass before the tier hears of an entry's use again.
const touchInterval = 10

// Tier returns the cache's tier, or nil.
func (c *Cache) Tier() Tier { return c.chain.Load().tier }

// PurgesWithoutTier grows with every Purge that no tier hears of. A module that is unloaded ceases
// to be the tier some time before it is closed, and learns from this whether it has missed any.
func (c *Cache) PurgesWithoutTier() uint64 { return c.purgesWithoutTier.Load() }

// Tiered reports whether the entry has earned a place in the tier.
func (e *Entry) Tiered() bool { return e.tiered.Load() != memoryOnly }

// FromTier reports whether what the lookup found had to be read from the tier. If so, its body
// may be used again after Release: a response or finish hook that keeps it must copy it.
func (r *Request) FromTier() bool { return r.loaded != nil && r.found == r.loaded }

// Release tells the tier that the body of the hit has been sent, and is not used
// any more. It is optional, and follows Finish.
func (r *Request) Release() {
	if release := r.release; release != nil {
		r.release = nil
		release()
	}
}

// PeekTier returns the tier's entry for a key, or the variant written last, or nil. It may wait.
func (c *Cache) PeekTier(ctx context.Context, key string) *Entry {
	if tier := c.Tier(); tier != nil {
		if p := tier.Read(ctx, TierQuery{Key: []byte(key), MayWait: true}).Entry; p != nil {
			return newEntry(p.Key, p.splitLen, c.Hash(p.Key), &p.Draft, c.engine.clock.Now())
		}
	}
	return nil
}

func (r *Request) readsTier() bool {
	return r.found == nil && r.chain.tier != nil && r.Access != Observe
}

// missInMemory asks the tier before any module is asked to admit the request, so
// that none can hide what the tier has.
func (c *Cache) missInMemory(req *Request) Result {
	if mustWait := c.load(c.engine.background, req, false); !mustWait {
		return c.afterLoad(req)
	}
	req.waits = append(req.waits, func(ctx context.Context, req *Request) { c.load(ctx, req, true) })
	req.step = (*Cache).afterLoad
	return Result{Status: Paused}
}

func (c *Cache) afterLoad(req *Request) Result {
	if req.found = req.loaded; !req.canUseFound() {
		return c.miss(req, true)
	}
	if len(req.chain.demand) == 0 || len(req.found.Body()) == 0 {
		return c.hit(req)
	}
	// Demand hooks keep entries for a while. With their bodies, those from the tier could take many times the cache's size.
	req.found.demanded.Store(req.now.second())
	result := c.hit(req)
	if result.Status == Hit {
		c.used(req, result.Entry.withoutBody())
	}
	return result
}

// withoutBody returns a twin that is in no store. The entry has extras.
func (e *Entry) withoutBody() *Entry {
	extras := *e.extras
	extras.body = nil
	twin := &Entry{
		hash: e.hash, data: e.data, keyLen: e.keyLen, extras: &extras, varies: e.varies, once: e.once, neverStale: e.neverStale,
		born: e.born, expires: e.expires, drops: e.drops,
	}
	twin.tiered.Store(e.tiered.Load())
	return twin
}

// reload is for a request that has waited, and so is off its reader. What it read
// before may have been purged since.
func (c *Cache) reload(req *Request) {
	req.loaded, req.release = nil, nil
	if req.found, _ = c.store.shard(req.hash).find(req); req.readsTier() {
		c.load(c.engine.background, req, true)
		req.found = req.loaded
	}
}

// load leaves the tier's entry on the request, if it has one.
func (c *Cache) load(ctx context.Context, req *Request, mayWait bool) (mustWait bool) {
	// A purge during the read voids this as it would a fetch.
	guard := newGuard(req)
	shard := c.store.shard(req.hash)
	shard.mu.Lock()
	shard.openFill(guard, false)
	shard.mu.Unlock()
	defer shard.closeFill(guard)
	read := req.chain.tier.Read(ctx, TierQuery{Key: req.key, Variant: req.variantFor, MayWait: mayWait})
	if read.Entry == nil {
		return read.MustWait
	}
	if mayWait {
		req.now = c.engine.clock.Now()
	}
	entry := newEntry(guard.key, len(req.splits), req.hash, &read.Entry.Draft, req.now)
	entry.tiered.Store(req.now.second())
	if entry.drops <= req.now || !entry.Matches(req) {
		return false
	}
	// One that must be renewed moves up too, so that those who wait for it share one fetch.
	req.found = entry
	moveUp := read.Hot || req.now >= entry.expires || !req.canUseFound()
	gone, current := c.store.adopt(entry, guard, req, moveUp)
	c.departed(gone)
	if current {
		req.loaded = entry
	}
	// Hit hooks may keep the entry.
	if current && !moveUp && len(req.chain.hit) == 0 {
		req.release = read.Release
	}
	return false
}

// adopt reports whether an entry from the tier still stands, and stores it if it is to move up.
func (s *store) adopt(e *Entry, guard *Fill, req *Request, moveUp bool) (gone []departure, current bool) {
	if moveUp = moveUp && e.cost() <= s.largest.Load(); moveUp {
		gone = s.expireForRoom(nil, e, req.now)
	}
	shard := s.shard(e.hash)
	shard.mu.Lock()
	switch newer, _ := shard.find(req); {
	case newer != nil:
	case !moveUp:
		current = s.outdated(guard, e) == ""
	case s.indexIfCurrent(guard, e) == "":
		return s.place(gone, shard, e), true
	}
	shard.mu.Unlock()
	return gone, current
}

// earnsTier asks the modules whether an entry that is only in memory may be written.
func (r *Request) earnsTier(entry *Entry) bool {
	for _, h := range r.chain.persist {
		if !h.call(r, entry) {
			return false
		}
	}
	return true
}

// markTiered reports whether the fill's entry has a place in the tier. One that replaces what the
// tier has keeps that place.
func (f *Fill) markTiered(req *Request, entry *Entry) bool {
	if !f.askedTier {
		f.askedTier = true
		f.earnedTier = f.previous != nil && f.previous.Tiered() || f.chain.tier.Touch(entry) || req.earnsTier(entry)
	}
	if f.earnedTier {
		entry.tiered.Store(tierUntouched)
	}
	return f.earnedTier
}

// writeThrough gives the tier a fetched entry, and reports whether it took it.
func (f *Fill) writeThrough(req *Request, entry *Entry) bool {
	s, tier := f.cache.store, f.chain.tier
	if entry.local {
		tier.Remove(entry)
		return false
	}
	if !f.markTiered(req, entry) {
		return false
	}
	shard := s.shard(f.hash)
	s.purges.mu.Lock() // a purge of a tag would not wait for the shard
	defer s.purges.mu.Unlock()
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if s.outdated(f, entry) != "" {
		return false
	}
	f.supersedeOlder(entry)
	return tier.Write(entry)
}

// keepInTier follows a hit. The tier hears that the entry is still wanted, and is
// given it if it has lost it or the entry has only now earned its place.
func (c *Cache) keepInTier(req *Request, entry *Entry) {
	last, second := entry.tiered.Load(), max(req.now.second(), tierUntouched+1)
	switch {
	case entry.local, last > tierUntouched && second < last+touchInterval:
	case last == memoryOnly && !req.earnsTier(entry):
	case entry.tiered.CompareAndSwap(last, second) && !req.chain.tier.Touch(entry):
		shard := c.store.shard(entry.hash)
		shard.mu.Lock()
		defer shard.mu.Unlock()
		if entry.linked {
			req.chain.tier.Write(entry)
		}
	}
}

// Discard removes an entry that the origin has superseded, from memory and from the tier.
func (c *Cache) Discard(entry *Entry) { c.departed(c.discard(nil, entry)) }

func (c *Cache) discard(gone []departure, entry *Entry) []departure {
	if tier := c.Tier(); tier != nil && entry != nil && !c.store.replaced(entry) {
		tier.Remove(entry)
	}
	return c.store.discard(gone, entry)
}

// replaced reports whether a later response has taken the entry's place in memory.
func (s *store) replaced(e *Entry) bool {
	shard := s.shard(e.hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	for _, sibling := range shard.siblings(nil, e.hash, e.FullKey()) {
		if sibling.born > e.born && sibling.Tiered() && sibling.variantID() == e.variantID() {
			return true
		}
	}
	return false
}

// purgeTier follows a purge of memory, after which nothing that it names can be
// written. Memory is then purged again, of what was read up meanwhile.
func (c *Cache) purgeTier(purge Purge, found int) (int, error) {
	tier := c.Tier()
	if tier == nil {
		c.purgesWithoutTier.Add(1)
		return found, nil
	}
	took, err := tier.Purge(purge)
	if took {
		found = max(found, 1)
	}
	_, again := c.Invalidate(purge)
	return found, errors.Join(err, again)
}
