package dns

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/policy"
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

	// reply and extended are set once there is an answer.
	reply    wire.Reply
	extended wire.ExtendedError
	// waitingSince is 0 for a query that did not wait.
	waitingSince engine.Instant
	// legs counts the CNAMEs that led to this query.
	legs int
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
	x.config, x.reply, x.extended, x.query.Verdict = x.server.config.Load(), nil, 0, policy.Verdict{}
	switch rcode := x.query.Parse(message); rcode {
	case dns.RcodeSuccess:
	case wire.Ignore:
		x.server.stats.ignored.Add(1)
		return nil, nil
	default:
		return x.reject(buffer, rcode), nil
	}
	x.decide()
	x.lookup()
	if found, ready := x.immediate(); ready && x.render(buffer, found) && x.detour(found) == nil {
		return x.finish(), nil
	}
	if !x.server.pending.enter(x.config.MaxPending) {
		x.shed(buffer)
		return x.finish(), nil
	}
	waiting = x.detach()
	waiting.waitingSince, x.result = x.req.Now(), engine.Result{}
	return nil, waiting
}

// end waits for the answer and returns the reply, or nil if none is to be sent.
func (x *exchange) end(ctx context.Context) []byte {
	defer x.server.pending.leave()
	x.resolve(ctx)
	return x.finish()
}

// reject answers a message that is not a usable query.
func (x *exchange) reject(buffer []byte, rcode int) []byte {
	x.reply, _ = x.query.Reply(buffer, wire.Empty(0, rcode, 0), 0)
	return x.seal(rcode == dns.RcodeBadVers, false)
}

func (x *exchange) decide() {
	q := &x.query
	q.Stripe = x.req.Stripe()
	switch {
	case q.Flags&wire.RD == 0 && !x.config.AllowNonRecursive:
		// Otherwise anyone could see what others have looked up.
		q.Answer, q.Denied = wire.Empty(0, dns.RcodeRefused, wire.Extended(dns.ExtendedErrorCodeNotAuthoritative)), true
	case q.Class != dns.ClassINET || isMetaType(q.Type):
		q.Answer, q.Denied = wire.Empty(0, dns.RcodeNotImplemented, wire.Extended(dns.ExtendedErrorCodeNotSupported)), true
	default:
		x.config.Policy.Decide(q)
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
		req.Key = appendKey(x.key[:0], x.question(), q.Group.Fingerprint())
		if q.Options&policy.NoCache == 0 {
			req.Access = engine.ReadWrite
		}
	}
}

func (x *exchange) lookup() {
	q, req := &x.query, &x.req
	x.prepare()
	switch verdict := q.Verdict; {
	case verdict.Answer == nil:
		x.result = x.server.cache.Lookup(req)
	case verdict.Denied:
		x.result = x.server.cache.Settle(req, engine.Denied)
		q.Verdict = verdict // a hook cannot lift a refusal
		return
	default:
		x.result = x.server.cache.Settle(req, engine.Answered)
	}
	if x.result.Status == engine.Denied && !q.Denied {
		x.config.Policy.Canned.Refuse.Apply(q)
	}
}

// found is an answer and how long it has to live.
type found struct {
	answer    wire.Answer
	remaining uint32
	// stale answers have expired; remaining is then what clients are told.
	stale bool
}

// immediate returns the answer if the lookup has given one.
func (x *exchange) immediate() (found, bool) {
	switch x.result.Status {
	case engine.Hit:
		if x.req.Outcome == engine.OutcomeStale {
			return x.fromStale(x.result.Entry), true
		}
		return fromEntry(x.result.Entry, x.req.Now()), true
	case engine.Denied, engine.Answered:
		return found{answer: x.query.Answer}, true
	default:
		return found{}, false
	}
}

func fromEntry(entry *engine.Entry, now engine.Instant) found {
	return found{answer: entry.Value(), remaining: seconds(entry.Expires().Sub(now))}
}

func (x *exchange) fromStale(entry *engine.Entry) found {
	const staleTTL = 30 // RFC 8767, 4
	x.req.Outcome = engine.OutcomeStale
	return found{answer: entry.Value(), remaining: max(min(seconds(entry.Lifetime()), staleTTL), 1), stale: true}
}

// seconds rounds up, so that an answer just fetched shows its whole TTL.
func seconds(d time.Duration) uint32 { return uint32((max(d, 0) + time.Second - 1) / time.Second) }

// render writes the reply over buffer, and reports false for bytes that are no answer.
func (x *exchange) render(buffer []byte, f found) (valid bool) {
	q := &x.query
	if x.reply, valid = q.Reply(buffer, f.answer, f.remaining); !valid {
		return false
	}
	x.extended = f.answer.Extended()
	if f.answer.Has(wire.Private) && x.config.RefuseRebinding && q.Options&policy.AllowLocal == 0 {
		x.config.Policy.Canned.Rebinding.Apply(q)
		x.req.Outcome = engine.OutcomeDenied
		return x.render(x.reply, found{answer: q.Answer})
	}
	if f.stale {
		x.reply.SetTTLs(f.remaining)
		if x.extended = wire.Extended(dns.ExtendedErrorCodeStaleAnswer); f.answer.Rcode() == dns.RcodeNameError {
			x.extended = wire.Extended(dns.ExtendedErrorCodeStaleNXDOMAINAnswer)
		}
	}
	return true
}

var errOverloaded = errors.New("too many queries are waiting for upstreams")

// shed answers a query that there is no room to wait with.
func (x *exchange) shed(buffer []byte) {
	x.server.stats.shed.Add(1)
	if x.result.Status == engine.Lead {
		x.result.Fill.Skip(errOverloaded)
	}
	if f := x.failed(errOverloaded); !x.render(buffer, f) || x.detour(f) != nil {
		x.render(buffer, x.failure(errOverloaded))
	}
}

// detach returns a copy that shares no buffer with x.
func (x *exchange) detach() *exchange {
	clone := *x
	clone.query.Detach()
	clone.req = *x.req.Clone()
	clone.req.Detail, clone.reply, clone.probe = &clone, nil, nil
	return &clone
}

// finish tells the engine and returns the bytes to send, or nil.
func (x *exchange) finish() []byte {
	q := &x.query
	x.result, q.Answer = engine.Result{}, nil
	cached := x.req.Outcome == engine.OutcomeHit || x.req.Outcome == engine.OutcomeStale
	x.server.cache.Finish(&x.req)
	if q.Answer != nil { // a Knot layer has replaced it
		x.render(x.reply, found{answer: q.Answer})
	}
	if x.config.RotateAddresses {
		x.reply.Rotate(int(q.ID))
	}
	return x.seal(false, cached)
}

func (x *exchange) seal(badVersion, cached bool) []byte {
	q, config := &x.query, x.config
	envelope := wire.Envelope{Limit: wire.MaxMessage, UDPSize: config.UDPSize, BadVersion: badVersion, Extended: x.extended, NSID: config.NSID}
	switch q.Transport {
	case policy.UDP:
		envelope.Limit = min(q.UDPSize, config.UDPSize)
	case policy.TCP:
		envelope.Keepalive = config.IdleTimeout
	case policy.DoT:
		envelope.Keepalive, envelope.PadTo = config.IdleTimeout, config.PadTo
	case policy.DoH:
		envelope.PadTo = config.PadTo
	}
	reply := q.Seal(x.reply, &envelope)
	x.server.stats.count(x, reply, cached)
	if x.reply = nil; q.Silent {
		return nil
	}
	return reply
}
