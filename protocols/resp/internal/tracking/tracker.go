// Package tracking learns of direct writes to Redis, through one CLIENT TRACKING
// listener in broadcast mode on each primary.
package tracking

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/writeguard"
)

// A listener is tried again after a pause that doubles between these.
const shortestPause, longestPause = 50 * time.Millisecond, 2 * time.Second

// Config is what a Tracker needs.
type Config struct {
	Backend *backend.Backend
	// Entries is told of each write.
	Entries *writeguard.Guard
	// Prefixes limit the keys that are tracked. None means every key.
	Prefixes []string
	Timeout  time.Duration
	// Spawn runs work in the background, unless it is too late.
	Spawn           func(work func()) bool
	Log             *slog.Logger
	Notices, Losses *engine.Counter
}

// Tracker keeps the listeners. Its methods may run concurrently. A nil Tracker covers no key.
type Tracker struct {
	config Config
	ctx    context.Context
	cancel context.CancelFunc

	// covered has the prefixes that every primary reports, or is nil if there are none.
	covered atomic.Pointer[[]string]
	// tried is closed once the tracker has been ready, has failed or has taken too long.
	tried     chan struct{}
	markTried func()
	// A round is a PING on every listener. These are the last that was asked for,
	// and the last that all have had answered.
	asked, answered atomic.Uint64

	mu        sync.Mutex
	primaries map[string]*primary
}

type primary struct {
	stop context.CancelFunc
	// wake tells the listener that a round has been asked for.
	wake chan struct{}
	// Guarded by the tracker's lock.
	covered  []string
	answered uint64
}

// New returns a tracker that has no listeners until Follow, and none after ctx ends.
func New(ctx context.Context, config Config) *Tracker {
	config.Prefixes = outermost(config.Prefixes)
	t := &Tracker{config: config, tried: make(chan struct{}), primaries: map[string]*primary{}}
	t.ctx, t.cancel = context.WithCancel(ctx)
	t.markTried = sync.OnceFunc(func() { close(t.tried) })
	time.AfterFunc(heartbeat, t.markTried)
	return t
}

// outermost leaves out the prefixes that others cover, since Redis refuses overlaps.
func outermost(prefixes []string) (kept []string) {
	if len(prefixes) == 0 {
		return []string{""}
	}
	for _, prefix := range slices.Sorted(slices.Values(prefixes)) {
		if len(kept) == 0 || !strings.HasPrefix(prefix, kept[len(kept)-1]) {
			kept = append(kept, prefix)
		}
	}
	return kept
}

// Ready reports whether every primary is heard.
func (t *Tracker) Ready() bool { return t != nil && t.covered.Load() != nil }

// Starting reports whether the first attempt to listen is still under way.
func (t *Tracker) Starting() bool {
	if t == nil || t.Ready() {
		return false
	}
	select {
	case <-t.tried:
		return false
	default:
		return true
	}
}

// AwaitStart waits while the tracker is Starting, which is a second at most.
func (t *Tracker) AwaitStart() { <-t.tried }

// Covers reports whether writes to all the keys are reported.
func (t *Tracker) Covers(keys [][]byte) bool {
	if t == nil {
		return false
	}
	prefixes := t.covered.Load()
	if prefixes == nil {
		return false
	}
	for _, key := range keys {
		covered := false
		for _, prefix := range *prefixes {
			covered = covered || prefix == "" || len(key) >= len(prefix) && string(key[:len(prefix)]) == prefix
		}
		if !covered {
			return false
		}
	}
	return true
}

// Fence stands for the writes that Redis had carried out when it was made. The
// zero value has been passed.
type Fence struct {
	tracker *Tracker
	round   uint64
}

// Fence returns a fence, and asks nothing of Redis yet.
func (t *Tracker) Fence() Fence {
	if t == nil {
		return Fence{}
	}
	return Fence{t, t.asked.Load() + 1}
}

// Passed reports whether all of the fence's writes have been reported, and if not
// sets about finding out. Redis sends the notice of a write before it reads any
// later command, so the reply to a PING on the listener comes after it.
func (f Fence) Passed() bool {
	t := f.tracker
	// The tracker that replaces a stopped one starts by emptying the cache.
	if t == nil || t.answered.Load() >= f.round || t.ctx.Err() != nil {
		return true
	}
	if t.asked.CompareAndSwap(f.round-1, f.round) {
		t.mu.Lock()
		defer t.mu.Unlock()
		for _, p := range t.primaries {
			select {
			case p.wake <- struct{}{}:
			default:
			}
		}
	}
	return false
}

// Stop ends the listeners.
func (t *Tracker) Stop() {
	if t != nil {
		t.cancel()
		t.markTried()
	}
}

// Follow starts and stops listeners to match the primaries.
func (t *Tracker) Follow() {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	addresses := t.config.Backend.Primaries()
	for address, p := range t.primaries {
		if !slices.Contains(addresses, address) {
			p.stop()
			delete(t.primaries, address)
		}
	}
	for _, address := range addresses {
		if t.primaries[address] == nil {
			ctx, stop := context.WithCancel(t.ctx)
			p := &primary{stop: stop, wake: make(chan struct{}, 1)}
			t.primaries[address] = p
			t.config.Spawn(func() { t.keepListening(ctx, address, p) })
		}
	}
	t.review()
}

// review empties the cache, and voids running fills, both when notices may begin
// to be missed and when that ends. The lock is held.
func (t *Tracker) review() {
	var covered, before []string
	if len(t.primaries) > 0 {
		covered = slices.Clone(t.config.Prefixes)
	}
	for _, p := range t.primaries {
		covered = slices.DeleteFunc(covered, func(prefix string) bool { return !slices.Contains(p.covered, prefix) })
	}
	if old := t.covered.Load(); old != nil {
		before = *old
	}
	if slices.Equal(covered, before) || t.ctx.Err() != nil {
		return
	}
	t.covered.Store(nil)
	if t.config.Entries.DropAll(); len(covered) > 0 {
		t.covered.Store(&covered)
		t.markTried()
	}
}

// report records what a primary reports now, and the last round that it has answered.
func (t *Tracker) report(p *primary, covered []string, round uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p.covered, p.answered = covered, round
	t.review()
	for _, other := range t.primaries {
		round = min(round, other.answered)
	}
	t.answered.Store(max(round, t.answered.Load()))
}

func (t *Tracker) keepListening(ctx context.Context, address string, p *primary) {
	log := t.config.Log
	pause, complained := shortestPause, false
	for {
		err := t.listen(ctx, address, p.wake, func(covered []string, round uint64) {
			if t.report(p, covered, round); complained {
				log.Info("Redis reports its writes again", "address", address)
			}
			pause, complained = shortestPause, false
		})
		if ctx.Err() != nil {
			return
		}
		t.report(p, nil, 0)
		if t.markTried(); !complained {
			complained = true
			t.config.Losses.Add(1)
			log.Warn("Redis does not report its writes, so nothing is cached until it does", "address", address, "error", err)
		}
		select {
		case <-time.After(pause):
			pause = min(2*pause, longestPause)
		case <-ctx.Done():
			return
		}
	}
}
