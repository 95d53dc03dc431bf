package multiplex

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/internal/stream"
	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/eventloop"
)

const (
	// maxLanes bounds the connections of one identity.
	maxLanes = 8
	// maxConns bounds those of all. A connection outlives its clients, so clients that
	// each bring a new password, such as a token, would otherwise use up Redis's.
	maxConns = 512
)

// ErrFull says that there is no room for the connection of another identity.
var ErrFull = errors.New("there are too many shared connections")

var errClosed = errors.New("the upstream has been replaced")

// Config is what a Pool needs.
type Config struct {
	Backend *backend.Backend
	Loops   *eventloop.Group
	Buffers *stream.Pool
	// Open returns a new connection on which Redis has accepted the identity.
	Open func(identity connstate.Identity) (*backend.Conn, error)
	// Explain words the failure of a connection for clients.
	Explain func(error) error
	// Timeout is how long Redis may be silent while it owes a reply.
	Timeout time.Duration
	// Gauge counts the open connections.
	Gauge *atomic.Int64
}

// Pool has a connection for each identity and lane that is in use. Its methods may run concurrently.
type Pool struct {
	config  Config
	running sync.WaitGroup

	mu      sync.Mutex
	current map[key]*attempt
	// open also has the connections that are retired but still owe replies.
	open   map[*Conn]key
	closed bool
}

type key struct {
	connstate.Identity
	lane int
}

// attempt is the opening of one connection, for all who wait for it.
type attempt struct {
	done chan struct{}
	// Written under the pool's lock, before done is closed.
	conn *Conn
	err  error
}

// NewPool returns a pool with no connections yet.
func NewPool(config Config) *Pool {
	return &Pool{config: config, current: map[key]*attempt{}, open: map[*Conn]key{}}
}

// Get returns the connection for clients of that identity in that lane. It may have to wait for it.
func (p *Pool) Get(ctx context.Context, identity connstate.Identity, lane int) (*Conn, error) {
	k := key{identity, lane % maxLanes}
	p.mu.Lock()
	if p.closed {
		p.mu.Unlock()
		return nil, errClosed
	}
	a := p.current[k]
	if a == nil && len(p.current) >= maxConns {
		p.mu.Unlock()
		return nil, ErrFull
	}
	if a == nil || a.conn != nil && !a.conn.Usable() {
		a = &attempt{done: make(chan struct{})}
		p.current[k] = a
		p.running.Go(func() { p.connect(k, a) })
	}
	p.mu.Unlock()
	select {
	case <-a.done:
		return a.conn, a.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Full reports whether Get may fail with ErrFull.
func (p *Pool) Full() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return len(p.current) >= maxConns
}

func (p *Pool) connect(k key, a *attempt) {
	origin, err := p.config.Open(k.Identity)
	p.mu.Lock()
	defer p.mu.Unlock()
	defer close(a.done)
	if err == nil && p.closed {
		_, err = origin.Close(), errClosed
	}
	if a.err = err; err != nil {
		delete(p.current, k)
		return
	}
	c := &Conn{Identity: k.Identity, Origin: origin, pool: p, socket: p.config.Loops.Adopt(origin.Conn, k.lane)}
	c.out.Init(c.socket, p.config.Buffers, &c.mu, func() {})
	a.conn, p.open[c] = c, k
	p.running.Add(1)
	p.config.Gauge.Add(1)
	c.mu.Lock()
	c.watchdog.timer = time.AfterFunc(p.period(), c.watch)
	c.mu.Unlock()
	origin.OnCut(c.abort)
	c.socket.Start(c.serve, c.closed)
}

func (p *Pool) forget(c *Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if k := p.open[c]; p.current[k] != nil && p.current[k].conn == c {
		delete(p.current, k)
	}
	delete(p.open, c)
	p.config.Gauge.Add(-1)
	p.running.Done()
}

// Close waits until the replies that are owed have come, or ctx ends, and closes the connections.
func (p *Pool) Close(ctx context.Context) {
	p.mu.Lock()
	p.closed = true
	conns := slices.Collect(maps.Keys(p.open))
	p.mu.Unlock()
	for _, c := range conns {
		c.retired.Store(true)
		defer context.AfterFunc(ctx, func() { c.abort(errClosed) })()
	}
	p.running.Wait()
}
