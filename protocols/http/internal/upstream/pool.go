package upstream

import (
	"cmp"
	"context"
	"crypto/tls"
	"math"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine/tlsclient"
)

const (
	idlePerOrigin = 256
	idleInAll     = 4096
	idleTimeout   = 50 * time.Second
	// maxAge retires a connection to a name, so that a new address is followed.
	maxAge     = 45 * time.Second
	sweepEvery = 5 * time.Second
)

// Dialing is what groups must have in common to share connections.
type Dialing struct {
	ConnectTimeout time.Duration
	TLS            tlsclient.Setup
	// PlainHTTP2 speaks HTTP/2 to an origin without TLS.
	PlainHTTP2 bool
	// MaxConnections, unless it is 0, bounds the calls under way at each origin. At most
	// MaxQueued more wait, each for QueueTimeout.
	MaxConnections, MaxQueued int
	QueueTimeout              time.Duration
}

type poolKey struct {
	Address
	Dialing
}

// pool holds the connections to one origin. Those of a regex rule's origin differ in authority.
type pool struct {
	poolKey
	client *Client
	tls    *tls.Config
	// slots has an element for each call under way, or is nil for no limit.
	slots  chan struct{}
	queued atomic.Int64

	mu   sync.Mutex
	idle []*conn // the most recently used is last
	// multiplexed are the HTTP/2 connections, busy or not.
	multiplexed []*http2Conn
	// dialing has a channel, closed at the end, for each authority that is being dialled for HTTP/2.
	dialing map[string]chan struct{}
	// spokeHTTP2 is what the last connection that offered it came to.
	spokeHTTP2 bool
	sweeper    *time.Timer
	closed     bool
}

func newPool(client *Client, key poolKey) *pool {
	p := &pool{poolKey: key, client: client, dialing: map[string]chan struct{}{}}
	if key.Scheme == "https" {
		p.tls = key.TLS.Config()
	}
	p.spokeHTTP2 = key.PlainHTTP2 && key.Scheme == "http"
	if key.MaxConnections > 0 {
		p.slots = make(chan struct{}, key.MaxConnections)
	}
	return p
}

// takeSlot waits in line for the right to a connection.
func (p *pool) takeSlot(ctx context.Context) error {
	if p.slots == nil {
		return nil
	}
	select {
	case p.slots <- struct{}{}:
		return nil
	default:
	}
	defer p.queued.Add(-1)
	if p.queued.Add(1) <= int64(p.MaxQueued) {
		p.client.Queued.Add(1)
		defer p.client.Queued.Add(-1)
		timer := time.NewTimer(p.QueueTimeout)
		defer timer.Stop()
		select {
		case p.slots <- struct{}{}:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		case <-timer.C:
		}
	}
	p.client.Overflows.Add(1)
	return ErrBusy
}

func (p *pool) freeSlot() {
	if p.slots != nil {
		<-p.slots
	}
}

// connect returns a connection for one call, and whether it has been used before.
func (p *pool) connect(ctx context.Context, authority string, onlyHTTP1, fresh bool) (t transport, reused bool, err error) {
	for waited := false; !fresh; {
		idle, shared, dialed := p.find(authority, onlyHTTP1)
		switch {
		case shared != nil:
			return shared.newStream(), true, nil
		case idle != nil && idle.current():
			return idle, true, nil
		case idle != nil:
			idle.close()
		case dialed != nil && !waited: // once only, or calls would wait in turn for an origin that is down
			waited = true
			select {
			case <-dialed:
			case <-ctx.Done():
				return nil, false, ctx.Err()
			}
		default:
			fresh = true
		}
	}
	defer p.announceDial(authority, onlyHTTP1)()
	t, err = p.dial(ctx, authority, onlyHTTP1)
	return t, false, err
}

// find returns at most one of: an idle connection, a reserved place on a shared one, and a dial to wait for.
func (p *pool) find(authority string, onlyHTTP1 bool) (*conn, *http2Conn, <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, shared := range p.multiplexed {
		if !onlyHTTP1 && shared.authority == authority && shared.reserve() {
			return nil, shared, nil
		}
	}
	for i, c := range slices.Backward(p.idle) {
		if c.authority == authority {
			p.idle = slices.Delete(p.idle, i, i+1)
			p.client.idle.Add(-1)
			return c, nil, nil
		}
	}
	if onlyHTTP1 || !p.spokeHTTP2 {
		return nil, nil, nil
	}
	return nil, nil, p.dialing[authority]
}

// announceDial has other calls wait for a connection that they can probably share, until done is called.
func (p *pool) announceDial(authority string, onlyHTTP1 bool) (done func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if onlyHTTP1 || !p.spokeHTTP2 || p.dialing[authority] != nil {
		return func() {}
	}
	dialed := make(chan struct{})
	p.dialing[authority] = dialed
	return func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.dialing, authority)
		close(dialed)
	}
}

func (p *pool) dial(ctx context.Context, authority string, onlyHTTP1 bool) (transport, error) {
	server := url.URL{Host: authority}
	socket, err := p.dialSocket(ctx, &server)
	if err != nil {
		return nil, err
	}
	retires := p.client.Clock.Now().Add(maxAge)
	if _, err := netip.ParseAddr(server.Hostname()); err == nil || p.Socket != "" {
		retires = math.MaxInt64
	}
	carrier, http2 := socket, p.PlainHTTP2 && !onlyHTTP1
	if p.Scheme == "https" {
		secure, err := p.handshake(ctx, socket, server.Hostname(), onlyHTTP1)
		if err != nil {
			_ = socket.Close()
			return nil, err
		}
		carrier, http2 = secure, secure.ConnectionState().NegotiatedProtocol == "h2"
	}
	if !onlyHTTP1 {
		p.mu.Lock()
		p.spokeHTTP2 = http2
		p.mu.Unlock()
	}
	if http2 {
		return p.startHTTP2(ctx, carrier, authority, retires)
	}
	return newConn(p, socket, carrier, authority, retires), nil
}

func (p *pool) dialSocket(ctx context.Context, server *url.URL) (net.Conn, error) {
	dialer := net.Dialer{Timeout: p.ConnectTimeout}
	if p.Socket != "" {
		return dialer.DialContext(ctx, "unix", p.Socket)
	}
	port := "80"
	if p.Scheme == "https" {
		port = "443"
	}
	return dialer.DialContext(ctx, "tcp", net.JoinHostPort(server.Hostname(), cmp.Or(server.Port(), port)))
}

func (p *pool) handshake(ctx context.Context, socket net.Conn, host string, onlyHTTP1 bool) (*tls.Conn, error) {
	config := p.tls.Clone()
	config.ServerName, config.NextProtos = cmp.Or(config.ServerName, host), []string{"h2", "http/1.1"}
	if onlyHTTP1 {
		config.NextProtos = config.NextProtos[1:]
	}
	ctx, cancel := context.WithTimeout(ctx, p.ConnectTimeout)
	defer cancel()
	secure := tls.Client(socket, config)
	return secure, secure.HandshakeContext(ctx)
}

// put keeps a connection for another call, if there is room.
func (p *pool) put(c *conn) {
	p.mu.Lock()
	keep := !p.closed && len(p.idle) < idlePerOrigin && p.client.idle.Load() < idleInAll
	// A retry dials past idle connections, so there may be more than the limit.
	if keep = keep && (p.slots == nil || len(p.idle) < p.MaxConnections); keep {
		p.idle = append(p.idle, c)
		p.client.idle.Add(1)
		p.sweepLater()
	}
	p.mu.Unlock()
	if !keep {
		c.close()
	}
}

// sweepLater needs the lock.
func (p *pool) sweepLater() {
	if p.sweeper == nil && !p.closed && len(p.idle)+len(p.multiplexed) > 0 {
		p.sweeper = time.AfterFunc(sweepEvery, p.sweep)
	}
}

// sweep closes the connections that no call will use again.
func (p *pool) sweep() {
	var finished []func()
	p.mu.Lock()
	if p.sweeper != nil {
		p.sweeper.Stop()
	}
	p.idle = slices.DeleteFunc(p.idle, func(c *conn) bool {
		ended := p.closed || !c.current() || !c.probe.quiet()
		if ended {
			p.client.idle.Add(-1)
			finished = append(finished, c.close)
		}
		return ended
	})
	p.multiplexed = slices.DeleteFunc(p.multiplexed, func(c *http2Conn) bool {
		ended := c.finished()
		if ended {
			finished = append(finished, c.close)
		}
		return ended
	})
	p.sweeper = nil
	p.sweepLater()
	p.mu.Unlock()
	for _, closeConn := range finished {
		closeConn()
	}
}

// close makes the pool keep no connection from now on. Calls still work.
func (p *pool) close() {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.sweep()
}
