package http

import (
	"context"
	"maps"
	"net/http"
	"strconv"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
)

// relayMemory is what a request that is only relayed borrows, since nothing keeps any of it past its end.
type relayMemory struct {
	exchange exchange
	client   http.ResponseController
	interim  func(status int, header http.Header) // that exchange's writeInterim
	sent     upstream.Request
	// out and in have the fields to and from the origin.
	out, in http.Header
}

func newRelayMemory() *relayMemory {
	m := &relayMemory{out: http.Header{}, in: http.Header{}}
	m.interim = m.exchange.writeInterim
	return m
}

func (m *relayMemory) clear() {
	clear(m.in)
	clear(m.out)
	m.exchange, m.client, m.sent = exchange{}, http.ResponseController{}, upstream.Request{}
}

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
	if x.spare != nil {
		x.interim = x.spare.interim
	} else {
		x.interim = x.writeInterim
	}
	response, err := x.send(x.context(), header, x.body)
	if err == nil {
		// The origin has acted, whatever a hook makes of its answer.
		if x.cacheStatus.OriginStatus = response.StatusCode; response.StatusCode < http.StatusBadRequest && !field.SafeMethod(x.method) {
			x.invalidate(response.Header)
		}
		err = x.runFetched(x.context(), response, &arrival{partial: response.StatusCode == http.StatusPartialContent})
	}
	if err != nil {
		x.passFailed(err, found)
		return
	}
	x.lookup.Length = max(response.ContentLength, 0)
	switch status := response.StatusCode; {
	case status == http.StatusSwitchingProtocols:
		x.tunnel(response, header.Get("Upgrade"))
		return
	case isFailure(status) && x.fallsBackOn(found):
		_ = response.Body.Close()
		x.serveStale(found)
		return
	case status < http.StatusBadRequest && x.cacheStatus.Forward == "stale" && (x.method == http.MethodHead || x.has("Range")):
		// An object that is only asked for in parts would otherwise stay stale.
		x.server.cache.Refresh(found, nil)
	}
	x.compress(response, true)
	x.publicise(response.Header)
	r := relayed(response)
	r.unshared = true
	x.write(r)
}

func (x *exchange) passFailed(err error, found *engine.Entry) {
	switch fault := x.body.Fault(); {
	case upstream.TimedOut(fault):
		x.refuse(http.StatusRequestTimeout, "the body of the request stalled")
	case fault != nil:
		x.refuse(http.StatusBadRequest, "the body of the request is malformed or cut short")
	case x.context().Err() != nil:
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

// writeInterim passes on a 1xx response. The server sends its own 100 when the body is read.
func (x *exchange) writeInterim(status int, fields http.Header) {
	if !x.r.ProtoAtLeast(1, 1) {
		return
	}
	header := x.w.Header()
	maps.Copy(header, fields)
	x.expectProgress()
	x.w.WriteHeader(status)
	x.expectNothing()
	clear(header)
}

// relayed returns an origin's response as a reply.
func relayed(response *http.Response) *reply {
	both := &struct {
		reply
		origin originBody
	}{origin: originBody{Body: response.Body.(upstream.Body)}}
	both.reply = reply{status: response.StatusCode, header: response.Header, stream: &both.origin, trailer: &response.Trailer}
	return &both.reply
}

// originBody is a body that only one client reads.
type originBody struct {
	upstream.Body
	unwatch func() bool
}

func (b *originBody) Next(ctx context.Context, scratch []byte) ([]byte, error) {
	// The fetch may have been made for a fill, with a context that outlasts the client.
	if b.unwatch == nil && !b.Ready() {
		b.unwatch = context.AfterFunc(ctx, b.Interrupt)
	}
	n, err := b.Read(scratch)
	return scratch[:n], err
}

func (b *originBody) Close() {
	if b.unwatch != nil {
		b.unwatch()
	}
	_ = b.Body.Close()
}
