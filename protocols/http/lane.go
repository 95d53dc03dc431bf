package http

import (
	"net/http"
	"strconv"
	"strings"
	"unsafe"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/accesslog"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/http/internal/inbound"
	"github.com/hearthcache/hearth/protocols/http/internal/stored"
)

// pendingLookup is a lookup that the lane made and could not answer. Hooks must not see the request twice.
type pendingLookup struct {
	request *request
	result  engine.Result
	// lent is set if request is still that of a laneRequest, which must be given back.
	lent *laneRequest
}

// Abandon ends a lookup whose request never reached the handler.
func (p *pendingLookup) Abandon() {
	if p.result.Status == engine.Lead {
		p.result.Fill.Abandon()
	}
	p.request.server.cache.Finish(p.request.lookup)
}

// laneRequest is what the lane borrows for one request, so that an idle connection holds none.
type laneRequest struct {
	*request
	head http1.RequestHead
	view responseView
	// These serve a request that is only relayed.
	pending pendingLookup
	memory  *relayMemory
}

// TryLane answers a plain hit from the entry's bytes, without allocating. If it declines after
// the lookup, it returns that for the handler to go on from.
func (l *listener) TryLane(c *inbound.Conn, head []byte) (inbound.Pending, inbound.Verdict) {
	s := l.server
	setup := s.setup.Load()
	if !setup.limits.FastLane || l.Closing() {
		return nil, inbound.Declined
	}
	q := s.requests.Get().(*laneRequest)
	pending, verdict := q.try(c, head, setup)
	if pending == nil || pending.lent == nil {
		s.requests.Put(q)
	}
	if pending == nil {
		return nil, verdict
	}
	return pending, verdict
}

func (q *laneRequest) try(c *inbound.Conn, head []byte, setup *Setup) (*pendingLookup, inbound.Verdict) {
	// The buffer stays as it is until this returns, and no view of it is used after that.
	if !q.head.Parse(unsafe.String(&head[0], len(head))) || !q.findRoute(c, setup) {
		return nil, inbound.Declined
	}
	result := q.begin()
	if result.Status == engine.Hit && !q.conditional() && !q.has("Range") {
		if found, ok := q.open(result.Entry); ok && !needsRewriting(found, setup) && q.mayHold(result.Entry.Body()) {
			return nil, q.writeHit(c, result.Entry, found)
		}
	}
	c.Keep(&q.head)
	return q.handOver(result), inbound.Declined
}

// needsRewriting reports whether a hit is more than its stored bytes and some changed fields.
func needsRewriting(head stored.Head, setup *Setup) bool {
	return head.Sliced || head.Flags&stored.HasTrailer != 0 || head.Flags&stored.Located != 0 && setup.table.Reverses()
}

// findRoute reports whether the request is one that an exchange would send on to the cache.
func (q *laneRequest) findRoute(c *inbound.Conn, setup *Setup) bool {
	*q.request = request{server: q.server, lookup: q.lookup, setup: setup, method: q.head.Method, lines: &q.head}
	q.identify(c)
	return q.locate(q.head.Host, q.head.Target) && q.forwards() && !q.looped() && !q.filtered
}

// handOver returns the request with no view of the buffer, and no fields until the handler gives it
// some. That is a copy, unless the request will only be relayed: nothing then keeps it past its end.
func (q *laneRequest) handOver(result engine.Result) *pendingLookup {
	u := &q.url
	u.Authority, u.Path, q.lines = strings.Clone(u.Authority), strings.Clone(u.Path), nil
	u.Host = u.Authority[:len(u.Host)]
	if result.Status != engine.Pass || result.Entry != nil {
		return &pendingLookup{request: q.detach(), result: result}
	}
	if q.memory == nil {
		q.memory = newRelayMemory()
	}
	q.spare, q.pending = q.memory, pendingLookup{request: q.request, result: result, lent: q}
	return &q.pending
}

// release follows the end of the request.
func (p *pendingLookup) release() {
	if q := p.lent; q != nil {
		q.memory.clear()
		q.header, q.interim = nil, nil
		q.server.requests.Put(q)
	}
}

func (q *laneRequest) writeHit(c *inbound.Conn, entry *engine.Entry, head stored.Head) inbound.Verdict {
	s, body := q.server, entry.Body()
	q.status = head.Status
	q.renewIfStale(entry, head)
	age, ttl := freshness(entry, q.lookup.Now())
	status := field.CacheStatus{Hit: true, HasTTL: true, TTL: ttl, Disk: q.lookup.FromTier()}

	buffer := s.clients.Buffers.Get()
	defer s.clients.Buffers.Put(buffer)
	out := strconv.AppendInt(append(append(buffer[:0], head.Wire...), "Age: "...), age, 10)
	out = append(status.Append(append(out, "\r\nCache-Status: "...)), "\r\n"...)
	if runHooks := q.lookup.WantsResponse(); runHooks || q.editsResponses() {
		out, body = q.personaliseHit(out, body, runHooks)
	}
	if out = append(out, "\r\n"...); q.method == http.MethodHead {
		body = nil
	}
	s.counters.laneHits.Count(q.lookup)
	s.cache.Finish(q.lookup)

	verdict, sent := inbound.Served, len(body)
	s.pins.Add(body, 1)
	if !c.WriteResponse(out, body) {
		verdict, sent = inbound.Broken, 0
	}
	s.pins.Add(body, -1)
	q.lookup.Release()
	line := &accesslog.Entry{Client: q.lookup.Client, Host: q.head.Host, Target: q.head.Target, Protocol: "HTTP/1.1", Sent: int64(sent), CacheStatus: status}
	if q.setup.accessLog != "" {
		line.Took = s.clock.Now().Sub(q.lookup.Now())
	}
	q.record(line)
	return verdict
}

// personaliseHit returns the head and body to send in place of the given ones. The new head extends the old, or follows it in its buffer.
func (q *laneRequest) personaliseHit(wire, body []byte, runHooks bool) (_, _ []byte) {
	view := &q.view
	view.status, view.wire = q.status, wire
	if !q.personalise(view, runHooks) {
		denial := refusal(http.StatusForbidden, "the request is denied")
		denial.header.Set("Date", q.server.clock.Wall().UTC().Format(http.TimeFormat))
		head, _ := stored.Open(stored.Encode(denial.status, denial.header, int64(len(denial.body)), stored.Terms{}), denial.body)
		q.status = denial.status
		return head.Wire, denial.body
	}
	was := q.status
	if q.status, view.wire = view.status, nil; !http1.AllowsBody(q.status) {
		body = nil
	}
	if head := (stored.Head{Wire: wire}); q.status == was && !head.MayHave(view.edits) {
		return stored.AppendEdits(wire, view.edits), body
	}
	return stored.Head{Wire: wire}.AppendEdited(wire[len(wire):], q.status, view.edits), body
}
