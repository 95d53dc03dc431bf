package upstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

// maxInterim is how many 1xx responses one request may get.
const maxInterim = 16

var errTooManyInterim = fmt.Errorf("the origin sent more than %d interim responses", maxInterim)

// Body is the body of a response. One goroutine reads and closes it. The response's Trailer
// is set by the time that Read returns io.EOF.
type Body interface {
	io.ReadCloser
	// Ready reports whether Read has something to return without waiting for the origin.
	Ready() bool
	// Interrupt makes Read fail. Any goroutine may call it, at any time.
	Interrupt()
}

// transport carries one call: it is an HTTP/1.1 connection or an HTTP/2 stream.
type transport interface {
	// roundTrip sends the request, and fills in the call's response but for its Body. It reports whether a body follows.
	roundTrip(c *call) (hasBody bool, err error)
	read(c *call, p []byte) (int, error)
	ready() bool
	// abort ends all waits. It may be called from any goroutine, but not after release.
	abort()
	// release ends the call, whose response was read to its end if whole is set.
	release(whole bool)
}

// call is one attempt at one origin, and then the Body of its response.
type call struct {
	request                  *Request
	authority                string
	patience, streamPatience time.Duration

	pool      *pool
	transport transport
	response  http.Response
	// reused is set if the connection is not new, and answered once the origin has sent anything.
	reused, answered bool
	interims         int
	// end is what Read returns once the call is over.
	end error

	// mu keeps an interruption away from a connection that has gone back to the pool.
	mu       sync.Mutex
	released bool
	cause    error
	watch
}

func (c *call) start(ctx context.Context, p *pool, fresh bool) (*http.Response, error) {
	if err := p.takeSlot(ctx); err != nil {
		return nil, unsentError{err}
	}
	c.pool = p
	upgrades := c.request.Header["Upgrade"] != nil
	hasBody, err := false, errStale
	for err == errStale { //nolint:errorlint // as roundTrip returns it
		if c.transport != nil {
			c.transport.release(false)
		}
		next, reused, dialErr := p.connect(ctx, c.authority, upgrades, fresh)
		if dialErr != nil {
			c.stopWatching()
			p.freeSlot()
			return nil, unsentError{dialErr}
		}
		c.reused = reused
		c.beginWait(ctx, next, upgrades)
		hasBody, err = next.roundTrip(c)
		c.request.Body.detach(err == nil)
		c.endWait()
	}
	response := &c.response
	switch {
	case err != nil:
		return nil, c.finish(err)
	case response.StatusCode == http.StatusSwitchingProtocols && upgrades:
		response.Body = &Tunnel{call: c, conn: c.transport.(*conn)}
		return response, nil
	case response.StatusCode < http.StatusOK:
		return nil, c.finish(fmt.Errorf("the origin answered %03d, which is no final status", response.StatusCode))
	case !hasBody:
		_ = c.finish(io.EOF)
	case field.IsEventStream(response.Header):
		c.patience = c.streamPatience
	}
	response.Body = c
	field.DropHopByHop(response.Header)
	return response, nil
}

// mayRetry reports whether a call that failed may be made again on a new connection.
func (c *call) mayRetry(err error) bool {
	r := c.request
	idempotent := field.SafeMethod(r.Method) || r.Method == http.MethodPut || r.Method == http.MethodDelete
	return c.reused && !c.answered && c.interrupted() == nil && !r.Body.begun() && (idempotent || neverSent(err))
}

// exclusive reports whether the connection must serve no other client after this request. An
// origin that does not read a GET's body takes it for a request, whose response the next client
// would get. NTLM and Negotiate log in the whole connection.
func (r *Request) exclusive() bool {
	return r.Body != nil && field.SafeMethod(r.Method) || slices.ContainsFunc(r.Header["Authorization"], func(credentials string) bool {
		scheme, _, _ := strings.Cut(credentials, " ")
		return strings.EqualFold(scheme, "NTLM") || strings.EqualFold(scheme, "Negotiate")
	})
}

// interim passes on a 1xx response.
func (c *call) interim(status int, header http.Header) error {
	if c.interims++; c.interims > maxInterim {
		return errTooManyInterim
	}
	if status != http.StatusContinue && c.request.Interim != nil {
		field.DropHopByHop(header)
		c.request.Interim(status, header)
	}
	return nil
}

func (c *call) Interrupt() { c.interrupt(context.Canceled) }

func (c *call) interrupt(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.released && c.cause == nil {
		c.cause = cause
		c.transport.abort()
	}
}

func (c *call) interrupted() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.cause
}

// finish ends the call, with io.EOF if all went well. It returns the error to report.
func (c *call) finish(err error) error {
	if c.end != nil {
		return c.end
	}
	c.mu.Lock()
	cause := c.cause
	c.released = true
	c.mu.Unlock()
	whole := err == io.EOF && c.answered //nolint:errorlint // as Read returns it
	if c.end = err; cause != nil && !whole {
		c.end = cause
	}
	c.stopWatching()
	c.transport.release(whole && cause == nil)
	c.pool.freeSlot()
	return c.end
}

func (c *call) Ready() bool { return c.end != nil || c.transport.ready() }

func (c *call) Read(p []byte) (int, error) {
	if c.end != nil {
		return 0, c.end
	}
	n, err := c.transport.read(c, p)
	if err != nil {
		err = c.finish(err)
	}
	return n, err
}

func (c *call) Close() error {
	_ = c.finish(errClosed)
	return nil
}

// Tunnel is the connection to an origin that has switched protocols. Any goroutine may close it.
type Tunnel struct {
	call    *call
	conn    *conn
	closing sync.Once
}

func (t *Tunnel) Read(p []byte) (int, error)  { return t.conn.reader.Read(p) }
func (t *Tunnel) Write(p []byte) (int, error) { return t.conn.carrier.Write(p) }

// CloseWrite tells the origin that the client has finished.
func (t *Tunnel) CloseWrite() error {
	if half, ok := t.conn.carrier.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return errors.ErrUnsupported
}

// Close implements io.Closer.
func (t *Tunnel) Close() error {
	t.closing.Do(func() { _ = t.call.Close() })
	return nil
}
