package promote

import "sync"

// tracker counts the misses of the most recently missed keys. It holds hashes, so a key costs the same whatever its length.
type tracker struct {
	hits, bytes int64
	buckets     int

	mu    sync.Mutex
	index map[uint64]int32
	// slots[0] joins the two ends of a ring in order of recency.
	slots []slot
	free  []int32 // slots given up by promoted keys
}

type slot struct {
	hash         uint64
	count, bytes int64
	older, newer int32
}

// sighting is what a miss did to the tracker.
type sighting uint8

const (
	sightedFirst     sighting = iota
	sightedDisplacer          // the first, and another key had to leave
	sightedAgain
	sightedEnough // the key is promoted and forgotten
)

func newTracker(t tuning) *tracker {
	return &tracker{hits: t.hits, bytes: t.bytes, buckets: t.buckets, index: map[uint64]int32{}, slots: make([]slot, 1)}
}

// see counts a miss. Only a request whose response can be stored may promote its key.
func (t *tracker) see(hash uint64, storable bool) sighting {
	t.mu.Lock()
	defer t.mu.Unlock()
	i, tracked := t.index[hash]
	if !tracked {
		return t.track(hash)
	}
	s := &t.slots[i]
	s.count++
	t.unlink(i)
	if storable && (s.count >= t.hits || t.bytes > 0 && s.bytes > t.bytes) {
		delete(t.index, hash)
		t.free = append(t.free, i)
		return sightedEnough
	}
	t.linkNewest(i)
	return sightedAgain
}

func (t *tracker) track(hash uint64) sighting {
	var i int32
	result := sightedFirst
	switch {
	case len(t.index) >= t.buckets:
		i, result = t.slots[0].newer, sightedDisplacer
		delete(t.index, t.slots[i].hash)
		t.unlink(i)
	case len(t.free) > 0:
		i, t.free = t.free[len(t.free)-1], t.free[:len(t.free)-1]
	default:
		i, t.slots = int32(len(t.slots)), append(t.slots, slot{})
	}
	t.slots[i], t.index[hash] = slot{hash: hash, count: 1}, i
	t.linkNewest(i)
	return result
}

// addBytes credits a key, if it is still tracked, with the length of a response.
func (t *tracker) addBytes(hash uint64, length int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// The total stops just past the threshold, so no stated length can overflow it.
	if i, tracked := t.index[hash]; tracked {
		t.slots[i].bytes += min(length, t.bytes+1-t.slots[i].bytes)
	}
}

func (t *tracker) sizes() (tracked, free int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.index), len(t.free)
}

func (t *tracker) unlink(i int32) {
	s := t.slots[i]
	t.slots[s.older].newer, t.slots[s.newer].older = s.newer, s.older
}

func (t *tracker) linkNewest(i int32) {
	newest := t.slots[0].older
	t.slots[i].older, t.slots[i].newer = newest, 0
	t.slots[newest].newer, t.slots[0].older = i, i
}
