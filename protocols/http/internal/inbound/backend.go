package inbound

import (
	"context"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"

	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/internal/stream"
)

// backend is a net/http server that gets its connections from the Listener.
type backend struct {
	*http.Server
	queue *queue
	// kept maps each connection given for good to its keptConn.
	kept sync.Map
}

func (l *Listener) newBackend() *backend {
	return &backend{
		queue: &queue{address: l.socket.Addr(), conns: make(chan net.Conn), closed: make(chan struct{})},
		Server: &http.Server{
			Handler: http.HandlerFunc(l.serveHTTP), Protocols: new(http.Protocols), MaxHeaderBytes: http1.MaxHeadSize, DisableGeneralOptionsHandler: true,
			ErrorLog: log.New(complaints{l.server.Log}, "", 0),
		},
	}
}

// serveHTTP gives a request from behind a proxy its client's address.
func (l *Listener) serveHTTP(w http.ResponseWriter, r *http.Request) {
	growStack(r.ProtoMajor)
	if c := ConnOf(r.Context()); c != nil && c.Sender.IsValid() {
		r.RemoteAddr = netip.AddrPortFrom(c.Address, 0).String()
	}
	l.handler.ServeHTTP(w, r)
}

// growStack gives a new goroutine the stack that a request needs. That costs less now, with
// few frames to move, than in several steps deep inside the handler.
//
//go:noinline
func growStack(index int) byte {
	var room [12 << 10]byte
	return room[index&1]
}

// batchedSocket lets the other streams of an HTTP/2 connection get their frames ready while one flushes.
type batchedSocket struct {
	net.Conn
	writes *stream.Batcher // nil for HTTP/1, which joins a batch once for each response
}

func (s *batchedSocket) Write(p []byte) (int, error) {
	if s.writes != nil {
		s.writes.Join()
	}
	return s.Conn.Write(p)
}

type connKey struct{}

// ConnOf returns the connection of a request, or nil for HTTP/3.
func ConnOf(ctx context.Context) *Conn {
	if loan := LoanOf(ctx); loan != nil {
		return loan.lender
	}
	c, _ := ctx.Value(connKey{}).(*Conn)
	return c
}

// keptConn is a connection that net/http has for good.
type keptConn struct {
	owner  *Conn
	closed chan struct{}
}

func (b *backend) contextOf(ctx context.Context, conn net.Conn) context.Context {
	if kept, found := b.kept.Load(conn); found {
		return context.WithValue(ctx, connKey{}, kept.(keptConn).owner)
	}
	return ctx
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
func (b *backend) keep(owner *Conn, conn net.Conn) {
	closed := make(chan struct{})
	b.kept.Store(conn, keptConn{owner, closed})
	if !b.queue.offer(conn) {
		b.released(conn)
	}
	<-closed
}

func (b *backend) released(conn net.Conn) {
	if kept, found := b.kept.LoadAndDelete(conn); found {
		close(kept.(keptConn).closed)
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
