package resp

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	// heartbeat is how long a listener may be silent before it is sent PING.
	heartbeat = time.Second
	// A listener is tried again after a pause that doubles between these.
	shortestPause, longestPause = 50 * time.Millisecond, 2 * time.Second
)

// tracker learns of direct writes, through one broadcast listener on each primary.
// Its methods do nothing on a nil tracker.
type tracker struct {
	upstream *upstream
	prefixes []string
	ctx      context.Context
	cancel   context.CancelFunc

	// ready is set while every primary is heard. Without it the cache is not used.
	ready atomic.Bool
	// tried is closed once the tracker has been ready, has failed or has taken too long.
	tried     chan struct{}
	markTried func()

	mu        sync.Mutex
	primaries map[string]*primary
}

// primary is guarded by the tracker's lock.
type primary struct {
	stop  context.CancelFunc
	heard bool
}

func newTracker(u *upstream, prefixes []string) *tracker {
	t := &tracker{upstream: u, prefixes: outermost(prefixes), tried: make(chan struct{}), primaries: map[string]*primary{}}
	t.ctx, t.cancel = context.WithCancel(u.ctx)
	t.markTried = sync.OnceFunc(func() { close(t.tried) })
	time.AfterFunc(heartbeat, t.markTried)
	return t
}

// outermost leaves out the prefixes that others cover, since Redis refuses overlaps.
func outermost(prefixes []string) (kept []string) {
	for _, prefix := range slices.Sorted(slices.Values(prefixes)) {
		if len(kept) == 0 || !strings.HasPrefix(prefix, kept[len(kept)-1]) {
			kept = append(kept, prefix)
		}
	}
	return kept
}

func (t *tracker) isReady() bool { return t != nil && t.ready.Load() }

// isStarting reports whether it is worth waiting for tried.
func (t *tracker) isStarting() bool {
	if t == nil {
		return false
	}
	select {
	case <-t.tried:
		return false
	default:
		return true
	}
}

// covers reports whether writes to all the keys are reported.
func (t *tracker) covers(keys [][]byte) bool {
	if !t.isReady() {
		return false
	}
	for _, key := range keys {
		covered := len(t.prefixes) == 0
		for _, prefix := range t.prefixes {
			covered = covered || len(key) >= len(prefix) && string(key[:len(prefix)]) == prefix
		}
		if !covered {
			return false
		}
	}
	return true
}

func (t *tracker) stop() {
	if t != nil {
		t.cancel()
		t.markTried()
	}
}

// follow starts and stops listeners to match the primaries.
func (t *tracker) follow() {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	addresses := t.upstream.backend.Primaries()
	for address, p := range t.primaries {
		if !slices.Contains(addresses, address) {
			p.stop()
			delete(t.primaries, address)
		}
	}
	for _, address := range addresses {
		if t.primaries[address] == nil {
			ctx, stop := context.WithCancel(t.ctx)
			p := &primary{stop: stop}
			t.primaries[address] = p
			t.upstream.spawn(func() { t.keepListening(ctx, address, p) })
		}
	}
	t.review()
}

// review empties the cache, and voids running fills, both when notices may begin
// to be missed and when that ends. The lock is held.
func (t *tracker) review() {
	ready := len(t.primaries) > 0
	for _, p := range t.primaries {
		ready = ready && p.heard
	}
	if ready == t.ready.Load() || t.ctx.Err() != nil {
		return
	}
	t.ready.Store(false)
	t.upstream.server.writes.dropAll()
	if t.ready.Store(ready); ready {
		t.markTried()
	}
}

func (t *tracker) setHeard(p *primary, heard bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p.heard = heard
	t.review()
}

func (t *tracker) keepListening(ctx context.Context, address string, p *primary) {
	server := t.upstream.server
	pause, complained := shortestPause, false
	for {
		err := t.listen(ctx, address, func() {
			if t.setHeard(p, true); complained {
				server.log.Info("Redis reports its writes again", "address", address)
			}
			pause, complained = shortestPause, false
		})
		if ctx.Err() != nil {
			return
		}
		t.setHeard(p, false)
		if t.markTried(); !complained {
			complained = true
			server.losses.Add(1)
			server.log.Warn("Redis does not report its writes, so nothing is cached until it does", "address", address, "error", err)
		}
		select {
		case <-time.After(pause):
			pause = min(2*pause, longestPause)
		case <-ctx.Done():
			return
		}
	}
}

// listen runs one connection until it fails.
func (t *tracker) listen(ctx context.Context, address string, acknowledged func()) error {
	conn, err := t.upstream.backend.DialPrimary(ctx, address)
	if err != nil {
		return err
	}
	defer conn.Close()
	words := []string{"CLIENT", "TRACKING", "ON", "BCAST"}
	for _, prefix := range t.prefixes {
		words = append(words, "PREFIX", prefix)
	}
	reader := wire.NewReader(conn, maxOwnReply)
	replies, err := exchange(ctx, conn, reader, t.upstream.timeout, wire.AppendCommand(wire.AppendCommand(nil, "HELLO", "3"), words...), 2)
	if err = errors.Join(firstError(replies), err); err != nil {
		return err
	}
	acknowledged()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	return t.readNotices(conn, reader)
}

func (t *tracker) readNotices(conn net.Conn, reader *wire.Reader) error {
	server := t.upstream.server
	for pinged := false; ; {
		_ = conn.SetReadDeadline(time.Now().Add(heartbeat)) // on a closed connection the read fails
		message, err := reader.Value()
		if errors.Is(err, os.ErrDeadlineExceeded) && !pinged {
			pinged = true
			if _, err = conn.Write(wire.AppendCommand(nil, "PING")); err == nil {
				continue
			}
		}
		if err != nil {
			return err
		}
		if pinged = false; message.Kind != '>' || len(message.Items) != 2 || string(message.Items[0].Text) != "invalidate" {
			continue
		}
		keys := message.Items[1]
		if keys.Null {
			server.writes.dropAll()
		}
		for _, key := range keys.Items {
			server.writes.drop(string(key.Text))
		}
		server.notices.Add(uint64(max(len(keys.Items), 1)))
	}
}
