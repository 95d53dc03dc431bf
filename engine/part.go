package engine

import (
	"cmp"
	"context"
	"time"
)

// A part is a piece of a body that is too large for one entry. It is stored under
// the key of the entry that describes the whole, so purges take both, but it has
// no lifetime of its own and no hook sees it. Its name must never stand for other bytes.
const (
	partExtra    = "\x00part"
	partLifetime = 365 * 24 * time.Hour
)

func (e *Entry) isPart() bool { return e.extras != nil && e.extras.extra == partExtra }

// partRequest returns a request for a part, on which no hook runs.
func (c *Cache) partRequest(whole *Entry, name string) *Request {
	req := &Request{Key: whole.Key(), splits: append([]byte(nil), whole.FullKey()[len(whole.Key()):]...)}
	req.lookupState = lookupState{cache: c, chain: &chain{tier: c.Tier()}, now: c.engine.clock.Now()}
	req.Usable = func(*Entry, Instant) bool { return true }
	req.Split(partExtra + name)
	req.fixKey()
	return req
}

// Preview returns the entry that a reviewed draft will make, so that its parts can be
// stored before the fill ends.
func (f *Fill) Preview(req *Request, draft *Draft) *Entry {
	entry := f.newEntry(req, draft, f.cache.engine.clock.Now())
	if f.chain.tier != nil && !entry.local {
		f.markTiered(req, entry)
	}
	return entry
}

// Part returns a part of whole, or nil, and whether it had to be read from the tier. It may wait.
func (c *Cache) Part(ctx context.Context, whole *Entry, name string) (body []byte, fromTier bool) {
	req := c.partRequest(whole, name)
	if req.found = c.store.find(req); req.readsTier() {
		c.load(ctx, req, true)
		req.found = cmp.Or(req.loaded, c.store.find(req)) // another reader may have moved it up
	}
	if req.found == nil {
		return nil, false
	}
	c.store.touch(req.found)
	if req.chain.tier != nil && whole.Tiered() {
		c.keepInTier(req, req.found)
	}
	return req.found.Body(), req.FromTier()
}

// StorePart takes over a part of whole. It may wait for the tier to have room.
func (c *Cache) StorePart(ctx context.Context, whole *Entry, name string, body []byte) {
	req := c.partRequest(whole, name)
	draft := Draft{Body: body, Lifetime: partLifetime, Stale: partLifetime, Tags: whole.Tags(), Extra: partExtra}
	part := newEntry(req.key, len(req.splits), req.hash, &draft, req.now)
	if tier := req.chain.tier; tier != nil && whole.Tiered() {
		tier.Throttle(ctx)
		part.tiered.Store(tierUntouched)
		tier.Write(part) // if whole has been purged, nothing leads to it
	}
	gone, _ := c.store.insert(nil, part, nil, req.now)
	c.departed(gone)
}

// find searches under the shard's lock, and so misses nothing.
func (s *store) find(req *Request) *Entry {
	shard := s.shard(req.hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	found, _ := shard.find(req)
	return found
}
