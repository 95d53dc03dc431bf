package resp

import (
	"context"
	"crypto/tls"
	"net"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/listen"
	"github.com/hearthcache/hearth/protocols/resp/internal/eventloop"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const handshakeTimeout = 10 * time.Second

type listener struct {
	server *Server
	socket *listen.Listener
	tls    *tls.Config

	// ctx ends when Shutdown stops waiting.
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	sessions map[*session]struct{}
	closed   bool
}

// Listen implements engine.Frontend.
func (s *Server) Listen(endpoint engine.Endpoint) (engine.Listener, error) {
	socket, err := listen.Stream(endpoint, s.log)
	if err != nil {
		return nil, err
	}
	l := &listener{server: s, socket: socket, tls: endpoint.TLS, sessions: map[*session]struct{}{}}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l, nil
}

func (l *listener) Serve() { l.running.Go(func() { l.socket.Serve(l.admit) }) }

func (l *listener) admit(conn net.Conn) {
	server := l.server
	if server.clients.Add(1) > int64(server.limits.Load().MaxClients) {
		server.clients.Add(-1)
		server.refusedClients.Add(1)
		if l.tls == nil { // a new socket has room, so this does not wait
			_, _ = conn.Write(wire.Error("ERR max number of clients reached"))
		}
		_ = conn.Close()
		return
	}
	l.running.Add(1)
	if l.tls == nil {
		l.start(conn)
		return
	}
	go func() {
		secure := tls.Server(conn, l.tls)
		ctx, cancel := context.WithTimeout(l.ctx, handshakeTimeout)
		defer cancel()
		if secure.HandshakeContext(ctx) == nil {
			l.start(secure)
			return
		}
		_ = conn.Close()
		l.forget(nil)
	}()
}

func (l *listener) start(conn net.Conn) {
	s := newSession(l, conn)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sessions[s], s.draining = struct{}{}, l.closed; l.closed {
		s.conn.Wake()
	}
	s.conn.Batch(eventloop.Batching{Preview: s.preview, Flush: s.flushReplies})
	s.conn.Start(s.receive, s.close)
}

// forget follows the end of a client, which has no session if its handshake failed.
func (l *listener) forget(s *session) {
	l.mu.Lock()
	delete(l.sessions, s)
	l.mu.Unlock()
	l.server.clients.Add(-1)
	l.running.Done()
}

func (l *listener) Shutdown(ctx context.Context) {
	_ = l.socket.Close()
	l.each((*session).drain)
	stop := context.AfterFunc(ctx, func() {
		l.cancel()
		l.each((*session).abort)
	})
	l.running.Wait()
	stop()
	l.cancel()
}

func (l *listener) each(act func(*session)) {
	l.mu.Lock()
	l.closed = true
	sessions := make([]*session, 0, len(l.sessions))
	for s := range l.sessions {
		sessions = append(sessions, s)
	}
	l.mu.Unlock()
	for _, s := range sessions {
		act(s)
	}
}
