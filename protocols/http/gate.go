package http

import (
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

const (
	// drainGrace lets a request that is already on its way reach a listener that is shutting down.
	drainGrace = 100 * time.Millisecond
	notHTTP    = "HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 34\r\n\r\n400 Bad Request: this is not HTTP\n"
)

// waitKind is what a gate's read deadline is for.
type waitKind uint8

const (
	waitsForNothing waitKind = iota
	waitsForRequest
	waitsForHead // of which a part has come
)

// gate reads one HTTP/1 connection. While idle it holds a goroutine and no buffer.
type gate struct {
	listener *listener
	socket   net.Conn
	conn     net.Conn // socket, or TLS over it
	address  netip.Addr
	reader   *stream.Reader
	writer   stream.Writer

	// searched is how much of the input is known to hold no end of a head.
	searched int
	// loan is the request that made the loop stop. Without one, the connection is finished.
	loan *guest

	// mu keeps the deadline in step with the listener's closing. Only the gate's goroutine writes what follows.
	mu      sync.Mutex
	waiting waitKind
	// The deadline for a request is moved only now and then, not after each.
	renewAt time.Time
}

func (g *gate) run() {
	defer g.listener.forget(g)
	g.conn, g.address = g.socket, clientAddress(g.socket.RemoteAddr().String())
	defer func() { _ = g.conn.Close() }()
	if g.listener.tls != nil && !g.shakeHands() {
		return
	}
	g.reader, g.writer = g.listener.server.buffers.NewReader(g.conn), g.listener.server.buffers.NewWriter(g.conn)
	for handle := g.handle; ; {
		g.await(waitsForRequest)
		if g.reader.Run(handle) != nil || g.loan == nil || !g.lend() {
			return
		}
	}
}

// shakeHands reports whether the connection goes on as HTTP/1.
func (g *gate) shakeHands() bool {
	secure := tls.Server(g.socket, g.listener.tls)
	_ = g.socket.SetDeadline(time.Now().Add(g.listener.server.setup.Load().headerTimeout))
	// On a goroutine of its own, so that this one idles with a small stack.
	result := make(chan error)
	go func() { result <- secure.HandshakeContext(g.listener.serving) }()
	if err := <-result; err != nil {
		g.listener.server.log.Debug("TLS handshake failed", "client", g.address, "error", err)
		return false
	}
	_ = g.socket.SetDeadline(time.Time{})
	if g.conn = secure; secure.ConnectionState().NegotiatedProtocol == "h2" {
		g.listener.http2.keep(secure)
		return false
	}
	return true
}

// await sets the read deadline for what comes next.
func (g *gate) await(kind waitKind) {
	now := time.Now()
	if kind == g.waiting && (kind != waitsForRequest || now.Before(g.renewAt)) {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	setup := g.listener.server.setup.Load()
	var deadline time.Time
	switch g.waiting = kind; {
	case kind == waitsForHead:
		deadline = now.Add(setup.headerTimeout)
	case kind == waitsForRequest && g.listener.closing.Load():
		deadline = now.Add(drainGrace)
	case kind == waitsForRequest:
		g.renewAt = now.Add(min(time.Second, setup.idleTimeout/8))
		deadline = g.renewAt.Add(setup.idleTimeout)
	}
	_ = g.conn.SetReadDeadline(deadline)
}

// drain ends the connection soon if it is idle. It follows the listener's closing.
func (g *gate) drain() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.waiting == waitsForRequest {
		_ = g.socket.SetReadDeadline(time.Now().Add(drainGrace))
	}
}

// handle answers the requests in input that the lane can, and stops at the first that it cannot.
func (g *gate) handle(input []byte) (used int, next stream.Next) {
	for used < len(input) {
		rest := input[used:]
		if rest[0] == '\r' || rest[0] == '\n' { // some clients end a body with an empty line
			used++
			continue
		}
		if !httpguts.IsTokenRune(rune(rest[0])) {
			_ = g.conn.SetWriteDeadline(time.Now().Add(drainGrace))
			_, _ = io.WriteString(g.conn, notHTTP)
			return used, stream.Stop
		}
		size := headSize(rest, g.searched)
		if size < 0 && len(rest) <= maxHeadSize {
			g.searched = len(rest)
			g.await(waitsForHead)
			return used, stream.Watch
		}
		g.searched = 0
		if !g.serve(rest, size) {
			return used, stream.Stop
		}
		used += size
		g.await(waitsForRequest)
	}
	return used, stream.More
}

// serve reports whether the request has been answered and the connection goes on. size is -1 for a head without an end.
func (g *gate) serve(input []byte, size int) bool {
	if size < 0 || size > maxHeadSize {
		g.loan = &guest{frame: oversizedHead()}
		return false
	}
	begun, verdict := g.tryLane(input[:size])
	if verdict == laneDeclined {
		g.loan = &guest{frame: frameOf(input[:size]), begun: begun}
	}
	return verdict == laneServed
}

// lend has net/http answer one request, and reports whether the connection goes on.
func (g *gate) lend() bool {
	loan := g.loan
	g.loan = nil
	g.await(waitsForNothing)
	loan.Conn, loan.reader, loan.left, loan.returned = g.conn, g.reader, loan.frame.size, make(chan struct{})
	if loan.frame.http2 {
		g.listener.http2.keep(loan)
		return false
	}
	if loan.frame.fault != "" { // net/http may go on reading a head that has no end
		_ = g.conn.SetReadDeadline(time.Now().Add(g.listener.server.setup.Load().headerTimeout))
	}
	if g.listener.http1.queue.offer(loan) {
		<-loan.returned
	}
	loan.takeLookup().abandon()
	_ = g.conn.SetWriteDeadline(time.Time{})
	return loan.reusable()
}
