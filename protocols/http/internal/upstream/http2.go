package upstream

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
)

const pingAfter = 15 * time.Second

// http2Conn is a connection that calls share. The pool's lock guards calls and idleSince.
type http2Conn struct {
	pool      *pool
	authority string
	client    *http.ClientConn
	retires   engine.Instant
	calls     int
	idleSince engine.Instant
}

// startHTTP2 hands a connection to net/http, and returns its first stream.
func (p *pool) startHTTP2(ctx context.Context, carrier net.Conn, authority string, retires engine.Instant) (transport, error) {
	dialed := func(context.Context, string, string) (net.Conn, error) { return carrier, nil }
	maker := &http.Transport{
		DialContext: dialed, DialTLSContext: dialed, Protocols: new(http.Protocols), HTTP2: &http.HTTP2Config{SendPingTimeout: pingAfter},
		DisableCompression: true, MaxResponseHeaderBytes: http1.MaxHeadSize, ExpectContinueTimeout: continueTimeout,
	}
	maker.Protocols.SetHTTP2(p.Scheme == "https")
	maker.Protocols.SetUnencryptedHTTP2(p.Scheme == "http")
	client, err := maker.NewClientConn(ctx, p.Scheme, "origin:0")
	if err == nil {
		err = client.Reserve()
	}
	if err != nil {
		_ = carrier.Close()
		return nil, err
	}
	c := &http2Conn{pool: p, authority: authority, client: client, retires: retires, calls: 1}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.multiplexed = append(p.multiplexed, c)
	p.sweepLater()
	return c.newStream(), nil
}

// reserve takes a place for one call. It needs the pool's lock.
func (c *http2Conn) reserve() bool {
	if c.pool.closed || c.pool.client.Clock.Now() >= c.retires || c.client.Reserve() != nil {
		return false
	}
	c.calls++
	return true
}

// finished reports whether no call uses the connection, or will. It needs the pool's lock.
func (c *http2Conn) finished() bool {
	now := c.pool.client.Clock.Now()
	return c.calls == 0 && (c.pool.closed || now >= c.retires || now.Sub(c.idleSince) >= idleTimeout || c.client.Available() == 0)
}

func (c *http2Conn) close() { _ = c.client.Close() }

// http2Stream is one call's place on an http2Conn.
type http2Stream struct {
	conn     *http2Conn
	ctx      context.Context
	cancel   context.CancelFunc
	response *http.Response
}

func (c *http2Conn) newStream() *http2Stream {
	s := &http2Stream{conn: c}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

func (s *http2Stream) roundTrip(c *call) (hasBody bool, err error) {
	r := c.request
	if r.exclusive() && r.Body == nil { // a body cannot be mistaken for a request here
		s.conn.pool.mu.Lock()
		s.conn.retires = 0
		s.conn.pool.mu.Unlock()
	}
	host := cmp.Or(r.Host, c.authority)
	ctx, stop := traceInterim(s.ctx, c)
	out := (&http.Request{Method: r.Method, URL: s.url(host, r.Target), Host: host, Header: r.Header.Clone()}).WithContext(ctx)
	if out.Header["User-Agent"] == nil {
		out.Header["User-Agent"] = []string{""} // or net/http names itself
	}
	if r.Body != nil {
		out.Body, out.ContentLength, out.Trailer = io.NopCloser(r.Body.attach(c)), r.Body.Length, r.Body.trailer
	}
	s.response, err = s.conn.client.RoundTrip(out) //nolint:bodyclose // release does
	if stop(); err != nil {
		return false, markUnprocessed(err)
	}
	c.answered, c.response = true, *s.response
	if len(s.response.Trailer) > 0 {
		c.response.Header.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(s.response.Trailer)), ", "))
	}
	c.response.Trailer = nil
	if s.response.ContentLength != 0 {
		return true, nil
	}
	// A trailer may follow even so. Without one, the head must be known to end the response, as gRPC's errors need.
	var one [1]byte
	if _, err := s.read(c, one[:]); !errors.Is(err, io.EOF) {
		return false, cmp.Or(err, http.ErrContentLength)
	}
	return false, nil
}

// traceInterim passes 1xx responses to the call until stop is called. net/http may report one after RoundTrip has failed.
func traceInterim(parent context.Context, c *call) (ctx context.Context, stop func()) {
	var mu sync.Mutex
	var stopped bool
	trace := &httptrace.ClientTrace{Got1xxResponse: func(status int, fields textproto.MIMEHeader) error {
		mu.Lock()
		defer mu.Unlock()
		if stopped {
			return errClosed
		}
		return c.interim(status, http.Header(fields))
	}}
	return httptrace.WithClientTrace(parent, trace), func() {
		mu.Lock()
		defer mu.Unlock()
		stopped = true
	}
}

// markUnprocessed recognises a request that the origin turned away unread (RFC 9113, 8.7).
// net/http exports none of these errors.
func markUnprocessed(err error) error {
	for _, sign := range []string{"REFUSED_STREAM", "graceful shutdown GOAWAY", "client conn not usable"} {
		if strings.Contains(err.Error(), sign) {
			return unsentError{err}
		}
	}
	return err
}

// url keeps the target's bytes as they are, where net/http would escape them afresh.
func (s *http2Stream) url(host, target string) *url.URL {
	u := &url.URL{Scheme: s.conn.pool.Scheme, Host: host}
	if u.Opaque, u.RawQuery, u.ForceQuery = strings.Cut(target, "?"); !strings.HasPrefix(target, "//") {
		return u
	}
	// Opaque would be taken for a host here, and Path would be escaped. After an absolute URL
	// with the request's own host, net/http sends the rest untouched.
	u.Opaque = "//" + u.Host + u.Opaque
	return u
}

func (s *http2Stream) read(c *call, p []byte) (int, error) {
	n, err := c.await(s.response.Body, p)
	if errors.Is(err, io.EOF) {
		maps.DeleteFunc(s.response.Trailer, func(_ string, values []string) bool { return values == nil })
		c.response.Trailer = s.response.Trailer
	}
	return n, err
}

func (*http2Stream) ready() bool { return false }

func (s *http2Stream) abort() { s.cancel() }

func (s *http2Stream) release(bool) {
	if s.cancel(); s.response != nil {
		_ = s.response.Body.Close()
	}
	c := s.conn
	c.pool.mu.Lock()
	c.calls, c.idleSince = c.calls-1, c.pool.client.Clock.Now()
	finished := c.finished()
	c.pool.mu.Unlock()
	if finished {
		c.pool.sweep()
	}
}
