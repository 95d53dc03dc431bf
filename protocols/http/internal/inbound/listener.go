// Package inbound owns the connections of clients.
//
// A Conn reads each HTTP/1 connection, checks how every request is framed, and offers it to the
// Handler's fast lane. If the lane declines, ServeHTTP gets the request: directly if it is a plain
// GET or HEAD, and otherwise from net/http, to which the connection is lent for that one request.
// HTTP/2 connections belong to net/http throughout.
package inbound

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/listen"
	"github.com/hearthcache/hearth/protocols/internal/stream"
)

const maxStreams = 250

// Limits bound what clients may hold.
type Limits struct {
	HeaderTimeout, ClientTimeout, IdleTimeout time.Duration
	MaxConnections                            int64
	// FastLane lets plain requests do without net/http.
	FastLane bool
}

// Server is what the listeners of one front end share.
type Server struct {
	Log *slog.Logger
	// Limits returns those in force, which the caller must not change.
	Limits  func() *Limits
	Buffers stream.Pool
	Writes  stream.Batcher
	// Connections counts those that are open, and Refused those that MaxConnections turned away.
	Connections atomic.Int64
	Refused     *engine.Counter

	directs sync.Pool
}

// Handler answers the requests of one listener.
type Handler interface {
	http.Handler
	// TryLane may answer a request on the reader's goroutine. It must not keep head.
	TryLane(c *Conn, head []byte) (Pending, Verdict)
}

// Verdict is what the fast lane made of a request.
type Verdict uint8

// The verdicts.
const (
	// Declined leaves the request to ServeHTTP.
	Declined Verdict = iota
	// Served means that the response has been sent.
	Served
	// Broken means that the client did not take the response.
	Broken
)

// Pending is work that the lane began on a request which it then declined.
type Pending interface {
	// Abandon is called if ServeHTTP never took the work.
	Abandon()
}

// Listener is one bound endpoint.
type Listener struct {
	Scheme string
	// Port is 0 for a Unix socket.
	Port int
	// AltSvc has the line of the field that tells clients of HTTP/3, if that is served.
	AltSvc []string

	server  *Server
	handler Handler
	socket  *listen.Listener
	quic    *quicListener // nil without HTTP/3
	tls     *tls.Config

	// Connections are lent to http1 and given to http2.
	http1, http2 *backend
	// serving ends, and closing is set, when Shutdown begins.
	serving     context.Context
	stopServing context.CancelFunc
	closing     atomic.Bool

	mu    sync.Mutex
	conns map[*Conn]struct{}
	open  sync.WaitGroup // the conns; added to under mu, before closing
}

// Listen binds an endpoint, but takes no connection before Serve.
func (s *Server) Listen(endpoint engine.Endpoint, handler Handler) (*Listener, error) {
	socket, err := listen.Stream(endpoint, s.Log)
	if err != nil {
		return nil, err
	}
	l := &Listener{server: s, handler: handler, socket: socket, Scheme: "http", conns: map[*Conn]struct{}{}}
	l.serving, l.stopServing = context.WithCancel(context.Background())
	if address, isTCP := socket.Addr().(*net.TCPAddr); isTCP {
		l.Port = address.Port
	}
	if endpoint.TLS != nil {
		l.tls, l.Scheme = endpoint.TLS.Clone(), "https"
		l.tls.NextProtos = []string{"h2", "http/1.1"}
	}
	if endpoint.Challenges != nil {
		l.handler = challengeHandler{handler, endpoint.Challenges}
	}
	if endpoint.HTTP3 {
		if err := l.listenQUIC(endpoint); err != nil {
			_ = socket.Close()
			return nil, err
		}
	}
	return l, nil
}

// Addr returns the bound address.
func (l *Listener) Addr() net.Addr { return l.socket.Addr() }

// Closing reports whether Shutdown has begun.
func (l *Listener) Closing() bool { return l.closing.Load() }

// Serving returns a context that ends when Shutdown begins.
func (l *Listener) Serving() context.Context { return l.serving }

// Serve implements engine.Listener.
func (l *Listener) Serve() {
	l.http1, l.http2 = l.newBackend(), l.newBackend()
	l.http1.Protocols.SetHTTP1(true)
	l.http1.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		return context.WithValue(ctx, loanKey{}, conn)
	}
	l.http1.ConnState = func(conn net.Conn, state http.ConnState) { conn.(*Loan).enter(state) }

	limits := l.server.Limits()
	l.http2.ConnContext = l.http2.contextOf
	l.http2.Protocols.SetHTTP2(true)
	l.http2.Protocols.SetUnencryptedHTTP2(true)
	l.http2.ReadHeaderTimeout, l.http2.IdleTimeout = limits.HeaderTimeout, limits.IdleTimeout
	l.http2.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: maxStreams, WriteByteTimeout: limits.ClientTimeout}
	l.http2.ConnState = func(conn net.Conn, state http.ConnState) {
		if state == http.StateClosed {
			l.http2.released(conn)
		}
	}
	for _, b := range []*backend{l.http1, l.http2} {
		go func() { _ = b.Serve(b.queue) }() // it ends when the queue is closed
	}
	if l.quic != nil {
		l.quic.serve(limits)
	}
	go l.socket.Serve(l.accept)
}

func (l *Listener) accept(conn net.Conn) {
	socket, peer := listen.Unwrap(conn)
	c := &Conn{Listener: l, socket: socket, Address: peer.Client.Addr(), Sender: peer.Sender, Secure: peer.Secure}
	if !c.Address.IsValid() {
		c.Address = ClientAddress("")
	}
	if l.admit(c) {
		c.start()
	} else {
		_ = conn.Close()
	}
}

// enter counts a new connection, unless there is no room for it.
func (s *Server) enter() bool {
	if s.Connections.Add(1) > s.Limits().MaxConnections {
		s.Connections.Add(-1)
		s.Refused.Add(1)
		return false
	}
	return true
}

func (l *Listener) admit(c *Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closing.Load() || !l.server.enter() {
		return false
	}
	l.conns[c] = struct{}{}
	l.open.Add(1)
	return true
}

func (l *Listener) forget(c *Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, c)
	l.server.Connections.Add(-1)
	l.open.Done()
}

func (l *Listener) eachConn(visit func(*Conn)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for c := range l.conns {
		visit(c)
	}
}

// Shutdown implements engine.Listener.
func (l *Listener) Shutdown(ctx context.Context) {
	_ = l.socket.Close()
	l.closing.Store(true)
	l.stopServing()
	if l.quic != nil {
		var quic sync.WaitGroup
		defer quic.Wait()
		quic.Go(func() { l.quic.shutdown(ctx) })
	}
	if l.http1 == nil {
		return
	}
	l.eachConn((*Conn).drain)
	drained := make(chan struct{})
	go func() {
		_ = l.http2.Shutdown(ctx) // what is left when ctx ends is closed below
		l.open.Wait()
		close(drained)
	}()
	select {
	case <-drained:
	case <-ctx.Done():
		l.eachConn(func(c *Conn) { go c.cut() }) // a close waits for a hook that the lane is running
	}
	_ = l.http1.queue.Close()
}
