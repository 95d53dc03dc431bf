package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/hearthcache/hearth/protocols/dns/internal/udpmux"
)

const (
	idleTimeout = 30 * time.Second
	// maxConnections bounds the tries of one query on connections that break before any reply.
	maxConnections = 3
)

var errBroken = errors.New("the connection ended")

// transport is an open connection over TCP, TLS, HTTPS or QUIC, which carries many queries at once.
type transport interface {
	// exchange does not change the query. Its error is errBroken if a new connection might do better.
	exchange(ctx context.Context, query []byte) ([]byte, error)
	close()
}

// dialer keeps one connection to a server.
type dialer struct {
	tls *tls.Config

	mu      sync.Mutex
	current *connection
}

// connection is a transport and its users.
type connection struct {
	// ready is closed once transport or err is set, and unused once the connection is retired and has no users.
	ready, unused chan struct{}
	transport     transport
	err           error

	// Guarded by the dialer's lock.
	users              int
	lastUse, lastReply time.Time
}

// overConnection asks on the connection that is open. One that a firewall has
// forgotten gives no sign but silence, so if it stays silent for long, the query
// is also sent on a new one, and the first reply counts.
func (s *server) overConnection(ctx context.Context, r request, query []byte) ([]byte, error) {
	ctx, cancel := context.WithDeadlineCause(ctx, r.deadline, udpmux.ErrTimeout)
	defer cancel()
	d, sent, second := &s.dialer, time.Now(), make(chan []byte, 1)
	d.mu.Lock()
	kept := d.current
	proven := kept != nil && !kept.lastReply.IsZero()
	d.mu.Unlock()
	if proven {
		defer time.AfterFunc(min(mostPatience, r.settings.Timeout/3), func() {
			if ctx.Err() == nil && d.retireIfSilent(kept, sent) {
				if reply, err := s.persist(ctx, r.settings, query); err == nil {
					second <- reply
					cancel()
				}
			}
		}).Stop()
	}
	reply, err := s.persist(ctx, r.settings, query)
	if len(second) > 0 {
		return <-second, nil
	}
	return reply, err
}

// persist tries again on a new connection if one breaks, since a server may
// close it at any moment, and some do after each reply.
func (s *server) persist(ctx context.Context, settings *Settings, query []byte) ([]byte, error) {
	for fruitless := 0; ; {
		c, sent := s.acquire(settings), time.Now()
		reply, err := c.exchange(ctx, query)
		if errors.Is(err, udpmux.ErrTimeout) {
			s.dialer.retireIfSilent(c, sent)
		}
		proven := s.dialer.release(c, err)
		if !errors.Is(err, errBroken) || ctx.Err() != nil {
			return reply, err
		}
		if !proven {
			if fruitless++; fruitless == maxConnections {
				return nil, err
			}
		}
	}
}

func (c *connection) exchange(ctx context.Context, query []byte) ([]byte, error) {
	select {
	case <-c.ready:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	if c.err != nil {
		return nil, c.err
	}
	reply, err := c.transport.exchange(ctx, query)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return reply, err
}

// acquire returns the current connection, which may still be opening. release must follow.
func (s *server) acquire(settings *Settings) *connection {
	d := &s.dialer
	d.mu.Lock()
	defer d.mu.Unlock()
	c := d.current
	if c == nil {
		c = &connection{ready: make(chan struct{}), unused: make(chan struct{})}
		if d.current = c; !s.pool.spawn(func() { s.maintain(c, settings) }) {
			c.err = net.ErrClosed
			close(c.ready)
		}
	}
	c.users++
	return c
}

// release reports whether the connection has ever brought a reply.
func (d *dialer) release(c *connection, err error) (proven bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if c.lastUse = time.Now(); err == nil {
		c.lastReply = c.lastUse
	}
	if errors.Is(err, errBroken) {
		d.retire(c)
	}
	if c.users--; c.users == 0 && d.current != c {
		close(c.unused)
	}
	return !c.lastReply.IsZero()
}

// retire lets the connection's users finish, and gives it no new ones. It needs the lock.
func (d *dialer) retire(c *connection) {
	if d.current == c {
		if d.current = nil; c.users == 0 {
			close(c.unused)
		}
	}
}

func (d *dialer) retireIfSilent(c *connection, since time.Time) (silent bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if silent = !c.lastReply.After(since); silent {
		d.retire(c)
	}
	return silent
}

// maintain opens the connection, and closes it when it is no longer needed.
func (s *server) maintain(c *connection, settings *Settings) {
	d := &s.dialer
	ctx, cancel := context.WithTimeoutCause(s.pool.lifetime, settings.Timeout, udpmux.ErrTimeout)
	c.transport, c.err = s.dial(ctx, settings)
	if cancel(); c.err != nil {
		d.retireIfSilent(c, time.Now())
	}
	if close(c.ready); c.err != nil {
		return
	}
	defer c.transport.close()
	idle := time.NewTimer(idleTimeout)
	defer idle.Stop()
	for {
		select {
		case <-c.unused:
			return
		case <-s.pool.lifetime.Done():
			return
		case <-idle.C:
		}
		d.mu.Lock()
		left := idleTimeout - time.Since(c.lastUse)
		if c.users == 0 && left <= 0 {
			d.retire(c)
		}
		d.mu.Unlock()
		idle.Reset(max(left, time.Second))
	}
}

func (s *server) dial(ctx context.Context, settings *Settings) (transport, error) {
	source := netip.AddrPortFrom(settings.sourceFor(s.target.Address.Addr()), 0)
	if s.target.QUIC {
		return dialQUIC(ctx, source, s.target.Address, s.dialer.tls)
	}
	connect := func(ctx context.Context) (net.Conn, error) {
		plain := &net.Dialer{Timeout: settings.Timeout}
		if source.IsValid() {
			plain.LocalAddr = net.TCPAddrFromAddrPort(source)
		}
		return plain.DialContext(ctx, "tcp", s.target.Address.String())
	}
	if s.target.URL != "" {
		return newHTTPS(s.target.URL, connect, s.dialer.tls, settings.Timeout), nil
	}
	conn, err := connect(ctx)
	if err != nil {
		return nil, err
	}
	if s.dialer.tls != nil {
		secured := tls.Client(conn, s.dialer.tls)
		if err := secured.HandshakeContext(ctx); err != nil {
			_ = conn.Close()
			return nil, err
		}
		conn = secured
	}
	return newStream(conn), nil
}
