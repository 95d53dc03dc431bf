package promote

import (
	"math/bits"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
)

const (
	// sketchWords of 16 four-bit counters each take 1 MB.
	sketchWords = 1 << 17
	sketchRows  = 4
	mostCount   = 15
	// Counts are halved after this many requests per cached entry, so that old fame fades.
	requestsPerEntry = 20
	leastPeriod      = 2000
	mostPeriod       = sketchWords * 16
	// keyWeight stands for what any entry costs beside its payload, so that tiny responses do not win by a landslide.
	keyWeight = 256
)

// sketch estimates how often each key was asked for lately, hits included. It is a count-min sketch that ages, as in
// TinyLFU (Einziger, Friedman and Manes, 2017). It takes no lock: a lost update only makes an estimate a little low.
type sketch struct {
	words [sketchWords]atomic.Uint64
	added atomic.Int64 // since the last halving
}

func (s *sketch) counter(hash uint64, row int) (word *atomic.Uint64, shift uint64) {
	place := bits.RotateLeft64(hash, 16*row) * 0x9e3779b97f4a7c15 >> 32
	return &s.words[place>>4%sketchWords], place % 16 * 4
}

func (s *sketch) estimate(hash uint64) uint64 {
	least := uint64(mostCount)
	for row := range sketchRows {
		word, shift := s.counter(hash, row)
		least = min(least, word.Load()>>shift&mostCount)
	}
	return least
}

// add raises only the counters that hold the estimate, which keeps other keys' estimates honest. For a hot key it only reads.
func (s *sketch) add(hash uint64) {
	least := s.estimate(hash)
	if least == mostCount {
		return
	}
	for row := range sketchRows {
		word, shift := s.counter(hash, row)
		if old := word.Load(); old>>shift&mostCount == least {
			word.CompareAndSwap(old, old+1<<shift)
		}
	}
	s.added.Add(1)
}

// age halves every count if that is due in a cache of so many entries.
func (s *sketch) age(entries int) {
	added := s.added.Load()
	if added < leastPeriod || added < min(int64(entries)*requestsPerEntry, mostPeriod) || !s.added.CompareAndSwap(added, 0) {
		return
	}
	for i := range s.words {
		if old := s.words[i].Load(); old != 0 {
			s.words[i].Store(old >> 1 & 0x7777777777777777)
		}
	}
}

// outweighs reports whether a response of that size deserves the room that it needs. Each recent request earns the room
// of one average entry, which leaves small responses to the eviction policy: it judges recency better than counts do.
// A response that needs more has to promise as many hits per byte as the entry that it would push out first.
func (s *sketch) outweighs(req *engine.Request, size int64) bool {
	usage := req.Cache().Usage()
	s.age(usage.Entries)
	requests := s.estimate(req.Hash())
	if usage.Entries == 0 || size <= int64(requests)*(usage.Bytes/int64(usage.Entries)) {
		return true
	}
	victim := req.Cache().Victim(size)
	if victim == nil || victim.Expires() <= req.Now() {
		return true
	}
	return float64(requests)/float64(size+keyWeight) >= float64(s.estimate(victim.Hash()))/float64(victim.Size()+keyWeight)
}
