package sharedcache

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/engine"
)

const (
	// restAfterFailure is how long requests leave the tier alone after it failed one.
	restAfterFailure = 2 * time.Second
	maxQueuedWrites  = 1024
	writers          = 4
)

// tier is the module's use of Redis under one set of settings.
type tier struct {
	*module
	client        redis.UniversalClient
	clock         engine.Clock
	prefix        string
	protocols     []string
	timeout, wait time.Duration
	maxValue      int64
	secrets       secrets
	// warnPlain and warnLocked each log one line.
	warnPlain, warnLocked sync.Once

	// following is set while this node has heard of every purge in the stream.
	following atomic.Bool
	restUntil atomic.Int64
	// troubled is set from a failure until the next success, so that an outage is logged once.
	troubled atomic.Bool

	finished chan *claim
	// wake tells the sender of purges that there is work.
	wake chan struct{}
	// sending and reading are locks on the two ends of the stream, whose waits can be bounded.
	sending, reading chan struct{}

	lifetime context.Context
	stop     context.CancelFunc
	running  sync.WaitGroup
}

func startTier(m *module, client redis.UniversalClient, s engine.Settings) *tier {
	t := &tier{
		module: m, client: client, clock: m.engine.Clock(), prefix: s.Text("prefix"), protocols: s.Texts("protocols"),
		timeout: s.Duration("timeout"), wait: s.Duration("wait"), maxValue: s.Int("max_value"),
		secrets:  secrets{own: newCipher(s.Text("secret")), other: newCipher(s.Text("other_secret"))},
		finished: make(chan *claim, maxQueuedWrites), wake: make(chan struct{}, 1),
		sending: make(chan struct{}, 1), reading: make(chan struct{}, 1),
	}
	t.lifetime, t.stop = context.WithCancel(context.Background())
	t.running.Go(t.follow)
	t.running.Go(t.sendLoop)
	for range writers {
		t.running.Go(t.writeLoop)
	}
	return t
}

// close does nothing to a nil tier.
func (t *tier) close() {
	if t != nil {
		t.stop()
		_ = t.client.Close() // this ends a blocked read
		t.running.Wait()
	}
}

// usable is false for a nil tier.
func (t *tier) usable() bool {
	return t != nil && t.following.Load() && t.clock.Now() >= engine.Instant(t.restUntil.Load())
}

// call makes one exchange with Redis, for at most limit, and keeps track of its health.
func (t *tier) call(ctx context.Context, limit time.Duration, exchange func(context.Context) error) error {
	bounded, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := exchange(bounded)
	switch {
	case ctx.Err() != nil || t.lifetime.Err() != nil: // no fault of Redis
	case err != nil:
		t.failures.Add(1)
		t.restUntil.Store(int64(t.clock.Now().Add(restAfterFailure)))
		if !t.troubled.Swap(true) {
			t.engine.Log().Warn("shared_cache: Redis is failing, so fetches go to the origin", "cause", err)
		}
	case t.troubled.Load() && t.usable() && t.troubled.Swap(false):
		t.engine.Log().Info("shared_cache: Redis is back")
	}
	return err
}

// sleep reports false if ctx ended first.
func (t *tier) sleep(ctx context.Context, d time.Duration) bool {
	passed := make(chan struct{})
	defer t.clock.AfterFunc(d, func() { close(passed) }).Stop()
	select {
	case <-passed:
		return true
	case <-ctx.Done():
		return false
	}
}

// withLock runs work under a lock, unless ctx ends first.
func withLock(ctx context.Context, lock chan struct{}, work func() error) error {
	select {
	case lock <- struct{}{}:
		defer func() { <-lock }()
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// enqueue has a claim's response written and its lease ended, if it has either.
func (t *tier) enqueue(c *claim) {
	if c.entry == nil && c.lease == "" {
		return
	}
	select {
	case t.finished <- c:
	default:
		t.skipped.Add(1)
	}
}

func (t *tier) writeLoop() {
	for {
		select {
		case c := <-t.finished:
			if t.usable() {
				c.finish()
			} else {
				t.skipped.Add(1)
			}
		case <-t.lifetime.Done():
			return
		}
	}
}
