package dns

import (
	"context"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
	"github.com/hearthcache/hearth/protocols/internal/listen"
)

// The error codes of RFC 9250, 4.3.
const (
	doqNoError          = 0
	doqProtocolError    = 2
	doqRequestCancelled = 3
	doqExcessiveLoad    = 4
)

const (
	// Past so many handshakes in a second, clients must first show that they are at their address.
	unprovenHandshakes = 100
	// quicWindow bounds a connection's bytes that have not been read, and maxQUICQuery those of a stream that have.
	quicWindow   = 128 << 10
	maxQUICQuery = 4096
	// quicLinger lets the last replies leave, since closing a connection discards what it has not sent.
	quicLinger = 100 * time.Millisecond
)

// quicListener serves DNS over QUIC (RFC 9250). It takes no 0-RTT data, which could be replayed.
type quicListener struct {
	server    *Server
	socket    *net.UDPConn
	transport *quic.Transport
	listener  *quic.Listener
	// handshakes counts those begun in the second.
	second, handshakes atomic.Int64

	work sync.WaitGroup
	// reading ends when Shutdown begins, and waiting when it runs out of time.
	reading, waiting   context.Context
	stopReading, abort context.CancelFunc
}

func (s *Server) listenQUIC(endpoint engine.Endpoint) (engine.Listener, error) {
	if endpoint.TLS == nil {
		return nil, errors.New("DNS over QUIC needs TLS")
	}
	sockets, err := listen.Packets(endpoint, 1)
	if err != nil {
		return nil, err
	}
	socket := sockets[0]
	l := &quicListener{server: s, socket: socket}
	l.transport = &quic.Transport{Conn: listen.ForQUIC(socket), VerifySourceAddress: l.flooded}
	security := endpoint.TLS.Clone()
	security.NextProtos = []string{"doq"}
	if l.listener, err = l.transport.Listen(security, &quic.Config{GetConfigForClient: l.configure}); err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	l.waiting, l.abort = context.WithCancel(context.Background())
	l.reading, l.stopReading = context.WithCancel(l.waiting)
	return l, nil
}

func (l *quicListener) configure(*quic.ClientInfo) (*quic.Config, error) {
	config := l.server.config.Load()
	return &quic.Config{
		MaxIdleTimeout: config.IdleTimeout, MaxIncomingStreams: int64(config.MaxPipelined), MaxIncomingUniStreams: -1,
		InitialStreamReceiveWindow: quicWindow, MaxStreamReceiveWindow: quicWindow,
		InitialConnectionReceiveWindow: quicWindow, MaxConnectionReceiveWindow: quicWindow,
	}, nil
}

func (l *quicListener) flooded(net.Addr) bool {
	if now := time.Now().Unix(); l.second.Swap(now) != now {
		l.handshakes.Store(0)
	}
	return l.handshakes.Add(1) > unprovenHandshakes
}

// Serve implements engine.Listener.
func (l *quicListener) Serve() {
	s := l.server
	l.work.Go(func() {
		for {
			conn, err := l.listener.Accept(l.reading)
			if err != nil {
				return
			}
			if !s.connections.acquire(s.config.Load().MaxConnections) {
				s.stats.refusedConnections.Add(1)
				_ = conn.CloseWithError(doqExcessiveLoad, "")
				continue
			}
			l.work.Go(func() {
				defer s.connections.release()
				l.serveConn(conn)
			})
		}
	})
}

// Shutdown implements engine.Listener.
func (l *quicListener) Shutdown(ctx context.Context) {
	_ = l.listener.Close()
	l.stopReading()
	drain(ctx, &l.work, l.abort)
	l.abort()
	_, _ = l.transport.Close(), l.socket.Close()
}

// serveConn closes a connection that brings no queries, even if it is kept alive with pings.
func (l *quicListener) serveConn(conn *quic.Conn) {
	hangUp := func() { _ = conn.CloseWithError(doqNoError, "") }
	defer hangUp()
	defer context.AfterFunc(l.waiting, hangUp)()
	var streams sync.WaitGroup
	var open atomic.Int64
	for {
		ctx, cancel := context.WithTimeout(l.reading, l.server.config.Load().IdleTimeout)
		stream, err := conn.AcceptStream(ctx)
		if cancel(); err != nil {
			break
		}
		open.Add(1)
		streams.Go(func() {
			defer open.Add(-1)
			l.serveStream(conn, stream)
		})
	}
	busy := open.Load() > 0
	if streams.Wait(); busy {
		select {
		case <-conn.Context().Done():
		case <-time.After(quicLinger):
		}
	}
}

func (l *quicListener) serveStream(conn *quic.Conn, stream *quic.Stream) {
	patience := l.server.config.Load().IdleTimeout
	_ = stream.SetReadDeadline(time.Now().Add(patience)) // if it is closed, reading says so
	bounded := &io.LimitedReader{R: stream, N: packet.LengthSize + maxQUICQuery + 1}
	message, err := readQUICQuery(bounded)
	if bounded.N == 0 {
		_ = conn.CloseWithError(doqExcessiveLoad, "the query is too large")
		return
	}
	if errors.Is(err, errQUICProtocol) {
		_ = conn.CloseWithError(doqProtocolError, err.Error())
		return
	}
	var reply []byte
	if err == nil {
		x := l.server.newExchange(policy.DoQ)
		x.query.Client, x.query.Server = addressOf(conn.RemoteAddr()), addressOf(conn.LocalAddr())
		var waiting *exchange
		if reply, waiting = x.begin(message, nil); waiting != nil {
			reply = waiting.end(l.waiting) // not the stream's context: others may share the fetch
		}
	}
	if reply != nil {
		_ = stream.SetWriteDeadline(time.Now().Add(patience))
		if _, err = stream.Write(packet.AppendFrame(nil, reply)); err == nil && stream.Close() == nil {
			return
		}
	}
	stream.CancelRead(doqRequestCancelled)
	stream.CancelWrite(doqRequestCancelled) // the nearest thing to silence
}

var errQUICProtocol = errors.New("a stream must hold one query, with id 0 and no keepalive option")

// readQUICQuery reads a stream to its end.
func readQUICQuery(stream io.Reader) ([]byte, error) {
	message, err := packet.ReadFrame(stream)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, packet.ErrShortFrame) {
		return nil, errQUICProtocol
	}
	if err != nil {
		return nil, err
	}
	if _, err := io.ReadFull(stream, make([]byte, 1)); err == nil {
		return nil, errQUICProtocol
	} else if !errors.Is(err, io.EOF) {
		return nil, err
	}
	var q wire.Query
	if q.Parse(message) == wire.Ignore || q.ID != 0 || q.WantsKeepalive {
		return nil, errQUICProtocol
	}
	return message, nil
}
