package dns

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/internal/listen"
)

const (
	// firstRoom is small because most connections sit idle.
	firstRoom = 512
	// flushSize bounds the replies that are gathered into one write.
	flushSize = 16 << 10
)

// streamListener serves DNS over TCP, TLS or a Unix socket.
type streamListener struct {
	server    *Server
	listener  *listen.Listener
	tls       *tls.Config // nil for plain TCP
	transport policy.Transport

	work sync.WaitGroup
	// reading ends when Shutdown begins, and waiting when it runs out of time.
	reading, waiting   context.Context
	stopReading, abort context.CancelFunc
}

func (s *Server) listenStream(endpoint engine.Endpoint) (*streamListener, error) {
	listener, err := listen.Stream(endpoint, s.log)
	if err != nil {
		return nil, err
	}
	l := &streamListener{server: s, listener: listener, transport: policy.TCP}
	if endpoint.TLS != nil {
		l.tls, l.transport = offerDoT(endpoint.TLS), policy.DoT
	}
	l.waiting, l.abort = context.WithCancel(context.Background())
	l.reading, l.stopReading = context.WithCancel(l.waiting)
	return l, nil
}

// offerDoT names the protocol only to clients that do, since a mismatch would end the handshake.
func offerDoT(plain *tls.Config) *tls.Config {
	named, config := plain.Clone(), plain.Clone()
	named.NextProtos = []string{"dot"}
	config.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if slices.Contains(hello.SupportedProtos, "dot") {
			return named, nil
		}
		if plain.GetConfigForClient != nil {
			return plain.GetConfigForClient(hello)
		}
		return nil, nil
	}
	return config
}

// Serve implements engine.Listener.
func (l *streamListener) Serve() {
	l.work.Go(func() { l.listener.Serve(l.accept) })
}

func (l *streamListener) accept(conn net.Conn) {
	if conn = l.server.admit(conn); conn == nil {
		return
	}
	if l.tls != nil {
		conn = tls.Server(conn, l.tls)
	}
	l.work.Go((&connection{listener: l, conn: conn}).serve)
}

// Shutdown implements engine.Listener.
func (l *streamListener) Shutdown(ctx context.Context) {
	_ = l.listener.Close()
	l.stopReading()
	drain(ctx, &l.work, l.abort)
	l.abort()
}

// connection answers its queries in whatever order their answers come (RFC 7766).
type connection struct {
	listener *streamListener
	conn     net.Conn
	writing  sync.Mutex
	// slots has one token for each query that waits.
	slots   chan struct{}
	waiters sync.WaitGroup
}

func (c *connection) serve() {
	l := c.listener
	defer c.conn.Close()
	defer context.AfterFunc(l.waiting, func() { _ = c.conn.Close() })()
	defer context.AfterFunc(l.reading, func() { _ = c.conn.SetReadDeadline(time.Unix(0, 1)) })()
	defer c.waiters.Wait()

	var x *exchange
	in, scratch := make([]byte, 0, firstRoom), []byte(nil)
	c.awaitQuery()
	_ = c.conn.SetWriteDeadline(time.Now().Add(l.server.config.Load().IdleTimeout)) // for the handshake
	for l.reading.Err() == nil {
		n, err := c.conn.Read(in[len(in):cap(in)])
		in = in[:len(in)+n]
		if x == nil && n > 0 {
			x = l.server.newExchange(l.transport)
			x.query.Client, x.query.Server = addressOf(c.conn.RemoteAddr()), addressOf(c.conn.LocalAddr())
			scratch = make([]byte, firstRoom)
		}
		// Only a whole message renews the deadline, so dripping bytes holds nothing open.
		if rest := c.answerAll(x, in, scratch); len(rest) < len(in) {
			in = in[:copy(in, rest)]
			c.awaitQuery()
		}
		if err != nil {
			return
		}
		if len(in) == cap(in) {
			in = slices.Grow(in, len(in))
		}
	}
}

func (c *connection) awaitQuery() {
	_ = c.conn.SetReadDeadline(time.Now().Add(c.listener.server.config.Load().IdleTimeout)) // if it is closed, Read says so
}

// answerAll handles the whole messages in data, and returns the rest.
func (c *connection) answerAll(x *exchange, data, scratch []byte) (rest []byte) {
	var out []byte
	for len(data) >= packet.LengthSize {
		end := packet.LengthSize + int(binary.BigEndian.Uint16(data))
		if len(data) < end {
			break
		}
		reply, waiting := x.begin(data[packet.LengthSize:end], scratch)
		if data, out = data[end:], packet.AppendFrame(out, reply); len(out) >= flushSize || waiting != nil {
			c.write(out)
			out = out[:0]
		}
		if waiting != nil {
			c.await(waiting)
		}
	}
	c.write(out)
	return data
}

// await holds up the reader while the connection has too many queries waiting.
func (c *connection) await(x *exchange) {
	if c.slots == nil {
		c.slots = make(chan struct{}, x.config.MaxPipelined-1)
	}
	// The query starts before it takes its slot, since others may have joined its fetch.
	c.waiters.Go(func() {
		c.write(packet.AppendFrame(nil, x.end(c.listener.waiting)))
		<-c.slots
	})
	c.slots <- struct{}{}
}

// write closes the connection of a client that does not read.
func (c *connection) write(frames []byte) {
	if len(frames) == 0 {
		return
	}
	c.writing.Lock()
	defer c.writing.Unlock()
	_ = c.conn.SetWriteDeadline(time.Now().Add(c.listener.server.config.Load().IdleTimeout))
	if _, err := c.conn.Write(frames); err != nil {
		_ = c.conn.Close()
	}
}

// addressOf returns the zero value for a Unix socket.
func addressOf(address net.Addr) netip.AddrPort {
	if ip, ok := address.(interface{ AddrPort() netip.AddrPort }); ok {
		return netip.AddrPortFrom(ip.AddrPort().Addr().Unmap(), ip.AddrPort().Port())
	}
	return netip.AddrPort{}
}

// cappedListener closes at once the connections that there is no room for.
type cappedListener struct {
	net.Listener
	server *Server
}

func (s *Server) bindStream(endpoint engine.Endpoint) (net.Listener, error) {
	listener, err := listen.Stream(endpoint, s.log)
	return cappedListener{listener, s}, err
}

func (l cappedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if conn = l.server.admit(conn); conn != nil {
			return conn, nil
		}
	}
}

// admit counts a connection until it is closed. If there is no room, it closes it and returns nil.
func (s *Server) admit(conn net.Conn) net.Conn {
	if s.connections.acquire(s.config.Load().MaxConnections) {
		return &countedConn{conn, sync.OnceFunc(s.connections.release)}
	}
	s.stats.refusedConnections.Add(1)
	_ = conn.Close()
	return nil
}

type countedConn struct {
	net.Conn
	release func()
}

func (c *countedConn) Close() error {
	c.release()
	return c.Conn.Close()
}
