// Package backend makes whatever is behind the proxy look like one standalone
// Redis: a single server, a primary with replicas, a Sentinel group or a Cluster.
package backend

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"sync"

	"github.com/hearthcache/hearth/engine"
)

// Events tells the front end what its cache must know. Any field may be nil.
// The functions may run concurrently, must not block, and may call Primaries.
type Events struct {
	// PrimariesChanged follows a change in what Primaries returns, the first discovery included.
	PrimariesChanged func()
	// OwnerChanged says that keys have a new primary, which sends no invalidation:
	// entries must go and running fills be voided. It returns before any reply of
	// the new owner can be read.
	OwnerChanged func()
	// Uncacheable says that a running fill of key is answered from a slot in
	// migration, and must be voided. It returns before that reply can be read.
	Uncacheable func(key []byte)
}

// Backend is the servers of one Config. Its methods may run concurrently.
type Backend struct {
	config Config
	events Events
	log    *slog.Logger

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	workers sync.WaitGroup
	primary *node
}

var errClosed = errors.New("the upstream is closed")

// New returns at once, and finds the servers in the background. The config must have passed Check.
func New(config Config, events Events, log *slog.Logger) *Backend {
	b := &Backend{config: config.withDefaults(), events: events, log: log}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	b.primary = &node{backend: b, address: b.config.Address}
	return b
}

// Dial returns what behaves like a new connection to one standalone Redis: not
// authenticated, in database 0, speaking RESP2. Write it arrays of bulk strings
// only, cut anywhere, and keep reading while writing. While Redis is down, Dial
// fails at once.
func (b *Backend) Dial(ctx context.Context) (net.Conn, error) { return b.primary.dial(ctx) }

// DialService is Dial, authenticated as the proxy's own account if there is one.
func (b *Backend) DialService(ctx context.Context) (net.Conn, error) {
	conn, err := b.Dial(ctx)
	if err != nil {
		return nil, err
	}
	return b.signIn(conn, b.config.Username, b.config.Password)
}

// AppendFillMark appends what must directly precede each command of a cache
// fill, so that a primary answers it. The mark has no reply.
func (b *Backend) AppendFillMark(dst []byte) []byte { return dst }

// Primaries returns the sorted addresses of the servers that take writes. It is
// empty until they are known.
func (b *Backend) Primaries() []string { return []string{b.primary.address} }

// DialPrimary returns a plain connection to one of Primaries, authenticated as
// the proxy's own account if there is one.
func (b *Backend) DialPrimary(ctx context.Context, _ string) (net.Conn, error) {
	return b.DialService(ctx)
}

// Count records commands written to connections from Dial, and those that got no reply.
func (b *Backend) Count(requests, failures int) {
	b.primary.requests.Add(uint64(requests))
	b.primary.failures.Add(uint64(failures))
}

// Upstreams reports on every known server.
func (b *Backend) Upstreams() []engine.Upstream {
	return []engine.Upstream{b.primary.report("primary")}
}

// Close ends the backend's own work. Close the connections from Dial first:
// those that are left may stop working.
func (b *Backend) Close() {
	b.cancel()
	b.workers.Wait()
}

func (b *Backend) spawn(work func()) { go work() }
