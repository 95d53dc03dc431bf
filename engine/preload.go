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
	preloadBytes = 256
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
	for range chainSteps {
		for _, e := range entries {
			if e != nil {
				sum += e.hash + uint64(e.drops)
			}
		}
		for i, e := range entries {
			if e != nil && e.hash != hashes[i] {
				entries[i] = e.next.Load()
			}
		}
	}
	for _, e := range entries {
		if e != nil && len(e.data) > 0 {
			last := min(len(e.data), preloadBytes) - 1
			for at := 0; at < preloadBytes; at += cacheLine {
				sum += uint64(e.data[min(at, last)])
			}
			sum += uint64(e.data[last])
		}
	}
	if s.lru.Load() {
		sum += s.order.preloadNeighbours(entries)
	}
	return sum
}

// preloadNeighbours reads the entries that a hit under LRU links to each other.
func (o *evictionOrder) preloadNeighbours(entries []*Entry) (sum uint64) {
	if !o.mu.TryLock() {
		return 0
	}
	defer o.mu.Unlock()
	for _, e := range entries {
		if e != nil && e.older != nil && e.newer != nil {
			sum += uint64(e.older.queue) + uint64(e.newer.queue)
		}
	}
	return sum
}
