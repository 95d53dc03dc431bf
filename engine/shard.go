package engine

import (
	"bytes"
	"sync"
	"sync/atomic"
	"time"
)

const (
	shardBits  = 6
	minBuckets = 8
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
	buckets atomic.Pointer[[]atomic.Pointer[Entry]]
	_       [56]byte // readers do not share a cache line with the lock

	mu       sync.Mutex
	count    int
	fills    map[uint64]*Fill // the newest for each hash, shared or not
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

func (s *shard) link(e *Entry) {
	if s.count++; s.count > len(*s.buckets.Load()) {
		s.rehash(2 * len(*s.buckets.Load()))
	}
	head := s.bucket(e.hash)
	e.next.Store(head.Load())
	head.Store(e)
}

func (s *shard) unlink(e *Entry) {
	link := s.bucket(e.hash)
	for link.Load() != e {
		link = &link.Load().next
	}
	link.Store(e.next.Swap(nil))
	if s.count--; s.count < len(*s.buckets.Load())/8 && s.count >= minBuckets {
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
	f.older, f.listed, f.shared = s.fills[f.hash], true, shared
	s.fills[f.hash] = f
}

// sharedFill returns the newest fill that the request could join, or nil.
func (s *shard) sharedFill(req *Request) *Fill {
	f := s.fills[req.hash]
	for f != nil && (!f.shared || f.id.key != string(req.key) || f.id.variant != string(req.variant)) {
		f = f.older
	}
	return f
}

func (s *shard) unlistFill(f *Fill) {
	switch newer := s.fills[f.hash]; {
	case newer != f:
		for newer.older != f {
			newer = newer.older
		}
		newer.older = f.older
	case f.older != nil:
		s.fills[f.hash] = f.older
	default:
		delete(s.fills, f.hash)
	}
	f.older, f.listed = nil, false
}

func (s *shard) isUnshared(hash uint64, now Instant) bool {
	slot := &s.unshared[hash%noteSlots]
	return slot.hash == hash && now < slot.until
}

// forgetRefusals is for a key that has just been stored.
func (s *shard) forgetRefusals(hash uint64) {
	if slot := &s.unshared[hash%noteSlots]; slot.hash == hash {
		*slot = unsharedKey{}
	}
	if slot := &s.refusals[hash%noteSlots]; slot.hash == hash {
		*slot = refusalNote{}
	}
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
	s.unshared[hash%noteSlots] = unsharedKey{hash, now.Add(unsharedFor)}
}

func (s *shard) noteRefusal(hash uint64, refusal Refusal, now Instant) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.refusals[hash%noteSlots] = refusalNote{hash, now, refusal}
}

func (s *shard) lastRefusal(hash uint64) (Refusal, Instant, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if note := s.refusals[hash%noteSlots]; note.hash == hash {
		return note.refusal, note.at, true
	}
	return Refusal{}, 0, false
}
