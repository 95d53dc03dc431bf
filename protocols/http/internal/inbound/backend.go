package inbound

import (
	"log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"

	"github.com/hearthcache/hearth/protocols/http/internal/http1"
)

// backend is a net/http server that gets its connections from the Listener.
type backend struct {
	*http.Server
	queue *queue
	// kept maps each connection given for good to a channel that is closed along with it.
	kept sync.Map
}

func (l *Listener) newBackend() *backend {
	return &backend{
		queue: &queue{address: l.socket.Addr(), conns: make(chan net.Conn), closed: make(chan struct{})},
		Server: &http.Server{
			Handler: l.handler, Protocols: new(http.Protocols), MaxHeaderBytes: http1.MaxHeadSize, DisableGeneralOptionsHandler: true,
			ErrorLog: log.New(complaints{l.server.Log}, "", 0),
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
