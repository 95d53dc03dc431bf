package dns

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
)

// maxSameRelays bounds the fetches of one question that are under way past the
// cache. A query that comes back through a forwarding loop would otherwise be sent
// round again for ever; with the cache, it joins its own fetch and times out.
const maxSameRelays = 32

var errTooManyRelays = errors.New("too many fetches of the same question are under way")

// relayLimit is a semaphore for each question that is being relayed.
type relayLimit struct {
	mu     sync.Mutex
	byHash map[uint64]*relaySlots
	// warned is when a loop was last logged.
	warned atomic.Int64
}

type relaySlots struct {
	taken chan struct{}
	// users hold a slot or wait for one.
	users int
}

// acquire waits for a slot, and reports whether it had to. Unless it fails, release must follow.
func (l *relayLimit) acquire(ctx context.Context, hash uint64, timeout time.Duration) (queued bool, err error) {
	l.mu.Lock()
	if l.byHash == nil {
		l.byHash = map[uint64]*relaySlots{}
	}
	slots := l.byHash[hash]
	if slots == nil {
		slots = &relaySlots{taken: make(chan struct{}, maxSameRelays)}
		l.byHash[hash] = slots
	}
	slots.users++
	queued = slots.users > maxSameRelays
	l.mu.Unlock()
	if queued {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	select {
	case slots.taken <- struct{}{}:
		return queued, nil
	case <-ctx.Done():
		l.leave(hash)
		return queued, errTooManyRelays
	}
}

func (l *relayLimit) release(hash uint64) { <-l.leave(hash).taken }

func (l *relayLimit) leave(hash uint64) *relaySlots {
	l.mu.Lock()
	defer l.mu.Unlock()
	slots := l.byHash[hash]
	if slots.users--; slots.users == 0 {
		delete(l.byHash, hash)
	}
	return slots
}

// warnOfLoop logs once a minute at most.
func (x *exchange) warnOfLoop() {
	warned, now := &x.server.relays.warned, x.server.clock.Now()
	if last := warned.Load(); now.Sub(engine.Instant(last)) >= time.Minute && warned.CompareAndSwap(last, int64(now)) {
		x.server.log.Warn(fmt.Sprintf("DNS forwarding loop suspected: %s %s was asked of %s %d times at once without an answer, last for %s",
			x.Name(), dns.Type(x.query.Type), x.query.Group, maxSameRelays, x.query.Client.Addr()))
	}
}
