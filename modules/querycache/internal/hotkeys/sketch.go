package hotkeys

import (
	"math"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	bucketCount = 4096
	bucketWays  = 7
	ticks       = 8 // to a second
	tickLength  = time.Second / ticks
	// decayBase is HeavyKeeper's: a count of n survives a rival with odds 1 - decayBase^-n.
	decayBase = 1.08
)

// sketch is a HeavyKeeper over a sliding second. A counter belongs to one key, so
// counts can fall short but never include the requests of others.
type sketch [bucketCount]bucket

type bucket struct {
	mu       sync.Mutex
	counters [bucketWays]counter
}

type counter struct {
	fingerprint uint32
	tick        uint32 // the latest that counts covers
	counts      [ticks]uint16
}

// add counts a sample, and returns the key's samples within the last second.
func (s *sketch) add(hash uint64, now engine.Instant) int {
	b, fingerprint, tick := &s[hash%bucketCount], uint32(hash>>32), uint32(int64(now)/int64(tickLength))
	b.mu.Lock()
	defer b.mu.Unlock()
	for i := range b.counters {
		if c := &b.counters[i]; c.fingerprint == fingerprint {
			total := c.advance(tick)
			if count := &c.counts[c.tick%ticks]; *count < math.MaxUint16 {
				*count++
			}
			return total + 1
		}
	}
	weakest, least := &b.counters[0], math.MaxInt
	// Starting anywhere spreads the losses among equals, which gives a newcomer time to recur.
	for i, start := 0, rand.IntN(bucketWays); i < bucketWays && least > 0; i++ {
		c := &b.counters[(start+i)%bucketWays]
		if total := c.advance(tick); total < least {
			weakest, least = c, total
		}
	}
	if least > 0 && rand.Float64() >= math.Pow(decayBase, -float64(least)) {
		return 0
	}
	if least > 1 {
		weakest.dropOldest()
		return 0
	}
	*weakest = counter{fingerprint: fingerprint, tick: tick}
	weakest.counts[tick%ticks] = 1
	return 1
}

// advance forgets what is over a second old, and returns the rest.
func (c *counter) advance(tick uint32) (total int) {
	// A caller may have read the clock just before another that got here first.
	if behind := c.tick - tick; behind > ticks {
		for step := range min(tick-c.tick, ticks) {
			c.counts[(tick-step)%ticks] = 0
		}
		c.tick = tick
	}
	for _, count := range c.counts {
		total += int(count)
	}
	return total
}

func (c *counter) dropOldest() {
	for step := range uint32(ticks) {
		if count := &c.counts[(c.tick+1+step)%ticks]; *count > 0 {
			*count--
			return
		}
	}
}
