package dns

import (
	"context"
	"errors"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/cookie"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// exchange is one query on its way to a reply. Each reader keeps one and reuses
// it; a query that has to wait moves to a copy, on a goroutine of its own.
type exchange struct {
	server *Server
	config *Config
	query  policy.Query
	req    engine.Request
	result engine.Result
	key    [maxKey]byte
	// lastFingerprint is that of the last key.
	lastFingerprint uint64
	// batched is set by a reader that clears followsReply before each batch. In between, that
	// says that the engine has only just finished a query, and so knows the time.
	batched, followsReply bool

	// reply and extended are set once there is an answer.
	reply    wire.Reply
	extended wire.ExtendedError
	// cookie goes in the reply if hasCookie is set.
	cookie    [cookie.Size]byte
	hasCookie bool
	// waitingSince is 0 for a query that did not wait.
	waitingSince engine.Instant
	// restarts counts the CNAMEs that led to this query.
	restarts int
	// started is the attempt that a UDP reader has sent upstream, until ask takes it over.
	started *upstream.Attempt
	// err is why the query has failed.
	err      error
	response response
	// probe is kept to ask the policy about CNAME targets.
	probe *aliasProbe
}

func (s *Server) newExchange(transport policy.Transport) *exchange {
	x := &exchange{server: s}
	x.query.Transport, x.req.Detail, x.req.Internal = transport, x, transport == policy.Internal
	return x
}

// begin never blocks. It returns the reply, written over buffer; or an exchange
// whose end must be called; or neither, if the message gets no reply.
func (x *exchange) begin(message, buffer []byte) (reply []byte, waiting *exchange) {
	reply, waits := x.answer(message, buffer)
	if waits {
		waiting = new(exchange)
		x.moveTo(waiting)
	}
	return reply, waiting
}

// answer is begin for a caller that has its own memory to move a waiting query to.
func (x *exchange) answer(message, buffer []byte) (reply []byte, waits bool) {
	x.config, x.reply, x.extended, x.query.Verdict = x.server.config.Load(), nil, 0, policy.Verdict{}
	x.hasCookie = false
	rcode := x.query.Parse(message)
	if rcode == wire.Ignore {
		x.server.stats.ignored.Add(1)
		return nil, false
	}
	if rcode != dns.RcodeSuccess || x.config.Cookies || x.config.RateLimit.PerSecond > 0 {
		if reply, settled := x.screen(buffer, rcode); settled {
			return reply, false
		}
	}
	if x.config.logs.frames != nil {
		x.logQuery(message)
	}
	x.decide()
	x.lookup()
	if found, ready := x.immediate(); ready && x.render(buffer, found) && x.detour(found) == nil {
		x.followsReply = x.batched
		return x.finish(), false
	}
	x.followsReply = false
	if !x.server.pending.acquire(x.config.MaxPending) {
		x.shed(buffer)
		return x.finish(), false
	}
	return nil, true
}

// end waits for the answer and returns the reply, or nil if none is to be sent.
func (x *exchange) end(ctx context.Context) []byte {
	defer x.server.pending.release()
	x.resolve(ctx)
	return x.finish()
}

// decide asks the rules about every query, so that a client whom they refuse or ignore learns no more by an odd one.
func (x *exchange) decide() {
	q := &x.query
	q.Stripe, q.Options = x.req.Stripe(), x.config.Options
	x.config.Policy.Decide(q)
	recursive := q.Flags&wire.RD != 0 || x.config.AllowNonRecursive
	switch {
	case recursive && q.Class == dns.ClassINET && !isMetaType(q.Type):
	case q.Silent || q.Denied && q.Answer.Rcode() == dns.RcodeRefused:
	case !recursive: // otherwise anyone could see what others have looked up
		q.Verdict = policy.Verdict{Answer: wire.Empty(0, dns.RcodeRefused, wire.Extended(dns.ExtendedErrorCodeNotAuthoritative)), Denied: true, Rule: "refuse_nord"}
	case q.Class != dns.ClassINET || q.Type != dns.TypeANY || q.DO: // a record that is made up has no signature
		q.Verdict = policy.Verdict{Answer: wire.Empty(0, dns.RcodeNotImplemented, wire.Extended(dns.ExtendedErrorCodeNotSupported)), Denied: true}
	case q.Answer == nil || !q.Denied && q.Answer.Rcode() == dns.RcodeSuccess:
		const ttl = 3600
		q.Answer = wire.Empty(0, dns.RcodeSuccess, 0).With(wire.AnswerSection, wire.Record{Type: dns.TypeHINFO, TTL: ttl, Data: []byte("\x07RFC8482\x00")})
	}
}

// isMetaType covers zone transfers and ANY, which amplify floods and cannot be cached.
func isMetaType(qtype uint16) bool {
	return qtype == dns.TypeOPT || qtype >= dns.TypeTKEY && qtype <= dns.TypeANY
}

func (x *exchange) question() wire.Question {
	q := &x.query
	return wire.Question{Name: q.Name(), Type: q.Type, Class: q.Class, DO: q.DO, CD: q.Flags&wire.CD != 0}
}

// prepare makes the engine's request follow from the verdict.
func (x *exchange) prepare() {
	q, req := &x.query, &x.req
	req.Client, req.Key, req.Access = q.Client.Addr(), nil, engine.NoAccess
	if q.Answer == nil {
		x.lastFingerprint = x.fingerprint(q.Group)
		req.Key = appendKey(x.key[:0], x.question(), x.lastFingerprint)
		if q.Options&policy.NoCache == 0 {
			req.Access = engine.ReadWrite
		}
	}
}

func (x *exchange) lookup() {
	q, req := &x.query, &x.req
	x.prepare()
	switch verdict := q.Verdict; {
	case verdict.Answer == nil && x.followsReply:
		x.result = x.server.cache.LookupNext(req)
	case verdict.Answer == nil:
		x.result = x.server.cache.Lookup(req)
	case verdict.Denied:
		x.result = x.server.cache.Settle(req, engine.Denied)
		q.Verdict = verdict // a hook cannot lift a refusal
		return
	default:
		x.result = x.server.cache.Settle(req, engine.Answered)
	}
	x.heedDenial()
}

// heedDenial gives a query that a hook has denied its answer.
func (x *exchange) heedDenial() {
	if x.result.Status == engine.Denied && !x.query.Denied {
		x.refuse()
	}
}

func (x *exchange) refuse() {
	x.config.Policy.Canned.Refuse.Apply(&x.query)
	x.req.Outcome, x.query.Rule = engine.OutcomeDenied, x.req.Refusal().Module
}

var errOverloaded = errors.New("too many queries are waiting for upstreams")

// shed answers a query that there is no room to wait with.
func (x *exchange) shed(buffer []byte) {
	x.server.stats.shed.Add(1)
	if x.result.Status == engine.Lead {
		x.result.Fill.Skip(errOverloaded)
	}
	// A paused query gets no stale answer: the hook that it waits for might have denied it.
	if f := x.failed(errOverloaded); x.result.Status == engine.Paused || !x.render(buffer, f) || x.detour(f) != nil {
		x.render(buffer, x.failure(errOverloaded))
	}
}

// detach returns a copy that shares no buffer with x.
func (x *exchange) detach() *exchange {
	clone := new(exchange)
	x.copyTo(clone)
	return clone
}

func (x *exchange) copyTo(clone *exchange) {
	probe := clone.probe
	*clone = *x
	clone.query.Detach()
	clone.req.Key = clone.key[:0]
	x.req.CloneInto(&clone.req)
	clone.req.Detail, clone.reply, clone.probe = clone, nil, probe
}

// moveTo takes a query that has to wait off its reader.
func (x *exchange) moveTo(waiting *exchange) {
	x.copyTo(waiting)
	waiting.waitingSince, x.result = x.req.Now(), engine.Result{}
}
