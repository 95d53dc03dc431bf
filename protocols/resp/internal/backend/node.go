package backend

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const probeInterval = 100 * time.Millisecond

// node is one server and what is known of its health.
type node struct {
	backend *Backend
	address string
	ctx     context.Context // ends when the server is forgotten
	forget  context.CancelFunc
	pool    pool
	control control

	requests, failures atomic.Uint64
	roundTrip          atomic.Int64
	// down follows attempts to connect; unresponsive and inSync follow the periodic check.
	down, unresponsive, inSync, checking atomic.Bool
	// hung is set once the server has been silent for the whole timeout, and slow once
	// it has kept a handshake waiting. The next check that is answered clears both.
	hung, slow atomic.Bool
	health     health
	// leadsToPrimary is set while new connections to the configured address are known to reach one primary.
	leadsToPrimary atomic.Bool
	// hostname is the name that the server announces to its cluster, if any.
	hostname atomic.Pointer[string]
	// lastNamed is when a layout or a redirect last named the server, in Unix seconds.
	lastNamed atomic.Int64

	mu sync.Mutex
	// dialTimeout is set while the server lets connections time out. Callers then get
	// it at once, and only the prober waits. A refusal is quick, so it is simply tried again.
	dialTimeout error
	probing     bool
	// conns are the open connections that have not been retired.
	conns map[*Conn]struct{}
}

func newNode(b *Backend, address string) *node {
	n := &node{backend: b, address: address, conns: map[*Conn]struct{}{}, pool: pool{permits: make(chan struct{}, maxPermits)}}
	n.ctx, n.forget = context.WithCancel(b.ctx)
	n.lastNamed.Store(time.Now().Unix())
	return n
}

func (n *node) healthy() bool { return !n.down.Load() && !n.unresponsive.Load() }

func (n *node) dial(ctx context.Context) (*Conn, error) {
	if n.backend.ctx.Err() != nil {
		return nil, errClosed
	}
	n.mu.Lock()
	err := n.dialTimeout
	n.mu.Unlock()
	if err != nil {
		n.failures.Add(1)
		return nil, err
	}
	c := &Conn{node: n, opened: time.Now()}
	c.Conn, err = n.connect(ctx)
	if !errors.Is(ctx.Err(), context.Canceled) {
		n.observe(err)
	}
	if err != nil {
		n.failures.Add(1)
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.conns[c] = struct{}{}
	return c, nil
}

// connect checks a certificate against the name that the server announces. One
// that is made out to its address will do as well.
func (n *node) connect(ctx context.Context) (net.Conn, error) {
	if name, settings := n.hostname.Load(), n.backend.config.TLS; name != nil && settings != nil && settings.ServerName == "" {
		conn, err := n.connectAs(ctx, *name)
		if _, wrongName := errors.AsType[x509.HostnameError](err); !wrongName {
			return conn, err
		}
		if conn, addressErr := n.connectAs(ctx, n.host()); addressErr == nil {
			return conn, nil
		}
		return nil, err
	}
	return n.connectAs(ctx, n.host())
}

// announce records the server's host name. An empty one means that it has none.
func (n *node) announce(hostname string) {
	if hostname == "" {
		n.hostname.Store(nil)
	} else {
		n.hostname.Store(&hostname)
	}
}

func (n *node) connectAs(ctx context.Context, serverName string) (net.Conn, error) {
	config := &n.backend.config
	ctx, cancel := context.WithTimeout(ctx, config.ConnectTimeout)
	defer cancel()
	network := "tcp"
	if isPath(n.address) {
		network = "unix"
	}
	began := time.Now()
	conn, err := new(net.Dialer).DialContext(ctx, network, n.address)
	if err != nil {
		return nil, err
	}
	n.roundTrip.Store(int64(time.Since(began)))
	if config.TLS == nil {
		return conn, nil
	}
	settings := config.TLS
	if settings.ServerName == "" {
		settings = settings.Clone()
		settings.ServerName = serverName
	}
	secure := tls.Client(conn, settings)
	if err := secure.HandshakeContext(ctx); err != nil {
		_ = conn.Close()
		return nil, fmt.Errorf("TLS with %s: %w", n.address, err)
	}
	return secure, nil
}

// observe records the outcome of an attempt to reach the server.
func (n *node) observe(err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dialTimeout = nil
	if isTimeout(err) {
		n.dialTimeout = err
	}
	switch wasDown := n.down.Swap(err != nil); {
	case err != nil && !wasDown:
		n.backend.log.Warn("Redis is unreachable", "address", n.address, "error", err)
	case err == nil && wasDown:
		n.backend.log.Info("Redis is reachable again", "address", n.address)
	}
	if err != nil && !n.probing {
		n.probing = true
		n.backend.refresh.raise()
		n.backend.spawn(n.probe)
	}
}

// probe tries the server until it is back.
func (n *node) probe() {
	for sleep(n.ctx, probeInterval) && n.needsProbe() {
		conn, err := n.connect(n.ctx)
		if n.ctx.Err() != nil && err != nil {
			return
		}
		if err == nil {
			_ = conn.Close()
		}
		n.observe(err)
	}
}

func (n *node) needsProbe() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.probing = n.down.Load()
	return n.probing
}

func (n *node) report(role string) engine.Upstream {
	return engine.Upstream{
		Address: n.address, Role: role, Healthy: n.healthy(), RoundTrip: time.Duration(n.roundTrip.Load()),
		Requests: n.requests.Load(), Failures: n.failures.Load(),
	}
}

func isTimeout(err error) bool {
	var failure net.Error
	return errors.As(err, &failure) && failure.Timeout()
}

// sleep reports whether the whole time passed before ctx ended.
func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
