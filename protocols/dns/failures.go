package dns

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// A question that failed is not asked again for a pause that doubles each time (RFC 9520).
const (
	firstPause, longestPause = time.Second, 30 * time.Second
	failureSlots             = 1 << 13
)

var errFailedBefore = errors.New("the same question has just failed")

// failureCache is apart from the engine's, so that a failure never replaces an
// answer that could still be served stale. Questions that share a slot push each other out.
type failureCache struct {
	mu    sync.Mutex
	slots map[uint64]failure
	// hashes repeats the hash in each slot, so that a question that has not failed takes no lock.
	hashes [failureSlots]atomic.Uint64
}

type failure struct {
	hash  uint64
	at    engine.Instant
	pause time.Duration
	// recoveries is the upstream's count at the time.
	recoveries uint64
	cause      error
}

// holds is true of a question whose last fetch failed, however long ago.
func (c *failureCache) holds(hash uint64) bool { return c.hashes[hash%failureSlots].Load() == hash }

// recall returns the question's failure while its pause lasts. An upstream that
// has come back since ends all but the shortest pause.
func (c *failureCache) recall(hash uint64, now engine.Instant, recoveries func() uint64) error {
	if !c.holds(hash) {
		return nil
	}
	c.mu.Lock()
	f := c.slots[hash%failureSlots]
	c.mu.Unlock()
	if since := now.Sub(f.at); f.hash != hash || since >= f.pause || since >= firstPause && recoveries() != f.recoveries {
		return nil
	}
	return fmt.Errorf("%w: %w", errFailedBefore, f.cause)
}

func (c *failureCache) note(hash uint64, now engine.Instant, recoveries uint64, cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	pause := firstPause
	if last := c.slots[hash%failureSlots]; last.hash == hash && now.Sub(last.at) < 2*longestPause {
		if now.Sub(last.at) < firstPause { // asked side by side, so it is the same failure
			return
		}
		pause = min(2*last.pause, longestPause)
	}
	if c.slots == nil {
		c.slots = map[uint64]failure{}
	}
	c.slots[hash%failureSlots] = failure{hash, now, pause, recoveries, cause}
	c.hashes[hash%failureSlots].Store(hash)
}

func (c *failureCache) forget(hash uint64) {
	if !c.holds(hash) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.slots[hash%failureSlots].hash == hash {
		delete(c.slots, hash%failureSlots)
		c.hashes[hash%failureSlots].Store(0)
	}
}

func (c *failureCache) reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.slots = nil
}
