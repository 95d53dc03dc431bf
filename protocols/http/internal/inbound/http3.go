package inbound

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/internal/listen"
)

const (
	// altSvcSeconds is how long a client may go on trying HTTP/3 after it has been turned off.
	altSvcSeconds = 86400
	// Beyond maxUnproven handshakes, new clients must first show that their address is their own.
	maxUnproven = 128
	// At shutdown, connections are closed once no request has been under way for a whole
	// quietTime, which lets the ends of the last responses arrive.
	quietTime = 300 * time.Millisecond
	// closeTime is for telling clients that their connections are closed, before the socket is.
	closeTime = 100 * time.Millisecond
)

var errNoRoom = errors.New("there are too many connections")

// quicListener serves HTTP/3 on the UDP port of a TLS listener.
type quicListener struct {
	owner     *Listener
	socket    *net.UDPConn
	transport *quic.Transport
	server    *http3.Server
	// handshakes counts the connections that are open but not yet accepted.
	handshakes atomic.Int64
	// begun and ended count requests.
	begun, ended atomic.Int64
	accepting    *quic.Listener
	serving      sync.WaitGroup
}

// handshakeKey holds the function that takes a connection out of the count of handshakes.
type handshakeKey struct{}

func (l *Listener) listenQUIC(endpoint engine.Endpoint) error {
	sockets, err := listen.Packets(endpoint, 1)
	if err != nil {
		return err
	}
	q := &quicListener{owner: l, socket: sockets[0]}
	q.transport = &quic.Transport{
		Conn: listen.ForQUIC(q.socket), ConnContext: q.admit,
		VerifySourceAddress: func(net.Addr) bool { return q.handshakes.Load() >= maxUnproven },
	}
	l.quic, l.AltSvc = q, []string{fmt.Sprintf(`h3=":%d"; ma=%d`, l.Port, altSvcSeconds)}
	return nil
}

// admit counts a connection from its first packet until ctx ends, which it does when the connection has closed.
func (q *quicListener) admit(ctx context.Context, _ *quic.ClientInfo) (context.Context, error) {
	s := q.owner.server
	if !s.enter() {
		return nil, errNoRoom
	}
	q.handshakes.Add(1)
	shaken := sync.OnceFunc(func() { q.handshakes.Add(-1) })
	context.AfterFunc(ctx, func() {
		shaken()
		s.Connections.Add(-1)
	})
	return context.WithValue(ctx, handshakeKey{}, shaken), nil
}

func (q *quicListener) serve(limits *Limits) {
	config := q.owner.tls.Clone()
	config.NextProtos, config.GetConfigForClient = []string{http3.NextProtoH3}, nil
	var err error
	// 0-RTT stays off, because an attacker could replay such a request, PURGE included.
	q.accepting, err = q.transport.Listen(config, &quic.Config{
		Allow0RTT: false, MaxIncomingStreams: maxStreams, HandshakeIdleTimeout: limits.HeaderTimeout, MaxIdleTimeout: limits.IdleTimeout,
	})
	if err != nil {
		q.owner.server.Log.Error(fmt.Sprintf("cannot serve HTTP/3 on %s", q.socket.LocalAddr()), "error", err)
		return
	}
	q.server = &http3.Server{
		Handler: http.HandlerFunc(q.serveHTTP), MaxHeaderBytes: http1.MaxHeadSize, ReadHeaderTimeout: limits.HeaderTimeout, IdleTimeout: limits.IdleTimeout,
		ConnContext: func(ctx context.Context, conn *quic.Conn) context.Context {
			conn.Context().Value(handshakeKey{}).(func())()
			return ctx
		},
	}
	q.serving.Go(func() { _ = q.server.ServeListener(q.accepting) }) // it ends only at shutdown
}

func (q *quicListener) serveHTTP(w http.ResponseWriter, r *http.Request) {
	q.begun.Add(1)
	defer q.ended.Add(1)
	// The head does not say whether a body follows. Only a request without one can be answered
	// from the cache, so look ahead, unless the client may be waiting for a response before it sends.
	if r.ContentLength < 0 && r.Method != http.MethodPost && r.Method != http.MethodPut && r.Method != http.MethodPatch {
		client, first := http.NewResponseController(w), make([]byte, 1)
		_ = client.SetReadDeadline(time.Now().Add(q.owner.server.Limits().HeaderTimeout))
		_, err := io.ReadFull(r.Body, first)
		_ = client.SetReadDeadline(time.Time{})
		switch {
		case err == nil:
			r.Body = resumedBody{io.MultiReader(bytes.NewReader(first), r.Body), r.Body}
		case errors.Is(err, io.EOF):
			r.ContentLength, r.Body = 0, http.NoBody
		default:
			panic(http.ErrAbortHandler)
		}
	}
	q.owner.handler.ServeHTTP(w, r)
}

type resumedBody struct {
	io.Reader
	io.Closer
}

func (q *quicListener) awaitQuiet(ctx context.Context) {
	for {
		ended := q.ended.Load()
		select {
		case <-ctx.Done():
			return
		case <-time.After(quietTime):
		}
		if q.begun.Load() == ended {
			return
		}
	}
}

// shutdown keeps the UDP port until its connections have ended, since they have no other.
func (q *quicListener) shutdown(ctx context.Context) {
	if q.server != nil {
		_ = q.accepting.Close()
		q.serving.Wait()
		// The library waits for clients to close, which one that has gone away never does.
		busy, quiet := context.WithCancel(ctx)
		closed := make(chan struct{})
		go func() {
			defer close(closed)
			_ = q.server.Shutdown(busy)
			quiet()
		}()
		q.awaitQuiet(busy)
		quiet()
		// It also waits for handlers, and one that leads a fetch outlasts its client.
		select {
		case <-closed:
		case <-time.After(closeTime):
		}
	}
	_, _ = q.transport.Close(), q.socket.Close()
}
