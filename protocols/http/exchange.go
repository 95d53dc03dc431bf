package http

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

const (
	// mostJoins is how many fetches a request waits for in turn before it makes its own.
	mostJoins = 2
	// variantWait is how long a request waits for the body of a variant that it does not want.
	variantWait = 250 * time.Millisecond
)

// exchange is a request that net/http has read, on its way to an answer.
type exchange struct {
	*request
	listener *listener
	w        http.ResponseWriter
	r        *http.Request
	client   *http.ResponseController
	address  netip.Addr
	body     *upload

	// lookedUp is set from Lookup until Finish.
	lookedUp bool
	// lastOnConnection closes an HTTP/1 connection after the response.
	lastOnConnection bool
	cacheStatus      cacheStatus
	sent             int64
}

// ServeHTTP answers every request that the lane does not.
func (l *listener) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := &exchange{listener: l, w: w, r: r, client: http.NewResponseController(w), address: clientAddress(r.RemoteAddr)}
	loan, _ := r.Context().Value(guestKey{}).(*guest)
	begun := loan.takeLookup()
	if x.request, x.lookedUp = begun.request, begun.request != nil; !x.lookedUp {
		x.request = l.server.newRequest()
		x.setup, x.method, x.header = l.server.setup.Load(), r.Method, r.Header
	}
	if r.ContentLength != 0 {
		x.body = &upload{source: r.Body, length: r.ContentLength, trailer: r.Trailer, client: x.client, patience: x.setup.clientTimeout}
		_ = x.client.EnableFullDuplex() // HTTP/2 always is
	}
	x.lastOnConnection = loan != nil && loan.frame.unbounded()
	defer x.end(time.Now())
	switch {
	case x.lookedUp:
		x.follow(begun.result, r.Header)
	case loan != nil && loan.frame.fault != "":
		x.refuse(loan.frame.status, loan.frame.fault)
	case x.findRoute():
		x.lookedUp = true
		x.follow(x.begin(x.address, x.body != nil), r.Header)
	}
}

// clientAddress takes the client of a Unix socket to be on loopback.
func clientAddress(remote string) netip.Addr {
	if address, err := netip.ParseAddrPort(remote); err == nil {
		return address.Addr().Unmap()
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}

func (x *exchange) end(began time.Time) {
	x.body.end()
	x.finish()
	if x.status != http.StatusSwitchingProtocols {
		x.expectProgress() // net/http has yet to flush
	}
	x.record(logEntry{
		client: x.address, host: x.r.Host, target: x.r.RequestURI, protocol: x.r.Proto,
		sent: x.sent, cacheStatus: x.cacheStatus, took: time.Since(began),
	})
}

// finish tells the engine how the request ended, once.
func (x *exchange) finish() {
	if x.lookedUp {
		x.lookedUp = false
		x.server.cache.Finish(x.lookup)
	}
}

// findRoute reports whether the request is for an origin. If not, it has been answered.
func (x *exchange) findRoute() bool {
	var valid bool
	target := originForm(x.r.RequestURI)
	switch x.url, valid = remap.RequestURL(x.listener.scheme, x.r.Host, target); {
	case x.method == http.MethodConnect:
		x.refuse(http.StatusNotImplemented, "this is not a forward proxy")
	case target == "*" && x.method == http.MethodOptions:
		x.write(&reply{status: http.StatusNoContent, header: http.Header{}})
	case !valid:
		x.refuse(http.StatusBadRequest, "the request has no valid Host")
	case !strings.HasPrefix(target, "/") || strings.Contains(target, " "):
		x.refuse(http.StatusBadRequest, "the request has no valid path")
	case x.looped():
		x.refuse(http.StatusLoopDetected, "the request has been through this cache before")
	default:
		x.route = x.matchRoute()
		return x.applyRule()
	}
	return false
}

// originForm drops the scheme and host of an absolute target. net/http has put that host in Host.
func originForm(target string) string {
	_, rest, absolute := strings.Cut(target, "://")
	if !absolute || target[0] == '/' {
		return target
	}
	if start := strings.IndexAny(rest, "/?"); start >= 0 {
		return "/" + strings.TrimPrefix(rest[start:], "/")
	}
	return "/"
}

// matchRoute offers a WebSocket to ws:// and wss:// rules first.
func (x *exchange) matchRoute() *route {
	if strings.EqualFold(x.upgrade(), "websocket") {
		socket := x.url
		socket.Scheme = strings.Replace(socket.Scheme, "http", "ws", 1)
		if r := x.setup.match(socket, x.listener.port); r != nil && r.From.Scheme != "" {
			return r
		}
	}
	return x.setup.match(x.url, x.listener.port)
}

func (x *exchange) applyRule() bool {
	switch {
	case x.route == nil:
		x.server.counters.unmatched.Add(1)
		x.settle(engine.Answered, refusal(http.StatusNotFound, "no rule matches this host, port and path"))
	case !x.route.Filter.Allows(x.method, x.address):
		x.settle(engine.Denied, refusal(http.StatusForbidden, "the rule does not allow this request"))
	case !x.route.Forwards():
		status := http.StatusMovedPermanently
		if x.route.Kind == remap.RedirectTemporary {
			status = http.StatusTemporaryRedirect
		}
		redirect := notice(status, "see Location")
		redirect.header.Set("Location", x.route.Rewrite(x.url))
		x.settle(engine.Answered, redirect)
	case x.method == methodPurge && !x.mayPurge():
		x.settle(engine.Denied, refusal(http.StatusForbidden, "this client may not purge"))
	default:
		return true
	}
	return false
}

// settle sends the rules' own answer. Hooks see the request, and may overrule anything but a denial.
func (x *exchange) settle(verdict engine.Status, answer *reply) {
	x.lookup.Client, x.lookup.Access, x.lookedUp = x.address, engine.NoAccess, true
	if x.route != nil && x.route.Forwards() {
		x.lookup.Route = &x.route.Route
	}
	switch result := x.server.cache.Settle(x.lookup, verdict); {
	case verdict == engine.Denied, result.Status == engine.Answered && x.answer == nil:
		x.write(answer)
	default:
		x.follow(result, x.header)
	}
}

// follow does what a lookup says.
func (x *exchange) follow(result engine.Result, header http.Header) {
	x.header, x.lines = header, nil
	for joins := 1; result.Status == engine.Join; joins++ {
		x.cacheStatus = cacheStatus{forward: x.whyForward(result.Entry)}
		if x.join(result.Fill, result.Entry) {
			return
		}
		x.lookup.Alone = x.lookup.Alone || joins == mostJoins
		result = x.server.cache.Retry(x.lookup)
	}
	x.cacheStatus = cacheStatus{}
	switch {
	case result.Status == engine.Hit:
		x.cacheStatus.hit = true
		x.serveEntry(result.Entry)
	case result.Status == engine.Denied:
		x.refuse(http.StatusForbidden, "the request is denied")
	case result.Status == engine.Answered && x.answer != nil:
		x.write(x.answer)
	case result.Status == engine.Answered:
		x.refuse(http.StatusInternalServerError, "a module claimed the request but gave no answer")
	case result.Status == engine.Lead:
		x.cacheStatus.forward = x.whyForward(result.Entry)
		x.lead(result.Fill, result.Entry)
	case x.method == methodPurge:
		x.purge()
	case x.wants.OnlyIfCached:
		x.refuse(http.StatusGatewayTimeout, "the request says only-if-cached, and it is not")
	default:
		x.cacheStatus.forward = x.whyForward(result.Entry)
		x.pass(result.Entry)
	}
}

// whyForward returns the reason that Cache-Status gives for asking the origin.
func (x *exchange) whyForward(found *engine.Entry) string {
	switch {
	case x.method != http.MethodGet && x.method != http.MethodHead:
		return "method"
	case x.lookup.Outcome == engine.OutcomeBypass:
		return "bypass"
	case found != nil && x.lookup.Now() < found.Expires():
		return "request"
	case found != nil:
		return "stale"
	case len(x.server.cache.Peek(string(x.lookup.Key))) > 0:
		return "vary-miss"
	}
	return "uri-miss"
}

// patience returns how long to wait for the origin before answering from the expired entry, if that is allowed.
func (x *exchange) patience(found *engine.Entry) (time.Duration, bool) {
	if x.revalidatesLate(found) {
		return 0, true
	}
	after, allowed := x.lookup.StaleAfter()
	return after, allowed && x.fallsBackOn(found)
}

func (x *exchange) lead(fill *engine.Fill, found *engine.Entry) {
	protocol := viaProtocol(x.r.Proto)
	after, limited := x.patience(found)
	if !limited {
		ctx, stop := x.withInterim(x.server.background)
		result := x.fetch(ctx, protocol, fill, found)
		stop()
		x.deliver(result, found)
		return
	}
	results, gone, twin := make(chan fetched), make(chan struct{}), x.detach()
	defer close(gone)
	go func() {
		result := twin.fetch(twin.server.background, protocol, fill, found)
		select {
		case results <- result:
		case <-gone:
			result.discard()
		}
	}()
	if after == 0 {
		x.serveStale(found)
		return
	}
	timer := time.NewTimer(after)
	defer timer.Stop()
	select {
	case result := <-results:
		x.deliver(result, found)
	case <-timer.C:
		x.serveStale(found)
	}
}

func (x *exchange) deliver(result fetched, found *engine.Entry) {
	x.cacheStatus.originStatus, x.cacheStatus.stored = result.originStatus, result.storing
	switch {
	case result.err != nil:
		x.fail(result.err, found)
	case result.borrowed != nil:
		x.cacheStatus = cacheStatus{hit: true, borrowed: true}
		x.serveEntry(result.borrowed)
	case isFailure(result.originStatus) && x.fallsBackOn(found):
		result.discard()
		x.serveStale(found)
	default:
		x.serve(result.reply)
	}
}

// join waits for another request's fetch, and reports whether that has settled this one.
func (x *exchange) join(fill *engine.Fill, found *engine.Entry) bool {
	after, limited := x.patience(found)
	if limited && after == 0 {
		x.serveStale(found)
		return true
	}
	if !limited {
		after = x.route.collapseTimeout
	}
	wait, cancel := context.WithTimeout(x.r.Context(), after)
	defer cancel()
	select {
	case <-fill.Ready():
		return x.share(fill, found)
	case <-wait.Done():
	}
	switch {
	case x.r.Context().Err() != nil:
		x.lookup.Outcome = engine.OutcomeMiss
		x.abort()
	case limited:
		x.serveStale(found)
	default:
		x.lookup.Alone = true
	}
	return limited
}

// share answers from a fill that is ready, if its response suits this request too.
func (x *exchange) share(fill *engine.Fill, found *engine.Entry) bool {
	select {
	case <-fill.Done():
	default:
		if t, streaming := fill.Progress().(*transfer); streaming {
			return x.shareTransfer(fill, t)
		}
		<-fill.Done()
	}
	entry, err := fill.Result()
	status, answered := errors.AsType[statusError](err)
	switch head, ok := x.open(entry); {
	case ok && fill.PurgedBefore(x.lookup, entry.Tags()):
		return false
	case ok && !reusable(entry.Lifetime(), head):
		x.lookup.Alone = true
		return false
	case ok && entry.Matches(x.lookup):
		x.cacheStatus.collapsed = true
		x.serveEntry(entry)
	case err == nil, errors.Is(err, engine.ErrNotShared):
		return false
	case answered && !x.fallsBackOn(found):
		x.lookup.Alone = true // an error page that may not be stored may not be shared
		return false
	default:
		x.cacheStatus.collapsed, x.cacheStatus.originStatus = true, int(status)
		x.fail(err, found)
	}
	return true
}

func (x *exchange) shareTransfer(fill *engine.Fill, t *transfer) bool {
	var reader *transferReader
	switch {
	case fill.PurgedBefore(x.lookup, t.tags):
		return false
	case !reusable(t.lifetime, t.head) || !x.mayShare(t.head):
	case x.lookup.Now().Sub(t.began) > t.lifetime+t.head.StaleWhileRevalidate: // it has expired on its way in
	case t.vary == "" || string(x.AppendVariant(nil, t.vary)) == t.variant:
		reader = t.newReader()
	default:
		// Once it is stored, those who want each other variant can share a fetch of their own.
		select {
		case <-fill.Done():
			return false
		case <-time.After(min(variantWait, x.route.collapseTimeout)):
		}
	}
	if reader == nil {
		x.lookup.Alone = true // or it would join the same fill again
		return false
	}
	header := t.head.Header()
	if delete(header, "Content-Length"); t.length >= 0 {
		header.Set("Content-Length", strconv.FormatInt(t.length, 10))
	}
	header.Set("Age", strconv.FormatInt(seconds(x.server.clock.Now().Sub(t.born)), 10))
	x.cacheStatus.collapsed = true
	x.serve(&reply{status: t.head.Status, header: header, stream: reader})
	return true
}

func (x *exchange) serveStale(entry *engine.Entry) {
	x.lookup.Outcome = engine.OutcomeStale
	x.serveEntry(entry)
}

// fail answers a request whose origin did not.
func (x *exchange) fail(err error, found *engine.Entry) {
	if x.fallsBackOn(found) {
		x.serveStale(found)
		return
	}
	x.lookup.Outcome = engine.OutcomeError
	switch {
	case timedOut(err):
		x.refuse(http.StatusGatewayTimeout, "the origin did not answer in time")
	case found != nil && found.NeverStale() && x.lookup.Access <= engine.ReadOnly:
		x.refuse(http.StatusGatewayTimeout, "the origin cannot be reached, and the stored response must be revalidated")
	default:
		x.refuse(http.StatusBadGateway, "the origin cannot be reached, or its answer is not valid")
	}
}
