package engine

import (
	"hash/maphash"
	"slices"
	"sync"
)

const tagShardCount = 16

// tagIndex finds entries by the hash of a tag. An entry whose key was split is also filed
// under the hash of the plain key. An entry is filed just before it is known to be stored.
type tagIndex [tagShardCount]tagShard

// tagShard's lock is the last to be taken.
type tagShard struct {
	mu   sync.Mutex
	sets map[uint64]tagSet
	_    [cacheLine - 16]byte
}

// lock returns the hash's shard, locked.
func (t *tagIndex) lock(hash uint64) *tagShard {
	shard := &t[hash%tagShardCount]
	shard.mu.Lock()
	return shard
}

// tagSet needs no map for the usual tag, which has one entry.
type tagSet struct {
	first *Entry
	rest  map[*Entry]struct{}
}

func (t *tagIndex) add(hash uint64, e *Entry) {
	shard := t.lock(hash)
	defer shard.mu.Unlock()
	set := shard.sets[hash]
	switch {
	case set.first == nil:
		set.first = e
	case set.rest == nil:
		set.rest = map[*Entry]struct{}{e: {}}
	default:
		set.rest[e] = struct{}{}
	}
	if shard.sets == nil {
		shard.sets = map[uint64]tagSet{}
	}
	shard.sets[hash] = set
}

func (t *tagIndex) remove(hash uint64, e *Entry) {
	shard := t.lock(hash)
	defer shard.mu.Unlock()
	set := shard.sets[hash]
	if set.first == e {
		set.first = nil
	}
	delete(set.rest, e)
	if set.first == nil && len(set.rest) == 0 {
		delete(shard.sets, hash)
	} else {
		shard.sets[hash] = set
	}
}

func (t *tagIndex) collect(dst []*Entry, hash uint64, keep func(*Entry) bool) []*Entry {
	shard := t.lock(hash)
	defer shard.mu.Unlock()
	set := shard.sets[hash]
	if set.first != nil && keep(set.first) {
		dst = append(dst, set.first)
	}
	for e := range set.rest {
		if keep(e) {
			dst = append(dst, e)
		}
	}
	return dst
}

func (s *store) index(e *Entry) { s.eachTagHash(e, s.tags.add) }

func (s *store) unindex(e *Entry) { s.eachTagHash(e, s.tags.remove) }

func (s *store) eachTagHash(e *Entry, visit func(uint64, *Entry)) {
	if e.extras == nil {
		return
	}
	for _, tag := range e.extras.tags {
		visit(s.tagHash(tag), e)
	}
	if e.extras.splitLen > 0 {
		visit(maphash.Bytes(s.seed, e.Key()), e)
	}
}

// tagHash differs from the hash of a key with the same text.
func (s *store) tagHash(tag string) uint64 { return ^maphash.String(s.seed, tag) }

func (s *store) tagged(tag string) []*Entry {
	return s.tags.collect(nil, s.tagHash(tag), func(e *Entry) bool {
		_, found := slices.BinarySearch(e.Tags(), tag)
		return found
	})
}
