package http

import (
	"context"
	"crypto/tls"
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/listen"
)

const maxStreams = 250

// listener is one bound endpoint.
type listener struct {
	server *Server
	socket net.Listener
	tls    *tls.Config
	scheme string
	port   int

	// Gates lend connections to http1 and give them to http2.
	http1, http2 *backend
	// serving ends, and closing is set, when Shutdown begins.
	serving     context.Context
	stopServing context.CancelFunc
	closing     atomic.Bool

	mu    sync.Mutex
	gates map[*gate]struct{}
	open  sync.WaitGroup // the gates; added to under mu, before closing
}

// Listen implements engine.Frontend.
func (s *Server) Listen(endpoint engine.Endpoint) (engine.Listener, error) {
	socket, err := listen.Stream(endpoint, s.log)
	if err != nil {
		return nil, err
	}
	l := &listener{server: s, socket: socket, scheme: "http", gates: map[*gate]struct{}{}}
	l.serving, l.stopServing = context.WithCancel(context.Background())
	if address, isTCP := socket.Addr().(*net.TCPAddr); isTCP {
		l.port = address.Port
	}
	if endpoint.TLS != nil {
		l.tls, l.scheme = endpoint.TLS.Clone(), "https"
		l.tls.NextProtos = []string{"h2", "http/1.1"}
	}
	s.listeningPorts.Store(l, l.port)
	return l, nil
}

func (l *listener) Serve() {
	l.http1, l.http2 = l.newBackend(), l.newBackend()
	l.http1.Protocols.SetHTTP1(true)
	l.http1.ConnContext = func(ctx context.Context, conn net.Conn) context.Context {
		return context.WithValue(ctx, guestKey{}, conn)
	}
	l.http1.ConnState = func(conn net.Conn, state http.ConnState) { conn.(*guest).enter(state) }

	setup := l.server.setup.Load()
	l.http2.Protocols.SetHTTP2(true)
	l.http2.Protocols.SetUnencryptedHTTP2(true)
	l.http2.ReadHeaderTimeout, l.http2.IdleTimeout = setup.headerTimeout, setup.idleTimeout
	l.http2.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: maxStreams, WriteByteTimeout: setup.clientTimeout}
	l.http2.ConnState = func(conn net.Conn, state http.ConnState) {
		if state == http.StateClosed {
			l.http2.released(conn)
		}
	}
	for _, b := range []*backend{l.http1, l.http2} {
		go func() { _ = b.Serve(b.queue) }() // it ends when the queue is closed
	}
	go l.accept()
}

func (l *listener) accept() {
	for {
		conn, err := l.socket.Accept()
		if err != nil {
			return
		}
		g := &gate{listener: l, socket: conn}
		if l.admit(g) {
			g.start()
		} else {
			_ = conn.Close()
		}
	}
}

func (l *listener) admit(g *gate) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closing.Load() {
		return false
	}
	if s := l.server; s.connections.Add(1) > s.setup.Load().maxConnections {
		s.connections.Add(-1)
		s.counters.refused.Add(1)
		return false
	}
	l.gates[g] = struct{}{}
	l.open.Add(1)
	return true
}

func (l *listener) forget(g *gate) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.gates, g)
	l.server.connections.Add(-1)
	l.open.Done()
}

func (l *listener) eachGate(visit func(*gate)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for g := range l.gates {
		visit(g)
	}
}

func (l *listener) Shutdown(ctx context.Context) {
	_ = l.socket.Close()
	l.closing.Store(true)
	l.stopServing()
	l.server.listeningPorts.Delete(l)
	if l.http1 == nil {
		return
	}
	l.eachGate((*gate).drain)
	drained := make(chan struct{})
	go func() {
		_ = l.http2.Shutdown(ctx) // what is left when ctx ends is closed below
		l.open.Wait()
		close(drained)
	}()
	select {
	case <-drained:
	case <-ctx.Done():
		l.eachGate(func(g *gate) { go g.cut() }) // a close waits for a hook that the lane is running
	}
	_ = l.http1.queue.Close()
}

// backend is a net/http server that gets its connections from gates.
type backend struct {
	*http.Server
	queue *queue
	// kept maps each connection given for good to a channel that is closed along with it.
	kept sync.Map
}

func (l *listener) newBackend() *backend {
	return &backend{
		queue: &queue{address: l.socket.Addr(), conns: make(chan net.Conn), closed: make(chan struct{})},
		Server: &http.Server{
			Handler: l, Protocols: new(http.Protocols), MaxHeaderBytes: maxHeadSize, DisableGeneralOptionsHandler: true,
			ErrorLog: log.New(complaints{l.server.log}, "", 0),
		},
	}
}

// complaints is net/http's log. All but a panic is about clients, who must not be able to fill the log.
type complaints struct{ log *slog.Logger }

func (c complaints) Write(line []byte) (int, error) {
	if text := strings.TrimSpace(string(line)); strings.Contains(text, ": panic serving ") {
		c.log.Error(text)
	} else {
		c.log.Debug(text)
	}
	return len(line), nil
}

// keep returns when the server has closed the connection, or will not take it.
func (b *backend) keep(conn net.Conn) {
	closed := make(chan struct{})
	b.kept.Store(conn, closed)
	if !b.queue.offer(conn) {
		b.released(conn)
	}
	<-closed
}

func (b *backend) released(conn net.Conn) {
	if closed, kept := b.kept.LoadAndDelete(conn); kept {
		close(closed.(chan struct{}))
	}
}

// queue is a net.Listener of connections that were accepted elsewhere.
type queue struct {
	address net.Addr
	conns   chan net.Conn
	closed  chan struct{}
	once    sync.Once
}

func (q *queue) offer(conn net.Conn) bool {
	select {
	case q.conns <- conn:
		return true
	case <-q.closed:
		return false
	}
}

func (q *queue) Accept() (net.Conn, error) {
	select {
	case conn := <-q.conns:
		return conn, nil
	case <-q.closed:
		return nil, net.ErrClosed
	}
}

func (q *queue) Close() error {
	q.once.Do(func() { close(q.closed) })
	return nil
}

func (q *queue) Addr() net.Addr { return q.address }
