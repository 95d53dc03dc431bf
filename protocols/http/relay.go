package http

import (
	"context"
	"io"
	"maps"
	"net/http"
	"net/http/httptrace"
	"net/textproto"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
)

// mostInterim is how many 1xx responses one request is sent.
const mostInterim = 16

// pass relays a request and its response, and stores nothing. found is what could not answer it.
func (x *exchange) pass(found *engine.Entry) {
	header := x.outbound(viaProtocol(x.r.Proto))
	if x.lastHop(header) {
		x.lookup.Outcome = engine.OutcomeAnswered
		x.write(&reply{status: http.StatusNoContent, header: http.Header{}})
		return
	}
	upgrade := x.upgrade()
	if upgrade != "" && x.body == nil && x.r.Proto == "HTTP/1.1" {
		header["Connection"], header["Upgrade"] = []string{"Upgrade"}, []string{upgrade}
	}
	ctx, stop := x.withInterim(x.r.Context())
	response, err := x.send(ctx, header, x.body)
	stop()
	if err != nil {
		x.passFailed(err, found)
		return
	}
	x.cacheStatus.OriginStatus, x.lookup.Length = response.StatusCode, max(response.ContentLength, 0)
	switch status := response.StatusCode; {
	case status == http.StatusSwitchingProtocols:
		x.tunnel(response, header.Get("Upgrade"))
		return
	case isFailure(status) && x.fallsBackOn(found):
		_ = response.Body.Close()
		x.serveStale(found)
		return
	case status < http.StatusBadRequest && !safeMethod(x.method):
		x.invalidate(response.Header)
	case status < http.StatusBadRequest && x.cacheStatus.Forward == "stale" && (x.method == http.MethodHead || x.has("Range")):
		// An object that is only asked for in parts would otherwise stay stale.
		x.server.cache.Refresh(found, nil)
	}
	x.publicise(response.Header)
	x.write(relayed(response))
}

func (x *exchange) passFailed(err error, found *engine.Entry) {
	switch fault := x.body.fault(); {
	case timedOut(fault):
		x.refuse(http.StatusRequestTimeout, "the body of the request stalled")
	case fault != nil:
		x.refuse(http.StatusBadRequest, "the body of the request is malformed or cut short")
	case x.r.Context().Err() != nil:
		x.abort()
	default:
		x.fail(err, found)
	}
}

// lastHop counts down Max-Forwards, and reports whether it has run out (RFC 9110, 7.6.2).
func (x *exchange) lastHop(header http.Header) bool {
	if x.method != http.MethodOptions && x.method != http.MethodTrace {
		return false
	}
	hops, err := strconv.ParseUint(header.Get("Max-Forwards"), 10, 31)
	if err == nil && hops > 0 {
		header.Set("Max-Forwards", strconv.FormatUint(hops-1, 10))
	}
	return err == nil && hops == 0
}

// withInterim returns a context whose request has its 1xx responses forwarded, until stop is called.
func (x *exchange) withInterim(parent context.Context) (ctx context.Context, stop func()) {
	var mu sync.Mutex // the transport may call back after RoundTrip has failed
	left := mostInterim
	forward := func(status int, fields textproto.MIMEHeader) error {
		mu.Lock()
		defer mu.Unlock()
		if left--; left < 0 {
			return http.ErrLineTooLong
		}
		// net/http sends its own 100 when the body is read.
		if status != http.StatusContinue && x.r.ProtoAtLeast(1, 1) {
			header := x.w.Header()
			maps.Copy(header, fields)
			field.DropHopByHop(header)
			x.expectProgress()
			x.w.WriteHeader(status)
			_ = x.client.SetWriteDeadline(time.Time{})
			clear(header)
		}
		return nil
	}
	return httptrace.WithClientTrace(parent, &httptrace.ClientTrace{Got1xxResponse: forward}), func() {
		mu.Lock()
		defer mu.Unlock()
		left = 0
	}
}

// relayed returns an origin's response as a reply.
func relayed(response *http.Response) *reply {
	if len(response.Trailer) > 0 {
		response.Header.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(response.Trailer)), ", "))
	}
	return &reply{status: response.StatusCode, header: response.Header, stream: &originBody{body: response.Body}, trailer: &response.Trailer}
}

// originBody is a body that only one client reads.
type originBody struct {
	body    io.ReadCloser
	unwatch func() bool
}

func (*originBody) Ready() bool { return false }

func (b *originBody) Next(ctx context.Context, scratch []byte) ([]byte, error) {
	// The fetch may have been made for a fill, with a context that outlasts the client.
	if watched, ok := b.body.(*watchedBody); ok && b.unwatch == nil {
		b.unwatch = context.AfterFunc(ctx, func() { watched.dog.cancel(nil) })
	}
	n, err := b.body.Read(scratch)
	return scratch[:n], err
}

func (b *originBody) Close() {
	if b.unwatch != nil {
		b.unwatch()
	}
	_ = b.body.Close()
}
