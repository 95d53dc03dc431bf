// Package hotkeys finds the keys that are asked for most, in bounded memory.
//
// A key turns hot when it gets more requests within a second than the threshold,
// and cools after two seconds under three quarters of that rate.
package hotkeys

import (
	"cmp"
	"hash/maphash"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// MaxHot bounds the number of hot keys. Past it, a newcomer must be twice as
	// busy as the quietest of them.
	MaxHot = 2048
	// MaxName bounds the part of a key that is kept for Hot. Longer keys are still told apart.
	MaxName = 256

	// samplesAtThreshold is the least number of samples that decide whether a key is
	// hot, once requests are sampled. It puts half the threshold 11 standard deviations away.
	samplesAtThreshold = 256
	// samplesPerSecond is how often a hot key's counter is written, however busy the key is.
	samplesPerSecond = 2048

	reviewInterval = time.Second
	coolingTime    = 2 * time.Second
	coolingShare   = 0.75
)

// Key is a hot key.
type Key struct {
	Space int
	// Name is cut at MaxName bytes.
	Name string
	// Rate is in requests a second, over the last full second if there has been one.
	Rate float64
}

// Detector counts requests. Its methods may run concurrently.
type Detector struct {
	seed       maphash.Seed
	threshold  float64
	stride     uint32 // one request in stride reaches the sketch
	hot        atomic.Pointer[hotSet]
	nextReview atomic.Int64
	sketch     *sketch

	mu sync.Mutex // held to replace hot, and for the plain fields of a hotKey
}

// hotSet never changes, so that readers need no lock.
type hotSet struct {
	keys map[uint64]*hotKey
	// entryRate is what a newcomer must exceed. It is 0 while there is room.
	entryRate float64
}

type hotKey struct {
	stride atomic.Uint32
	// The padding keeps writes to requests off the cache line that every request reads.
	_        [60]byte
	requests atomic.Uint64

	Key
	countedFrom, lastBusy engine.Instant
}

// New returns a detector of keys with more than threshold requests a second.
func New(threshold int) *Detector {
	d := &Detector{
		seed: maphash.MakeSeed(), threshold: float64(threshold), sketch: new(sketch),
		stride: strideFor(float64(threshold), samplesAtThreshold),
	}
	d.hot.Store(&hotSet{})
	return d
}

// Observe counts one request, hit or miss, and reports whether its key is hot.
// Space separates equal names, as a database number does. It allocates only when
// a key turns hot, and takes no lock for a key that is.
func (d *Detector) Observe(space int, name []byte, now engine.Instant) bool {
	d.reviewIfDue(now)
	set := d.hot.Load()
	if len(set.keys) == 0 { // only a sample needs its hash
		return sampled(d.stride) && d.sample(d.hash(space, name), space, name, now)
	}
	hash := d.hash(space, name)
	if key := set.keys[hash]; key != nil {
		if stride := key.stride.Load(); sampled(stride) {
			key.requests.Add(uint64(stride))
		}
		return true
	}
	return sampled(d.stride) && d.sample(hash, space, name, now)
}

// sample counts a key that is not hot, and reports whether that has made it so.
func (d *Detector) sample(hash uint64, space int, name []byte, now engine.Instant) bool {
	rate := float64(d.sketch.add(hash, now)) * float64(d.stride)
	if rate <= max(d.threshold, d.hot.Load().entryRate) {
		return false
	}
	return d.promote(hash, Key{Space: space, Name: string(name[:min(len(name), MaxName)]), Rate: rate}, now)
}

// IsHot reports whether a key is hot, without counting a request.
func (d *Detector) IsHot(space int, name []byte, now engine.Instant) bool {
	d.reviewIfDue(now)
	return d.hot.Load().keys[d.hash(space, name)] != nil
}

// Hot lists the hot keys, busiest first.
func (d *Detector) Hot(now engine.Instant) []Key {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.review(now)
	var list []Key
	for _, key := range d.hot.Load().keys {
		list = append(list, key.Key)
	}
	slices.SortFunc(list, func(a, b Key) int {
		return cmp.Or(cmp.Compare(b.Rate, a.Rate), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Space, b.Space))
	})
	return list
}

func (d *Detector) hash(space int, name []byte) uint64 {
	const oddMixer = 0x9e3779b97f4a7c15
	return maphash.Bytes(d.seed, name) + uint64(space)*oddMixer
}

func (d *Detector) promote(hash uint64, key Key, now engine.Instant) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	set := d.hot.Load()
	if set.keys[hash] != nil {
		return true
	}
	if key.Rate <= set.entryRate {
		return false
	}
	keys := make(map[uint64]*hotKey, len(set.keys)+1)
	maps.Copy(keys, set.keys)
	if len(keys) == MaxHot {
		delete(keys, quietest(keys))
	}
	newcomer := &hotKey{Key: key, countedFrom: now, lastBusy: now}
	newcomer.stride.Store(d.stride)
	keys[hash] = newcomer
	d.publish(keys)
	return true
}

func (d *Detector) reviewIfDue(now engine.Instant) {
	if int64(now) >= d.nextReview.Load() && d.mu.TryLock() {
		d.review(now)
		d.mu.Unlock()
	}
}

// review measures each hot key's rate, and drops those that have cooled.
func (d *Detector) review(now engine.Instant) {
	if int64(now) < d.nextReview.Load() {
		return
	}
	// Any request would have brought the review about, so there has been none since it was due.
	due := engine.Instant(d.nextReview.Swap(int64(now.Add(reviewInterval))))
	idle := now.Sub(due) >= coolingTime
	keys := d.hot.Load().keys
	var cooled []uint64
	for hash, key := range keys {
		elapsed := now.Sub(key.countedFrom)
		if elapsed < reviewInterval/2 {
			continue
		}
		key.Rate, key.countedFrom = float64(key.requests.Swap(0))/elapsed.Seconds(), now
		key.stride.Store(strideFor(key.Rate, samplesPerSecond))
		if !idle && key.Rate >= coolingShare*d.threshold {
			key.lastBusy = now
		} else if now.Sub(key.lastBusy) >= coolingTime {
			cooled = append(cooled, hash)
		}
	}
	if len(cooled) > 0 {
		keys = maps.Clone(keys)
		for _, hash := range cooled {
			delete(keys, hash)
		}
	}
	if len(cooled) > 0 || len(keys) == MaxHot {
		d.publish(keys)
	}
}

func (d *Detector) publish(keys map[uint64]*hotKey) {
	set := &hotSet{keys: keys}
	if len(keys) == MaxHot {
		set.entryRate = 2 * keys[quietest(keys)].Rate
	}
	d.hot.Store(set)
}

func quietest(keys map[uint64]*hotKey) (hash uint64) {
	var least *hotKey
	for h, key := range keys {
		if least == nil || key.Rate < least.Rate {
			hash, least = h, key
		}
	}
	return hash
}

func strideFor(rate, samples float64) uint32 { return uint32(min(max(rate/samples, 1), 1<<30)) }

// sampled picks at random, since any fixed pattern could fall in step with a client's.
func sampled(stride uint32) bool { return stride == 1 || uint64(rand.Uint32())*uint64(stride)>>32 == 0 }
