package http

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

const (
	// drainGrace lets a request that is already on its way reach a listener that is shutting down.
	drainGrace = 100 * time.Millisecond
	lingerTime = 250 * time.Millisecond
	notHTTP    = "HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 34\r\n\r\n400 Bad Request: this is not HTTP\n"
)

// waitKind is what a gate's timer is for.
type waitKind uint8

const (
	waitsForNothing waitKind = iota
	waitsForRequest
	waitsForHead // of which a part has come
)

// gate reads one HTTP/1 connection. While idle it holds no buffer and, for plain TCP on Linux, no goroutine.
type gate struct {
	listener *listener
	socket   net.Conn
	conn     net.Conn // socket, or TLS over it
	address  netip.Addr
	writer   stream.Writer

	// searched is how much of the input is known to hold no end of a head.
	searched int
	// loan is the request that made the loop stop. Without one, the connection is finished.
	loan     *guest
	lastLoan time.Time

	// mu guards what follows against the timer and the listener. The gate reads reader and waiting without it.
	mu       sync.Mutex
	reader   *stream.Reader
	waiting  waitKind
	deadline time.Time
	timer    *time.Timer
	// The deadline for a request is moved only now and then, not after each.
	renewAt time.Time
}

func (g *gate) start() {
	g.conn, g.address = g.socket, clientAddress(fmt.Sprint(g.socket.RemoteAddr()))
	if g.listener.tls == nil {
		g.read()
		return
	}
	go func() {
		if g.shakeHands() {
			g.read()
		} else {
			g.end()
		}
	}()
}

// shakeHands reports whether the connection goes on as HTTP/1.
func (g *gate) shakeHands() bool {
	secure := tls.Server(g.socket, g.listener.tls)
	_ = g.socket.SetDeadline(time.Now().Add(g.listener.server.setup.Load().headerTimeout))
	if err := secure.Handshake(); err != nil {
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

func (g *gate) read() {
	buffers := &g.listener.server.buffers
	g.mu.Lock()
	g.reader, g.writer = buffers.NewReader(g.conn), buffers.NewWriter(g.conn)
	g.mu.Unlock()
	g.await(waitsForRequest)
	g.reader.Start(g.handle, g.stopped)
}

// stopped follows the reader's loop. A connection that needs net/http often keeps this goroutine between loans.
func (g *gate) stopped(err error) {
	for err == nil && g.loan != nil && g.lend() {
		g.await(waitsForRequest)
		now := time.Now()
		busy := now.Sub(g.lastLoan) < lingerTime || len(g.reader.Rest()) > 0
		if g.lastLoan = now; busy {
			_ = g.conn.SetReadDeadline(now.Add(lingerTime))
			err = g.reader.Run(g.handle)
		}
		if !busy || errors.Is(err, os.ErrDeadlineExceeded) {
			_ = g.conn.SetReadDeadline(time.Time{})
			g.reader.Start(g.handle, g.stopped)
			return
		}
	}
	g.end()
}

func (g *gate) end() {
	g.await(waitsForNothing)
	_ = g.conn.Close()
	g.listener.forget(g)
}

// await sets the timer for what comes next.
func (g *gate) await(kind waitKind) {
	if kind == g.waiting && (kind != waitsForRequest || time.Until(g.renewAt) > 0) {
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	setup := g.listener.server.setup.Load()
	switch g.waiting = kind; {
	case kind == waitsForNothing:
		g.timer.Stop()
	case kind == waitsForHead:
		g.closeAfter(setup.headerTimeout)
	case g.listener.closing.Load():
		g.closeAfter(drainGrace)
	default:
		slack := min(time.Second, setup.idleTimeout/8)
		g.renewAt = time.Now().Add(slack)
		g.closeAfter(setup.idleTimeout + slack)
	}
}

// closeAfter needs the lock.
func (g *gate) closeAfter(wait time.Duration) {
	if g.deadline = time.Now().Add(wait); g.timer == nil {
		g.timer = time.AfterFunc(wait, g.expire)
	} else {
		g.timer.Reset(wait)
	}
}

func (g *gate) expire() {
	g.mu.Lock()
	due := g.waiting != waitsForNothing && time.Until(g.deadline) <= 0
	g.mu.Unlock()
	if due {
		g.cut()
	}
}

// cut closes the connection from outside the gate.
func (g *gate) cut() {
	_ = g.socket.Close()
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.reader != nil {
		g.reader.Wake()
	}
}

// drain ends the connection soon if it is idle. It follows the listener's closing.
func (g *gate) drain() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.waiting == waitsForRequest {
		g.closeAfter(drainGrace)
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
	_ = g.conn.SetReadDeadline(time.Time{})
	loan.Conn, loan.reader, loan.left, loan.returned = g.conn, g.reader, loan.frame.size, make(chan struct{})
	if loan.frame.http2 {
		g.listener.http2.keep(loan)
		return false
	}
	if loan.frame.fault != "" { // net/http may go on reading a head that has no end
		g.await(waitsForHead)
	}
	if g.listener.http1.queue.offer(loan) {
		<-loan.returned
	}
	loan.takeLookup().abandon()
	_ = g.conn.SetWriteDeadline(time.Time{})
	return loan.reusable()
}
