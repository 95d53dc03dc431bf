package inbound

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/internal/stream"
)

const (
	// drainGrace lets a request that is already on its way reach a listener that is shutting down.
	drainGrace = 100 * time.Millisecond
	// MaxWrite is how much a client must take within its timeout.
	MaxWrite   = 64 << 10
	lingerTime = 250 * time.Millisecond
	notHTTP    = "HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 34\r\n\r\n400 Bad Request: this is not HTTP\n"
)

// waitKind is what a Conn's timer is for.
type waitKind uint8

const (
	waitsForNothing waitKind = iota
	waitsForRequest
	waitsForHead // of which a part has come
)

// Conn reads one HTTP/1 connection. While idle it holds no buffer and, for plain TCP on Linux, no goroutine.
type Conn struct {
	Listener *Listener
	// Address is that of the peer or, after a PROXY protocol header, of the client that it names.
	Address netip.Addr
	// Sender is the peer that sent such a header, and Secure whether it says that the client used TLS.
	Sender netip.Addr
	Secure bool

	socket  net.Conn
	conn    net.Conn // socket, or TLS over it
	writer  stream.Writer
	handler stream.Handler // handle, bound once

	// searched is how much of the input is known to hold no end of a head.
	searched int
	// loan is the request that made the loop stop. Without one, the connection is finished.
	loan     *Loan
	lastLoan time.Time
	// lingersUntil is the read deadline between loans, if one is set.
	lingersUntil time.Time
	// parsed is the request that the lane has declined, if it has kept that.
	parsed *direct
	// gone and leave are those of every loan.
	gone  context.Context
	leave context.CancelFunc

	// mu guards what follows against the timer and the listener. The Conn reads reader and waiting without it.
	mu       sync.Mutex
	reader   *stream.Reader
	waiting  waitKind
	deadline time.Time
	timer    *time.Timer
	// The deadline for a request is moved only now and then, not after each.
	renewAt time.Time
}

func (c *Conn) start() {
	c.conn = c.socket
	if c.Listener.tls == nil {
		c.read()
		return
	}
	go func() {
		if c.handshake() {
			c.read()
		} else {
			c.end()
		}
	}()
}

// handshake reports whether the connection goes on as HTTP/1.
func (c *Conn) handshake() bool {
	socket := &batchedSocket{Conn: c.socket}
	secure := tls.Server(socket, c.Listener.tls)
	_ = c.socket.SetDeadline(time.Now().Add(c.Listener.server.Limits().HeaderTimeout))
	if err := secure.Handshake(); err != nil {
		c.Listener.server.Log.Debug("TLS handshake failed", "client", c.Address, "error", err)
		return false
	}
	_ = c.socket.SetDeadline(time.Time{})
	if c.conn = secure; secure.ConnectionState().NegotiatedProtocol == "h2" {
		socket.writes = &c.Listener.server.Writes
		c.Listener.http2.keep(c, secure)
		return false
	}
	return true
}

func (c *Conn) read() {
	buffers := &c.Listener.server.Buffers
	c.mu.Lock()
	c.gone, c.leave = context.WithCancel(context.Background())
	c.reader, c.writer = buffers.NewReader(c.conn), buffers.NewWriter(c.conn)
	c.mu.Unlock()
	c.handler = c.handle
	c.await(waitsForRequest)
	c.reader.Start(c.handler, c.stopped)
}

// stopped follows the reader's loop. A connection that needs net/http often keeps this goroutine between loans.
func (c *Conn) stopped(err error) {
	for err == nil && c.loan != nil && c.lend() {
		c.await(waitsForRequest)
		now := time.Now()
		busy := now.Sub(c.lastLoan) < lingerTime || len(c.reader.Rest()) > 0
		if c.lastLoan = now; busy {
			if c.lingersUntil.Sub(now) < lingerTime/2 {
				c.lingersUntil = now.Add(lingerTime)
				_ = c.conn.SetReadDeadline(c.lingersUntil)
			}
			err = c.reader.Run(c.handler)
		}
		if !busy || errors.Is(err, os.ErrDeadlineExceeded) {
			c.stopLingering()
			c.reader.Start(c.handler, c.stopped)
			return
		}
	}
	c.end()
}

func (c *Conn) stopLingering() {
	c.lingersUntil = time.Time{}
	_ = c.conn.SetReadDeadline(time.Time{})
}

func (c *Conn) end() {
	if c.await(waitsForNothing); c.timer != nil {
		c.timer.Stop()
	}
	_ = c.conn.Close()
	c.Listener.forget(c)
}

// await sets the timer for what comes next.
func (c *Conn) await(kind waitKind) {
	// A timer that is set for a request is left to run meanwhile, so that the next wait can use it.
	lasts := kind == waitsForRequest && time.Until(c.renewAt) > 0
	if kind == c.waiting && (lasts || kind != waitsForRequest) {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	limits := c.Listener.server.Limits()
	switch c.waiting = kind; {
	case kind == waitsForNothing:
	case kind == waitsForHead:
		c.renewAt = time.Time{}
		c.closeAfter(limits.HeaderTimeout)
	case c.Listener.closing.Load():
		c.closeAfter(drainGrace)
	case !lasts:
		slack := min(time.Second, limits.IdleTimeout/8)
		c.renewAt = time.Now().Add(slack)
		c.closeAfter(limits.IdleTimeout + slack)
	}
}

// closeAfter needs the lock.
func (c *Conn) closeAfter(wait time.Duration) {
	if c.deadline = time.Now().Add(wait); c.timer == nil {
		c.timer = time.AfterFunc(wait, c.expire)
	} else {
		c.timer.Reset(wait)
	}
}

func (c *Conn) expire() {
	c.mu.Lock()
	due := c.waiting != waitsForNothing && time.Until(c.deadline) <= 0
	c.mu.Unlock()
	if due {
		c.cut()
	}
}

// cut closes the connection from outside the Conn.
func (c *Conn) cut() {
	_ = c.socket.Close()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.reader != nil {
		c.leave()
		c.reader.Wake()
	}
}

// drain ends the connection soon if it is idle. It follows the listener's closing.
func (c *Conn) drain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.waiting == waitsForRequest {
		c.closeAfter(drainGrace)
	}
}

// handle answers the requests in input that the lane can, and stops at the first that it cannot.
func (c *Conn) handle(input []byte) (used int, next stream.Next) {
	for used < len(input) {
		rest := input[used:]
		if rest[0] == '\r' || rest[0] == '\n' { // some clients end a body with an empty line
			used++
			continue
		}
		if !httpguts.IsTokenRune(rune(rest[0])) {
			_ = c.conn.SetWriteDeadline(time.Now().Add(drainGrace))
			_, _ = io.WriteString(c.conn, notHTTP)
			return used, stream.Stop
		}
		size := http1.HeadSize(rest, c.searched)
		if size < 0 && len(rest) <= http1.MaxHeadSize {
			c.searched = len(rest)
			c.await(waitsForHead)
			return used, stream.Watch
		}
		c.searched = 0
		if !c.serve(rest, size) {
			return used, stream.Stop
		}
		used += size
		c.await(waitsForRequest)
	}
	return used, stream.More
}

// serve reports whether the request has been answered and the connection goes on. size is -1 for a head without an end.
func (c *Conn) serve(input []byte, size int) bool {
	if size < 0 || size > http1.MaxHeadSize {
		c.loan = &Loan{Frame: http1.OversizedHead()}
		return false
	}
	pending, verdict := c.Listener.handler.TryLane(c, input[:size])
	if verdict == Declined {
		if d := c.plainRequest(input[:size]); d != nil {
			d.loan.Frame, d.loan.pending, d.loan.direct = http1.Frame{Size: int64(size)}, pending, d
			c.loan = &d.loan
		} else {
			c.loan = &Loan{Frame: http1.FrameOf(input[:size]), pending: pending}
		}
	}
	return verdict == Served
}

// lend has the Handler answer one request, through net/http unless it is plain. It reports whether the connection goes on.
func (c *Conn) lend() bool {
	loan := c.loan
	c.loan = nil
	c.await(waitsForNothing)
	loan.lender = c
	loan.Conn, loan.reader, loan.gone, loan.leave = c.conn, c.reader, c.gone, c.leave
	if loan.direct != nil {
		return loan.direct.serve(c)
	}
	c.stopLingering()
	loan.left, loan.returned = loan.Frame.Size, make(chan struct{})
	if loan.Frame.HTTP2 {
		c.Listener.http2.keep(c, loan)
		return false
	}
	if loan.Frame.Fault != "" { // net/http may go on reading a head that has no end
		c.await(waitsForHead)
	}
	if c.Listener.http1.queue.offer(loan) {
		<-loan.returned
	}
	if pending := loan.TakePending(); pending != nil {
		pending.Abandon()
	}
	_ = c.conn.SetWriteDeadline(time.Time{})
	return loan.reusable()
}

// Write sends data from the lane, and reports whether the client took it. It sets a deadline only if it has to wait.
func (c *Conn) Write(data []byte) bool {
	for len(data) > 0 {
		n := c.writer.TryWrite(data)
		if n == 0 {
			c.await(waitsForNothing)
			_ = c.conn.SetWriteDeadline(time.Now().Add(c.Listener.server.Limits().ClientTimeout))
			var err error
			if n, err = c.conn.Write(data[:min(len(data), MaxWrite)]); err != nil {
				return false
			}
			_ = c.conn.SetWriteDeadline(time.Time{})
		}
		data = data[n:]
	}
	return true
}

// ClientAddress reads a peer's address. It takes the client of a Unix socket to be on loopback.
func ClientAddress(remote string) netip.Addr {
	if address, err := netip.ParseAddrPort(remote); err == nil {
		return address.Addr().Unmap()
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}

// WriteResponse is Write for a head and a body. It may use the spare capacity of head.
func (c *Conn) WriteResponse(head, body []byte) bool {
	c.Listener.server.Writes.Join()
	room := cap(head) - len(head)
	if len(body) > room {
		if c.conn != c.socket { // TLS writes each record of 16 kB by itself
			stream.Cork(c.socket, true)
			defer stream.Cork(c.socket, false)
		}
		if n := c.writer.TryWriteBoth(head, body); n > 0 {
			return c.Write(head[min(n, len(head)):]) && c.Write(body[max(n-len(head), 0):])
		}
	}
	joined := min(len(body), room)
	return c.Write(append(head, body[:joined]...)) && c.Write(body[joined:])
}
