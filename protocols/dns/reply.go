package dns

import (
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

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
		x.req.Outcome, q.Rule = engine.OutcomeDenied, "rebinding"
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

// finish tells the engine and returns the bytes to send, or nil.
func (x *exchange) finish() []byte {
	q := &x.query
	x.renumber()
	if x.req.WantsResponse() {
		x.showResponse()
	}
	x.result, q.Answer = engine.Result{}, nil
	cached := x.req.Outcome == engine.OutcomeHit || x.req.Outcome == engine.OutcomeStale
	x.server.cache.Finish(&x.req)
	if q.Answer != nil { // a Knot layer has replaced it
		x.render(x.reply, found{answer: q.Answer})
	}
	if x.config.RotateAddresses {
		x.reply.Rotate(int(q.ID))
	}
	reply := x.seal(false, cached)
	if q.Blocked && q.Transport != policy.Internal {
		x.noteBlocked()
	}
	if x.config.logs != (logs{}) {
		x.logReply(reply)
	}
	if q.Silent {
		return nil
	}
	return reply
}

func (x *exchange) seal(badVersion, cached bool) []byte {
	q, config := &x.query, x.config
	envelope := wire.Envelope{Limit: wire.MaxMessage, UDPSize: config.UDPSize, BadVersion: badVersion, Extended: x.extended, NSID: config.NSID}
	if x.hasCookie {
		envelope.Cookie = &x.cookie
	}
	switch q.Transport {
	case policy.UDP:
		envelope.Limit = min(q.UDPSize, config.UDPSize)
	case policy.TCP:
		envelope.Keepalive = config.IdleTimeout
	case policy.DoT:
		envelope.Keepalive, envelope.PadTo = config.IdleTimeout, config.PadTo
	case policy.DoH:
		envelope.PadTo = config.PadTo
	case policy.DoQ: // RFC 9250, 5.4
		envelope.PadTo, q.WantsPadding = config.PadTo, true
	}
	reply := q.Seal(x.reply, &envelope)
	x.server.stats.count(x, reply, cached)
	x.reply = nil
	return reply
}
