package engine

import (
	"bytes"
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	cacheLine  = 64
	shardBits  = 6
	shardCount = 1 << shardBits
	minBuckets = 8
	// fillChains is how many lists a shard keeps its open fills in.
	fillChains = 32
	// noteSlots is how many refusals and unshared keys a shard remembers; a newer
	// one takes the slot of an older.
	noteSlots = 128
	// unsharedFor is how long requests for an uncacheable key do not wait for each other.
	unsharedFor = 2 * time.Minute
)

// shard is a chained hash table that is read without a lock, and the fills for
// its keys. A reader that races with a writer may miss an entry that is there,
// so every miss searches again under the lock.
type shard struct {
	_       [cacheLine - 8]byte // readers do not share a cache line with any lock
	buckets atomic.Pointer[[]atomic.Pointer[Entry]]

	mu     sync.Mutex
	expiry expiryHeap
	ghosts ghostList
	// notes are made when the first is needed, since most caches store all that they fetch.
	notes *notes
	// fills are chained newest first, whether shared or not.
	fills [fillChains]*Fill
}

// notes are what a shard remembers of keys that were not stored.
type notes struct {
	unshared [noteSlots]unsharedKey
	refusals [noteSlots]refusalNote
}

type unsharedKey struct {
	hash  uint64
	until Instant
}

type refusalNote struct {
	hash    uint64
	at      Instant
	refusal Refusal
}

func (s *shard) bucket(hash uint64) *atomic.Pointer[Entry] {
	buckets := *s.buckets.Load()
	return &buckets[hash&uint64(len(buckets)-1)] // never empty
}

// find returns the request's entry, or else what the key's other entries vary by.
func (s *shard) find(req *Request) (found *Entry, vary string) {
	for e := s.bucket(req.hash).Load(); e != nil; e = e.next.Load() {
		if e.hash != req.hash || !bytes.Equal(e.FullKey(), req.key) || req.now >= e.expires && req.now >= e.drops {
			continue
		}
		if !e.varies {
			return e, ""
		}
		if e.extras.vary != vary {
			vary = e.extras.vary
			req.variantFor(vary)
		}
		if string(req.variant) == e.extras.variant {
			return e, vary
		}
	}
	return nil, vary
}

// The methods from here to collect need the lock.

// count is the number of entries, each of which is on the heap.
func (s *shard) count() int { return len(s.expiry.slots) }

// link stores e until unlink. It needs attention when its stale period ends.
func (s *shard) link(e *Entry) {
	if s.expiry.push(e, e.drops); s.count() > len(*s.buckets.Load()) {
		s.rehash(2 * len(*s.buckets.Load()))
	}
	e.linked = true
	head := s.bucket(e.hash)
	e.next.Store(head.Load())
	head.Store(e)
}

// preload reads the scattered memory that linking or unlinking an entry will change, so that the
// processor waits for all of it at once. Waiting for memory is most of what a miss costs.
func (s *shard) preload(hash uint64, heapIndex int) {
	s.bucket(hash).Load()
	s.ghosts.preload(hash)
	if heapIndex > 0 {
		runtime.KeepAlive(s.expiry.slots[s.count()-1].entry)
		runtime.KeepAlive(s.expiry.slots[heapIndex].entry)
		runtime.KeepAlive(s.expiry.slots[heapIndex/heapArity].entry)
		runtime.KeepAlive(s.expiry.slots[min(heapIndex*heapArity+heapArity/2, s.count()-1)].entry)
	}
}

func (s *shard) unlink(e *Entry) {
	link := s.bucket(e.hash)
	for link.Load() != e {
		link = &link.Load().next
	}
	link.Store(e.next.Swap(nil))
	e.linked = false
	if s.expiry.remove(e); s.count() < len(*s.buckets.Load())/8 && s.count() >= minBuckets {
		s.rehash(len(*s.buckets.Load()) / 2)
	}
}

func (s *shard) rehash(size int) {
	buckets := make([]atomic.Pointer[Entry], size)
	if old := s.buckets.Load(); old != nil {
		for i := range *old {
			for e := (*old)[i].Load(); e != nil; {
				head, next := &buckets[e.hash&uint64(size-1)], e.next.Load() // positive
				e.next.Store(head.Load())
				head.Store(e)
				e = next
			}
		}
	}
	s.buckets.Store(&buckets)
}

// siblings appends the entries of one key.
func (s *shard) siblings(dst []*Entry, hash uint64, key []byte) []*Entry {
	for e := s.bucket(hash).Load(); e != nil; e = e.next.Load() {
		if e.hash == hash && bytes.Equal(e.FullKey(), key) {
			dst = append(dst, e)
		}
	}
	return dst
}

func (s *shard) openFill(f *Fill, shared bool) {
	chain := &s.fills[f.hash%fillChains]
	f.older, f.listed, f.shared = *chain, true, shared
	*chain = f
}

// sharedFill returns the newest fill that the request could join, or nil.
func (s *shard) sharedFill(req *Request) *Fill {
	f := s.fills[req.hash%fillChains]
	for f != nil && (f.hash != req.hash || !f.shared || string(f.key) != string(req.key) || f.more().variant != string(req.variant)) {
		f = f.older
	}
	return f
}

func (s *shard) unlistFill(f *Fill) {
	link := &s.fills[f.hash%fillChains]
	for *link != f {
		link = &(*link).older
	}
	*link, f.older, f.listed = f.older, nil, false
}

func (s *shard) isUnshared(hash uint64, now Instant) bool {
	if s.notes == nil {
		return false
	}
	slot := &s.notes.unshared[hash%noteSlots]
	return slot.hash == hash && now < slot.until
}

// forgetRefusals is for a key that has just been stored.
func (s *shard) forgetRefusals(hash uint64) {
	if s.notes == nil {
		return
	}
	if slot := &s.notes.unshared[hash%noteSlots]; slot.hash == hash {
		*slot = unsharedKey{}
	}
	if slot := &s.notes.refusals[hash%noteSlots]; slot.hash == hash {
		*slot = refusalNote{}
	}
}

func (s *shard) ownNotes() *notes {
	if s.notes == nil {
		s.notes = new(notes)
	}
	return s.notes
}

func (s *shard) collect(dst []*Entry, keep func(*Entry) bool) []*Entry {
	buckets := *s.buckets.Load()
	for i := range buckets {
		for e := buckets[i].Load(); e != nil; e = e.next.Load() {
			if keep(e) {
				dst = append(dst, e)
			}
		}
	}
	return dst
}

func (s *shard) closeFill(f *Fill) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unlistFill(f)
}

func (s *shard) markUnshared(hash uint64, now Instant) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ownNotes().unshared[hash%noteSlots] = unsharedKey{hash, now.Add(unsharedFor)}
}

func (s *shard) noteRefusal(hash uint64, refusal Refusal, now Instant) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ownNotes().refusals[hash%noteSlots] = refusalNote{hash, now, refusal}
}

func (s *shard) lastRefusal(hash uint64) (Refusal, Instant, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.notes != nil && s.notes.refusals[hash%noteSlots].hash == hash {
		note := s.notes.refusals[hash%noteSlots]
		return note.refusal, note.at, true
	}
	return Refusal{}, 0, false
}
