package engine

import (
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
)

const (
	// maxVariants bounds the entries of one key; the oldest makes way.
	maxVariants = 32
	// lockBatch is how many entries a bulk removal takes before it lets others in.
	lockBatch = 1024
)

// store holds one cache's entries. The index is sharded; the eviction order is
// not, so that it is exact and any entry may use the whole share.
type store struct {
	seed maphash.Seed
	// lru and largest mirror the limits for those who hold no lock.
	lru     atomic.Bool
	largest atomic.Int64
	shards  [1 << shardBits]shard
	// broadPurges counts the purges that go through every key.
	broadPurges atomic.Uint64

	mu     sync.Mutex
	limits Limits
	order  evictionOrder
	expiry expiryHeap
	tags   tagIndex
	purges purgeLog
}

func newStore() *store {
	s := &store{seed: maphash.MakeSeed(), tags: tagIndex{}}
	for i := range s.shards {
		s.shards[i].fills = map[uint64]*Fill{}
		s.shards[i].rehash(minBuckets)
	}
	return s
}

func (s *store) shard(hash uint64) *shard { return &s.shards[hash>>(64-shardBits)] }

// touch records a hit. Under S3-FIFO a hot entry is only read.
func (s *store) touch(e *Entry) {
	if s.lru.Load() {
		s.mu.Lock()
		s.order.makeNewest(e)
		s.mu.Unlock()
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
		if fill := shard.sharedFill(req); fill != nil && !s.voided(fill, fill.tags) {
			return fill, false
		}
	}
	if !open {
		return nil, false
	}
	fill = &Fill{
		cache: req.cache, chain: req.chain, id: fillID{string(req.key), string(req.variant)},
		hash: req.hash, splitLen: len(req.splits), purges: s.purges.count.Load(), previous: req.found, job: req.Job,
	}
	if req.found != nil {
		fill.previousTags = req.found.Tags()
	}
	for _, tag := range req.Tags {
		fill.tags = append(fill.tags, string(tag))
	}
	shard.openFill(fill, shared)
	return fill, true
}

// insert stores e, or says why not. It appends the entries that made way to gone.
// fill is nil for an entry that was not fetched.
func (s *store) insert(gone []departure, e *Entry, fill *Fill, now Instant) ([]departure, Reason) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.cost() > s.largest.Load() {
		return gone, ReasonTooLarge
	}
	shard := s.shard(e.hash)
	shard.mu.Lock()
	if fill != nil {
		if why := s.outdated(fill, e); why != "" {
			shard.mu.Unlock()
			return gone, why
		}
		fill.supersedeOlder(e)
		shard.unlistFill(fill) // later requests find the entry
	}
	return s.place(gone, shard, e, now), ""
}

// place stores e. Both locks are held, and it gives up the shard's.
func (s *store) place(gone []departure, shard *shard, e *Entry, now Instant) []departure {
	gone = s.displace(gone, shard, e)
	shard.link(e)
	shard.forgetRefusals(e.hash)
	shard.mu.Unlock()
	s.expiry.push(e, e.drops)
	s.index(e)
	return s.makeRoom(gone, e, now)
}

// outdated says why the fill's entry comes too late, if it does. The shard's lock is held.
func (s *store) outdated(fill *Fill, e *Entry) Reason {
	switch {
	case s.voided(fill, e.Tags()):
		return ReasonVoided
	case slices.ContainsFunc(fill.overtakenBy, e.variantID().displaces):
		return ReasonSuperseded
	}
	return ""
}

// displace removes the entries that e supersedes. e inherits the place of its
// own variant in the eviction order. Both locks are held.
func (s *store) displace(gone []departure, shard *shard, e *Entry) []departure {
	var buffer [4]*Entry
	var oldest *Entry
	kept, mine := 0, e.variantID()
	for _, sibling := range shard.siblings(buffer[:0], e.hash, e.FullKey()) {
		if !mine.displaces(sibling.variantID()) {
			if kept++; oldest == nil || sibling.born < oldest.born {
				oldest = sibling
			}
			continue
		}
		if e.queue == noQueue {
			s.order.substitute(sibling, e)
		}
		s.detach(shard, sibling)
		gone = append(gone, departure{entry: sibling, reason: EvictedReplaced})
	}
	if kept >= maxVariants {
		s.detach(shard, oldest)
		gone = append(gone, departure{entry: oldest, reason: EvictedForRoom})
	}
	return gone
}

// makeRoom evicts until all fits, including incoming if it has no place yet,
// and then gives it one. What has expired goes first.
func (s *store) makeRoom(gone []departure, incoming *Entry, now Instant) []departure {
	var bytes int64
	var entries int
	var remembered bool
	if incoming.queue == noQueue {
		bytes, entries, remembered = incoming.cost(), 1, s.order.ghosts.take(incoming.hash)
	}
	for s.overfull(bytes, entries) {
		if due := s.expiry.due(now); due != nil && due != incoming {
			gone = s.expire(gone, due, now)
		} else {
			gone = s.remove(gone, s.order.evict(s.limits), EvictedForRoom)
		}
	}
	if entries > 0 {
		s.order.add(incoming, remembered || s.limits.Eviction == LRU)
	}
	return gone
}

func (s *store) overfull(moreBytes int64, moreEntries int) bool {
	return s.order.bytes()+moreBytes > s.limits.Bytes || s.limits.Entries > 0 && s.order.entries()+moreEntries > s.limits.Entries
}

// detach takes e out of every structure. Both locks are held.
func (s *store) detach(shard *shard, e *Entry) {
	shard.unlink(e)
	s.order.remove(e)
	s.expiry.remove(e)
	s.unindex(e)
}

// remove takes out e, which is stored. The store's lock is held.
func (s *store) remove(gone []departure, e *Entry, reason EvictReason) []departure {
	shard := s.shard(e.hash)
	shard.mu.Lock()
	s.detach(shard, e)
	shard.mu.Unlock()
	return append(gone, departure{entry: e, reason: reason})
}

// discard removes an entry that the origin has superseded, if it is still stored.
func (s *store) discard(gone []departure, e *Entry) []departure {
	if e == nil {
		return gone
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.queue == noQueue {
		return gone
	}
	return s.remove(gone, e, EvictedReplaced)
}

// watch marks a prefetched entry and has it looked at when it expires, unless
// it has left already.
func (s *store) watch(e *Entry, job *Job) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e.queue != noQueue {
		e.prefetch.Store(job)
		s.expiry.move(e, e.expires)
	}
	return e.queue != noQueue
}

// expire handles an entry that is due on the expiry heap.
func (s *store) expire(gone []departure, e *Entry, now Instant) []departure {
	if now < e.drops {
		s.expiry.move(e, e.drops)
		return append(gone, departure{entry: e, stays: true})
	}
	s.order.rememberIfProven(e)
	return s.remove(gone, e, EvictedExpired)
}

// reap expires one batch of entries, and reports whether more are due.
func (s *store) reap(now Instant) (gone []departure, more bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for e := s.expiry.due(now); e != nil; e = s.expiry.due(now) {
		if len(gone) == lockBatch {
			return gone, true
		}
		gone = s.expire(gone, e, now)
	}
	return gone, false
}

func (s *store) setLimits(limits Limits) (gone []departure) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limits = limits
	s.lru.Store(limits.Eviction == LRU)
	// No single response may empty the cache.
	s.largest.Store(limits.Bytes / 2)
	for s.overfull(0, 0) {
		gone = s.remove(gone, s.order.evict(limits), EvictedForRoom)
	}
	return gone
}

func (s *store) usage() Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return Usage{Entries: s.order.entries(), Bytes: s.order.bytes(), Limits: s.limits}
}

func (s *store) victim(size int64) *Entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.order.entries() == 0 || !s.overfull(size+entryOverhead, 1) {
		return nil
	}
	return s.order.next(s.limits)
}

func (s *store) variants(hash uint64, key string, now Instant) []*Entry {
	shard := s.shard(hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	return slices.DeleteFunc(shard.siblings(nil, hash, []byte(key)), func(e *Entry) bool { return now >= e.drops })
}
