package http

import (
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/stream"
)

// guestKey finds the guest in a request's context.
type guestKey struct{}

// guest is a connection as net/http sees it while it answers one request: the stream ends where
// that request does. So net/http buffers nothing of the next, and its Close returns the connection.
type guest struct {
	net.Conn
	frame frame
	begun begunLookup

	// reading guards reader and left. An upload's Read may be on another goroutine.
	reading sync.Mutex
	reader  *stream.Reader
	// left counts the request's bytes that net/http has not read; it is negative for no limit.
	left int64

	answered, hijacked atomic.Bool
	returned           chan struct{}
	returning          sync.Once
}

// begunLookup is a lookup that the lane made and could not answer. Hooks must not see the request twice.
type begunLookup struct {
	request *request
	result  engine.Result
}

// takeLookup returns the lane's lookup to the first who asks. A nil guest has none.
func (g *guest) takeLookup() (begun begunLookup) {
	if g != nil {
		begun, g.begun = g.begun, begunLookup{}
	}
	return begun
}

// abandon ends a lookup whose request never reached the handler.
func (b begunLookup) abandon() {
	if b.request == nil {
		return
	}
	if b.result.Status == engine.Lead {
		b.result.Fill.Abandon()
	}
	b.request.server.cache.Finish(b.request.lookup)
}

func (g *guest) enter(state http.ConnState) {
	g.answered.CompareAndSwap(false, state == http.StateIdle)
	g.hijacked.CompareAndSwap(false, state == http.StateHijacked)
}

func (g *guest) Read(p []byte) (n int, err error) {
	g.reading.Lock()
	defer g.reading.Unlock()
	switch {
	case g.hijacked.Load():
		g.left = -1
	case g.answered.Load():
		return 0, io.EOF
	case g.left == 0:
		// net/http is watching for the client to leave. The next request ends that, but stays with the gate.
		return 0, g.reader.Run(func([]byte) (int, stream.Next) { return 0, stream.Stop })
	case g.left > 0:
		p = p[:min(int64(len(p)), g.left)]
	}
	if n = copy(p, g.reader.Rest()); n > 0 {
		g.reader.Discard(n)
	} else {
		n, err = g.Conn.Read(p)
	}
	if g.left > 0 {
		g.left -= int64(n)
	}
	return n, err
}

// reusable reports, once the guest has returned, whether the connection stands at the start of a request.
func (g *guest) reusable() bool {
	if !g.answered.Load() {
		return false
	}
	g.reading.Lock()
	defer g.reading.Unlock()
	return g.left == 0
}

// Close leaves it to the gate to close an HTTP/1 connection.
func (g *guest) Close() error {
	g.returning.Do(func() { close(g.returned) })
	if g.frame.http2 {
		return g.Conn.Close()
	}
	return nil
}

func (g *guest) CloseWrite() error {
	if half, ok := g.Conn.(closeWriter); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}
