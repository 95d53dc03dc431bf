package engine

import (
	"hash/maphash"
	"slices"
	"sync/atomic"
)

// maxVariants bounds the entries of one key; the oldest makes way.
const maxVariants = 32

// store holds one cache's entries. All is sharded but the eviction order, so that it is
// exact and any entry may use the whole share. Its lock is held only to move a few links.
//
// An entry is stored for as long as it is linked in its shard. One that is evicted leaves
// the order first, and its shard a moment later, since nobody holds two shards' locks.
type store struct {
	shards [shardCount]shard
	// due holds, for each shard, a time before which none of its entries needs attention.
	// It is written under the shard's lock, and raised only when it has passed.
	due [shardCount]atomic.Int64
	// order starts on a cache line, since all before it is a whole number of them.
	order evictionOrder
	_     [cacheLine]byte // every miss writes the order, and every hit reads what follows

	// soonest is no later than any of due, and spares most misses the look at them.
	soonest atomic.Int64

	seed maphash.Seed
	// lru and largest mirror the limits for those who hold no lock.
	lru     atomic.Bool
	largest atomic.Int64
	// broadPurges counts the purges that go through every key.
	broadPurges atomic.Uint64

	_      [cacheLine]byte // a write to Redis is a purge
	purges purgeLog
	tags   tagIndex
}

func newStore() *store {
	s := &store{seed: maphash.MakeSeed()}
	for i := range s.shards {
		s.shards[i].rehash(minBuckets)
		s.due[i].Store(int64(never))
	}
	return s
}

func shardIndex(hash uint64) uint64 { return hash >> (64 - shardBits) }

func (s *store) shard(hash uint64) *shard { return &s.shards[shardIndex(hash)] }

// touch records a hit. Under S3-FIFO a hot entry is only read.
func (s *store) touch(e *Entry) {
	if s.lru.Load() {
		s.order.touch(e)
	} else if uses := e.uses.Load(); uses < maxUses {
		e.uses.Store(uses + 1)
	}
}

// claim searches again under the shard's lock, leaving what it finds on req. If
// that does not answer req, it returns the fill to join or, if open, a new one.
func (s *store) claim(req *Request, open bool) (fill *Fill, opened bool) {
	shard := s.shard(req.hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	var vary string
	if req.found, vary = shard.find(req); req.found == nil {
		req.found = req.loaded
	}
	if req.canUseFound() || req.Access == Observe {
		return nil, false
	}
	if vary == "" {
		req.variant = req.variant[:0]
	}
	shared := !req.Alone && !shard.isUnshared(req.hash, req.now)
	if shared {
		if fill := shard.sharedFill(req); fill != nil && !s.voided(fill, fill.more().tags) {
			fill.joined = true
			return fill, false
		}
	}
	if !open {
		return nil, false
	}
	fill = newFill(req)
	shard.openFill(fill, shared)
	return fill, true
}

// insert stores e, or says why not. It appends the entries that made way to gone.
// fill is nil for an entry that was not fetched.
func (s *store) insert(gone []departure, e *Entry, fill *Fill, now Instant) ([]departure, Reason) {
	if e.cost() > s.largest.Load() {
		return gone, ReasonTooLarge
	}
	gone = s.expireForRoom(gone, e, now)
	shard := s.shard(e.hash)
	shard.mu.Lock()
	if why := s.indexIfCurrent(fill, e); why != "" {
		shard.mu.Unlock()
		return gone, why
	}
	if fill != nil {
		fill.supersedeOlder(e)
		shard.unlistFill(fill) // later requests find the entry
	}
	return s.place(gone, shard, e), ""
}

// indexIfCurrent files e under its tags, unless it is outdated. A purge is logged before it searches
// the tags, and e is filed before the log is read, so one sees the other. The shard's lock is held.
func (s *store) indexIfCurrent(fill *Fill, e *Entry) (why Reason) {
	if s.index(e); fill != nil {
		if why = s.outdated(fill, e); why != "" {
			s.unindex(e)
		}
	}
	return why
}

// place stores e, whose tags are filed, and evicts until all fits. It gives up the shard's lock.
func (s *store) place(gone []departure, shard *shard, e *Entry) []departure {
	earlier := len(gone)
	shard.preload(e.hash, shard.count()-1)
	gone = s.displace(gone, shard, e)
	s.link(shard, e)
	shard.forgetRefusals(e.hash)
	var buffer [4]victim
	victims := s.order.admit(buffer[:0], e, gone[earlier:], shard.ghosts.take(e.hash))
	shard.mu.Unlock()
	return s.evict(gone, victims)
}

// outdated says why the fill's entry comes too late, if it does. The shard's lock is held.
func (s *store) outdated(fill *Fill, e *Entry) Reason {
	switch {
	case s.voided(fill, e.Tags()):
		return ReasonVoided
	case fill.overtakenBy != nil && slices.ContainsFunc(*fill.overtakenBy, e.variantID().displaces):
		return ReasonSuperseded
	}
	return ""
}

// displace unlinks the entries that e supersedes. The shard's lock is held.
func (s *store) displace(gone []departure, shard *shard, e *Entry) []departure {
	var buffer [4]*Entry
	var oldest *Entry
	kept := 0
	for _, sibling := range shard.siblings(buffer[:0], e.hash, e.FullKey()) {
		if e.variantID().displaces(sibling.variantID()) {
			s.unlink(shard, sibling)
			gone = append(gone, departure{entry: sibling, reason: EvictedReplaced})
		} else if kept++; oldest == nil || sibling.born < oldest.born {
			oldest = sibling
		}
	}
	if kept >= maxVariants {
		s.unlink(shard, oldest)
		gone = append(gone, departure{entry: oldest, reason: EvictedForRoom})
	}
	return gone
}

// evict removes entries that have left the eviction order, unless something else has since.
func (s *store) evict(gone []departure, victims []victim) []departure {
	for _, v := range victims {
		shard := s.shard(v.entry.hash)
		shard.mu.Lock()
		if v.entry.linked {
			v.later.preload()
			shard.preload(v.entry.hash, int(v.entry.heapIndex))
			s.unlink(shard, v.entry)
			shard.ghosts.add(v.entry.hash, v.stamp)
			gone = append(gone, departure{entry: v.entry, reason: EvictedForRoom})
		}
		shard.mu.Unlock()
	}
	return gone
}

// link makes e visible. The shard's lock is held.
func (s *store) link(shard *shard, e *Entry) {
	shard.link(e)
	s.dueBy(e.hash, e.drops)
}

// unlink takes e out of everything but the eviction order. The shard's lock is held.
func (s *store) unlink(shard *shard, e *Entry) {
	shard.unlink(e)
	s.unindex(e)
}

// remove takes out e, which is stored. The shard's lock is held.
func (s *store) remove(gone []departure, shard *shard, e *Entry, reason EvictReason) []departure {
	s.unlink(shard, e)
	shard.ghosts.add(e.hash, s.order.withdraw(e, reason))
	return append(gone, departure{entry: e, reason: reason})
}

// discard removes an entry that the origin has superseded, if it is still stored.
func (s *store) discard(gone []departure, e *Entry) []departure {
	if e == nil {
		return gone
	}
	shard := s.shard(e.hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	if !e.linked {
		return gone
	}
	return s.remove(gone, shard, e, EvictedReplaced)
}

// lacks reports whether e is not stored.
func (s *store) lacks(e *Entry) bool {
	shard := s.shard(e.hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	return !e.linked
}

func (s *store) setLimits(limits Limits) (gone []departure) {
	s.lru.Store(limits.Eviction == LRU)
	// No single response may empty the cache.
	s.largest.Store(limits.Bytes / 2)
	return s.evict(nil, s.order.setLimits(limits))
}

func (s *store) variants(hash uint64, key string, now Instant) []*Entry {
	shard := s.shard(hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	return slices.DeleteFunc(shard.siblings(nil, hash, []byte(key)), func(e *Entry) bool { return now >= e.drops })
}
