// Package backend makes whatever is behind the proxy look like one standalone
// Redis: a single server, a primary with replicas, a Sentinel group or a Cluster.
package backend

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/command"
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
	// ServerChanged says that the address leads to a server that may be of another version.
	ServerChanged func()
	// Uncacheable says that a running fill of key is answered from a slot that
	// is moving or has just moved, and must be voided. It returns before that reply
	// can be read.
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

	layout      atomic.Pointer[layout]
	table       atomic.Pointer[command.Table]
	discovered  chan struct{} // closed once the first search for the servers has ended
	refresh     signal        // asks for another search
	source      atomic.Pointer[node]
	rotation    atomic.Uint32 // spreads reads
	noReplicas  sync.Once     // for a warning
	retirements atomic.Uint64

	mu      sync.Mutex
	nodes   map[string]*node
	failure error // of the last search
}

var errClosed = errors.New("the upstream is closed")

// New returns at once, and finds the servers in the background. The config must have passed Check.
func New(config Config, events Events, log *slog.Logger) *Backend {
	b := &Backend{
		config: config.withDefaults(), events: events, log: log,
		discovered: make(chan struct{}), refresh: newSignal(), nodes: map[string]*node{},
	}
	b.ctx, b.cancel = context.WithCancel(context.Background())
	if b.config.Address != "" {
		b.layout.Store(newLayout([]shard{{primary: b.node(b.config.Address), replicas: b.nodesAt(b.config.Replicas)}}, nil))
	}
	if b.routes() {
		b.table.Store(command.Builtin())
	}
	b.spawn(b.discover)
	for _, sentinel := range b.nodesAt(b.config.Sentinel) {
		b.spawn(func() { b.followSentinel(sentinel) })
	}
	return b
}

func (b *Backend) isCluster() bool { return len(b.config.Cluster) > 0 }

func (b *Backend) readsReplicas() bool { return b.config.FindReplicas || len(b.config.Replicas) > 0 }

// routes reports whether a connection's commands may go to different servers.
func (b *Backend) routes() bool { return b.isCluster() || b.readsReplicas() }

// IsDirect reports whether what Dial returns is a connection of Redis's own.
func (b *Backend) IsDirect() bool { return !b.routes() }

// Dial returns what behaves like a new connection to one standalone Redis: not
// authenticated, in database 0, speaking RESP2. Write it arrays of bulk strings
// only, cut anywhere, and never CLIENT REPLY OFF or SKIP; keep reading while
// writing. While Redis is down, Dial fails at once or, where there are several
// servers, the commands for that one do: see Failure.
func (b *Backend) Dial(ctx context.Context) (*Conn, error) {
	current, err := b.awaitLayout(ctx)
	switch {
	case err != nil:
		return nil, err
	case b.routes():
		return b.startSession()
	}
	primary := current.shards[0].primary
	if primary.hung.Load() {
		primary.failures.Add(1)
		return nil, fmt.Errorf("cannot reach %s: %w", primary.address, errHung)
	}
	conn, err := primary.dial(ctx)
	switch {
	case err != nil:
		b.refresh.raise()
	case current.epoch.Err() != nil: // the Sentinels named another while it was being opened
		_ = conn.Close()
		return b.Dial(ctx)
	}
	return conn, err
}

// Recheck brings the next check forward, after a sign that the primary has changed.
func (b *Backend) Recheck() { b.refresh.raise() }

// Retirements counts the times that connections have been retired. While it stays
// the same, so do the servers as far as is known.
func (b *Backend) Retirements() uint64 { return b.retirements.Load() }

// IsDemotion reports whether a reply is a replica's refusal of a command: Redis's
// READONLY, or the REDIRECT that Valkey gives instead.
func IsDemotion(reply []byte) bool {
	return hasPrefix(reply, "-READONLY ") || hasPrefix(reply, "-REDIRECT ")
}

const failurePrefix = "ERR upstream failed: "

// Failure returns the cause if a reply says that a server could not be reached
// or did not answer, and nil for any reply of Redis's own.
func Failure(reply []byte) error {
	if !hasPrefix(reply, "-"+failurePrefix) {
		return nil
	}
	return errors.New(strings.TrimSpace(string(reply[len("-"+failurePrefix):])))
}

func (b *Backend) awaitLayout(ctx context.Context) (*layout, error) {
	if current := b.layout.Load(); current != nil {
		return current, nil
	}
	ctx, cancel := context.WithTimeout(ctx, b.config.ConnectTimeout)
	defer cancel()
	select {
	case <-b.discovered:
	case <-ctx.Done():
		return nil, fmt.Errorf("no answer yet from %s", b.config)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if current := b.layout.Load(); current != nil {
		return current, nil
	}
	b.refresh.raise()
	return nil, b.failure
}

// DialService is Dial, authenticated as the proxy's own account if there is one.
func (b *Backend) DialService(ctx context.Context) (*Conn, error) {
	conn, err := b.Dial(ctx)
	if err != nil {
		return nil, err
	}
	return signIn(conn, b.config.Timeout, b.config.Username, b.config.Password)
}

// AppendFillMark appends what must directly precede each command of a cache
// fill, so that a primary answers it. The mark has no reply.
func (b *Backend) AppendFillMark(dst []byte) []byte {
	if !b.routes() {
		return dst
	}
	return append(dst, "*0\r\n"...) // an empty request, which Redis itself would skip
}

// Primaries returns the sorted addresses of the servers that take writes. It is
// empty until they are known.
func (b *Backend) Primaries() []string { return b.layout.Load().primaryAddresses() }

// DialPrimary returns a plain connection to one of Primaries, authenticated as
// the proxy's own account if there is one.
func (b *Backend) DialPrimary(ctx context.Context, address string) (*Conn, error) {
	if !slices.Contains(b.Primaries(), address) {
		return nil, fmt.Errorf("%s is not a primary", address)
	}
	return b.node(address).dialService(ctx, b.config.Timeout)
}

// Count records commands written to connections from Dial, and those that got no reply.
func (b *Backend) Count(requests, failures int) {
	// Sessions count for themselves, by server.
	if current := b.layout.Load(); current != nil && !b.routes() {
		current.shards[0].primary.requests.Add(uint64(requests))
		current.shards[0].primary.failures.Add(uint64(failures))
	}
}

// Upstreams reports on every known server.
func (b *Backend) Upstreams() []engine.Upstream {
	var all []engine.Upstream
	if current := b.layout.Load(); current != nil {
		for _, shard := range current.shards {
			all = append(all, shard.primary.report("primary"))
			for _, replica := range shard.replicas {
				report := replica.report("replica")
				report.Healthy = report.Healthy && replica.inSync.Load()
				all = append(all, report)
			}
		}
	} else {
		for _, seed := range b.nodesAt(b.config.Cluster) {
			report := seed.report("seed")
			report.Healthy = false
			all = append(all, report)
		}
	}
	for _, sentinel := range b.nodesAt(b.config.Sentinel) {
		all = append(all, sentinel.report("sentinel"))
	}
	return all
}

// Close ends the backend's own work. Close the connections from Dial first:
// those that are left may stop working.
func (b *Backend) Close() {
	b.mu.Lock()
	b.cancel()
	b.mu.Unlock()
	b.workers.Wait()
}

// spawn starts work that Close waits for, unless it is too late.
func (b *Backend) spawn(work func()) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ctx.Err() != nil {
		return false
	}
	b.workers.Go(work)
	return true
}

// node returns the server at an address, making it known if need be.
func (b *Backend) node(address string) *node {
	b.mu.Lock()
	defer b.mu.Unlock()
	n := b.nodes[address]
	if n == nil {
		n = newNode(b, address)
		b.nodes[address] = n
	}
	return n
}

func (b *Backend) nodesAt(addresses []string) []*node {
	nodes := make([]*node, len(addresses))
	for i, address := range addresses {
		nodes[i] = b.node(address)
	}
	return nodes
}
