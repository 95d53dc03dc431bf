package http

import (
	"context"
	"errors"
	"net/http"
	"time"
	"unsafe"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/accesslog"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/inbound"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
)

// exchange is a request that the lane did not answer, on its way to an answer.
type exchange struct {
	*request
	listener *listener
	// loan is nil unless the request came over HTTP/1.
	loan   *inbound.Loan
	w      http.ResponseWriter
	r      *http.Request
	client *http.ResponseController

	// lookedUp is set from Lookup until Finish.
	lookedUp bool
	// lastOnConnection closes an HTTP/1 connection after the response.
	lastOnConnection bool
	// hostless is set for HTTP/1.0 without a Host, and bodyless once the rest of the response must not be sent.
	hostless, bodyless bool
	// progressBy is the write deadline, if one is set.
	progressBy  time.Time
	cacheStatus field.CacheStatus
	sent        int64
}

// ServeHTTP answers every request that the lane does not.
func (l *listener) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	loan := inbound.LoanOf(r.Context())
	begun, _ := loan.TakePending().(*pendingLookup)
	x := begun.newExchange(w)
	x.listener, x.r, x.loan = l, r, loan
	if x.lookedUp = begun != nil; x.lookedUp {
		x.request = begun.request
		x.header = r.Header
		defer begun.release()
	} else {
		x.request = l.server.newRequest()
		// HTTP/2 and HTTP/3 may have this beside the authority, which alone is in the key (RFC 9113, 8.3.1).
		delete(r.Header, "Host")
		x.setup, x.method, x.header = l.server.setup.Load(), r.Method, r.Header
		from := inbound.ConnOf(r.Context())
		if from == nil { // HTTP/3
			from = &inbound.Conn{Listener: l.Listener, Address: inbound.ClientAddress(r.RemoteAddr)}
		}
		x.identify(from)
	}
	if r.ContentLength != 0 {
		x.body = upstream.NewUpload(r, x.client, x.setup.limits.ClientTimeout)
		_ = x.client.EnableFullDuplex() // HTTP/2 always is
	}
	x.lastOnConnection = loan != nil && loan.Frame.Unbounded()
	var began time.Time
	if x.setup.accessLog != "" {
		began = time.Now()
	}
	defer x.end(began)
	switch {
	case x.lookedUp:
		x.follow(begun.result)
	case loan != nil && loan.Frame.Fault != "":
		x.refuse(loan.Frame.Status, loan.Frame.Fault)
	default:
		x.start()
	}
}

// newExchange works on nil too.
func (p *pendingLookup) newExchange(w http.ResponseWriter) *exchange {
	if p == nil || p.lent == nil {
		return &exchange{w: w, client: http.NewResponseController(w)}
	}
	m := p.lent.memory
	m.client, m.exchange.w, m.exchange.client = *http.NewResponseController(w), w, &m.client
	return &m.exchange
}

// context ends when the client is known to have left.
func (x *exchange) context() context.Context {
	if x.loan != nil {
		return x.loan.Context()
	}
	return x.r.Context()
}

func (x *exchange) end(began time.Time) {
	x.body.End()
	x.finish()
	if x.status != http.StatusSwitchingProtocols {
		x.expectProgress() // net/http has yet to flush
	}
	line := &accesslog.Entry{Client: x.lookup.Client, Host: x.r.Host, Target: x.r.RequestURI, Protocol: x.r.Proto, Sent: x.sent, CacheStatus: x.cacheStatus}
	if !began.IsZero() {
		line.Took = time.Since(began)
	}
	x.record(line)
}

// finish tells the engine how the request ended, once.
func (x *exchange) finish() {
	if x.lookedUp {
		x.lookedUp = false
		x.server.cache.Finish(x.lookup)
	}
}

// follow does what a lookup says.
func (x *exchange) follow(result engine.Result) {
	if result.Status == engine.Paused {
		result = x.noteKeyed(x.server.cache.Resume(x.context(), x.lookup))
	}
	if result = x.server.cache.Await(x.lookup, result, x.join); result.Status == engine.Join {
		return
	}
	x.cacheStatus = field.CacheStatus{}
	switch result = x.withFormerEntry(result); {
	case result.Status == engine.Hit:
		x.cacheStatus.Hit, x.cacheStatus.Disk = true, x.lookup.FromTier()
		x.serveEntry(result.Entry)
	case result.Status == engine.Denied:
		x.refuse(http.StatusForbidden, "the request is denied")
	case result.Status == engine.Answered && x.answer != nil:
		x.write(x.answer)
	case result.Status == engine.Answered:
		x.refuse(http.StatusInternalServerError, "a module claimed the request but gave no answer")
	case result.Status == engine.Lead:
		x.cacheStatus.Forward = x.whyForward(result.Entry)
		x.lead(result.Fill, result.Entry)
	case !x.forwards():
		x.answerByRule()
	case x.method == methodPurge && !x.mayPurge(): // a hook has given it a rule
		x.lookup.Outcome = engine.OutcomeDenied
		x.refuse(http.StatusForbidden, "this client may not purge")
	case x.method == methodPurge:
		x.purge()
	case x.wants.OnlyIfCached:
		x.refuse(http.StatusGatewayTimeout, "the request says only-if-cached, and it is not")
	default:
		x.cacheStatus.Forward = x.whyForward(result.Entry)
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
	case len(x.server.cache.Peek(unsafe.String(unsafe.SliceData(x.lookup.Key), len(x.lookup.Key)))) > 0:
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
	if x.relaysRange(fill) {
		fill.Abandon()
		x.pass(found)
		return
	}
	protocol := viaProtocol(x.r.Proto)
	after, limited := x.patience(found)
	if !limited {
		x.interim = x.writeInterim
		x.deliver(x.fetch(x.server.background, protocol, fill, found), found)
		return
	}
	results, gone, twin := make(chan fetched), make(chan struct{}), x.detach()
	defer close(gone)
	twin.unattended = after == 0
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
	x.cacheStatus.OriginStatus, x.cacheStatus.Stored = result.originStatus, result.storing
	switch {
	case result.err != nil:
		x.fail(result.err, found)
	case result.borrowed != nil:
		x.cacheStatus = field.CacheStatus{Hit: true, Borrowed: true}
		x.serveEntry(result.borrowed)
	case isFailure(result.reply.status) && x.fallsBackOn(found):
		result.discard()
		x.serveStale(found)
	default:
		x.serve(result.reply)
	}
}

func (x *exchange) serveStale(entry *engine.Entry) {
	x.lookup.Outcome = engine.OutcomeStale
	x.serveEntry(entry)
}

// fail answers a request whose origin did not.
func (x *exchange) fail(err error, found *engine.Entry) {
	if errors.Is(err, errDenied) {
		x.lookup.Outcome, x.cacheStatus = engine.OutcomeDenied, field.CacheStatus{}
		x.refuse(http.StatusForbidden, "the request is denied")
		return
	}
	if x.fallsBackOn(found) {
		x.serveStale(found)
		return
	}
	x.lookup.Outcome = engine.OutcomeError
	switch head, _ := x.open(found); {
	case errors.Is(err, upstream.ErrBusy):
		x.refuse(http.StatusServiceUnavailable, "every connection to the origin is busy")
	case upstream.TimedOut(err):
		x.refuse(http.StatusGatewayTimeout, "the origin did not answer in time")
	case found != nil && (found.NeverStale() || head.Flags&stored.SharedMaxAge != 0) && x.lookup.Access <= engine.ReadOnly:
		x.refuse(http.StatusGatewayTimeout, "the origin cannot be reached, and the stored response must be revalidated")
	default:
		x.refuse(http.StatusBadGateway, "the origin cannot be reached, or its answer is not valid")
	}
}

// record counts a response and logs it. The caller fills in what the request does not know.
func (q *request) record(e *accesslog.Entry) {
	if class := q.status/100 - 2; class >= 0 && class < len(q.server.counters.responses) {
		q.server.counters.responses[class].Count(q.lookup)
	}
	if q.setup.accessLog == "" {
		return
	}
	e.Time, e.Method, e.Status = q.server.clock.Wall(), q.method, q.status
	e.Referer, _ = q.field("Referer")
	e.Agent, _ = q.field("User-Agent")
	q.server.accessLog.Write(e)
}
