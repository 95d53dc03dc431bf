package engine

import (
	"hash/maphash"
	"runtime"
	"slices"
)

const (
	// preloadGroup is about as many reads as a core can have under way.
	preloadGroup = 32
	// preloadBytes bounds what is read of an entry. The processor reads ahead in a longer one.
	preloadBytes = 192
)

// HashBytes is Hash for a key in a buffer.
func (c *Cache) HashBytes(key []byte) uint64 { return maphash.Bytes(c.store.seed, key) }

// Preload brings into the processor's caches what hits on the keys with these hashes
// will touch, and changes nothing. A lookup waits for memory several times in a row.
// Here the waits of many keys overlap, so it pays for a batch that is about to be looked up.
func (c *Cache) Preload(hashes []uint64) {
	var sum uint64
	for group := range slices.Chunk(hashes, preloadGroup) {
		sum += c.store.preload(group)
	}
	runtime.KeepAlive(sum) // or the compiler would drop the reads
}

// preload takes one step for every key before the next step for any. It returns the sum of what it has read.
func (s *store) preload(hashes []uint64) (sum uint64) {
	var room [preloadGroup]*Entry
	entries := room[:len(hashes)]
	for i, hash := range hashes {
		entries[i] = s.shard(hash).bucket(hash).Load()
	}
	const chainSteps = 3 // few chains are longer
	for step, moved := 0, true; step < chainSteps && moved; step++ {
		for _, e := range entries {
			if e != nil { // an entry may lie on three cache lines
				sum += e.hash + uint64(e.expires) + uint64(e.tiered.Load())
			}
		}
		moved = false
		for i, e := range entries {
			if e != nil && e.hash != hashes[i] {
				entries[i], moved = e.next.Load(), true
			}
		}
	}
	var linked [2 * preloadGroup]*Entry
	if s.lru.Load() {
		for _, e := range s.order.neighbours(linked[:0], entries) {
			sum += uint64(e.tiered.Load()) // it lies beside the links, and needs no lock
		}
	}
	for _, e := range entries {
		if e != nil && len(e.data) > 0 {
			last := min(len(e.data), preloadBytes) - 1
			sum += uint64(e.data[0]) + uint64(e.data[last/3]) + uint64(e.data[last-last/3]) + uint64(e.data[last])
		}
	}
	return sum
}

// neighbours appends the entries that hits under LRU would link to each other, unless the lock is busy.
func (o *evictionOrder) neighbours(dst, entries []*Entry) []*Entry {
	if !o.mu.TryLock() {
		return dst
	}
	defer o.mu.Unlock()
	for _, e := range entries {
		if e != nil && e.older != nil && e.newer != nil {
			dst = append(dst, e.older, e.newer)
		}
	}
	return dst
}
