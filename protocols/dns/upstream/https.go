package upstream

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	messageType = "application/dns-message"
	// maxHTTP1Connections bounds the queries in flight to a server that lacks HTTP/2.
	maxHTTP1Connections = 32
	maxHTTPHead         = 16 << 10
)

var errMismatch = errors.New("the reply does not match the query")

// https is DNS over HTTPS (RFC 8484). It connects to the target's address, so the
// URL's host is never looked up, and it follows no redirect and uses no proxy.
type https struct {
	url  string
	http *http.Transport
	// open ends at close, which closes every connection.
	open context.Context
	stop context.CancelFunc
}

func newHTTPS(url string, connect func(context.Context) (net.Conn, error), config *tls.Config, timeout time.Duration) *https {
	h := &https{url: url}
	h.open, h.stop = context.WithCancel(context.Background())
	config = config.Clone()
	config.NextProtos = []string{"h2", "http/1.1"}
	h.http = &http.Transport{
		DialTLSContext: func(context.Context, string, string) (net.Conn, error) {
			conn, err := connect(h.open)
			if err != nil {
				return nil, err
			}
			return h.secure(conn, config, timeout)
		},
		ForceAttemptHTTP2: true, DisableCompression: true, IdleConnTimeout: idleTimeout, MaxResponseHeaderBytes: maxHTTPHead,
		MaxConnsPerHost: maxHTTP1Connections, MaxIdleConnsPerHost: maxHTTP1Connections,
	}
	return h
}

func (h *https) secure(conn net.Conn, config *tls.Config, timeout time.Duration) (net.Conn, error) {
	watched := &watchedConn{conn, context.AfterFunc(h.open, func() { _ = conn.Close() })}
	ctx, cancel := context.WithTimeout(h.open, timeout)
	defer cancel()
	secured := tls.Client(watched, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = watched.Close()
		return nil, err
	}
	return secured, nil
}

// watchedConn is closed with its transport, even in the middle of a request.
type watchedConn struct {
	net.Conn
	unwatch func() bool
}

func (c *watchedConn) Close() error {
	c.unwatch()
	return c.Conn.Close()
}

func (h *https) close() {
	h.http.CloseIdleConnections()
	h.stop()
}

func (h *https) exchange(ctx context.Context, query []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, h.url, bytes.NewReader(query))
	if err != nil {
		return nil, err
	}
	request.Header = http.Header{"Content-Type": {messageType}, "Accept": {messageType}, "User-Agent": {""}}
	response, err := h.http.RoundTrip(request)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errBroken, err)
	}
	defer response.Body.Close()
	reply, err := io.ReadAll(io.LimitReader(response.Body, wire.MaxMessage+1))
	switch {
	case response.StatusCode >= http.StatusInternalServerError: // which is how some servers fail one name
		return nil, &RejectedError{Rcode: dns.RcodeServerFailure}
	case response.StatusCode != http.StatusOK:
		return nil, fmt.Errorf("%s answers with status %d", h.url, response.StatusCode)
	case err != nil:
		return nil, fmt.Errorf("%w: %w", errBroken, err)
	case len(reply) > wire.MaxMessage || !wire.Answers(reply, query):
		return nil, errMismatch
	}
	return reply, nil
}
