package dns

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// maxRestarts bounds how many CNAME targets one query may look up anew.
const maxRestarts = 8

// aliasProbe is the memory in which the policy is asked about CNAME targets.
type aliasProbe struct {
	query  policy.Query
	target [wire.MaxName]byte
	// unfinished is set if the target is looked up only because the upstream's chain stops there.
	unfinished bool
}

// detour returns the query for the first CNAME target in the reply that must be
// looked up anew, or nil. That is one which has a hint or another upstream, one on
// a blocklist, or one at which the chain stops short. It is asked on every hit and
// not when the answer is stored, since rules change and may depend on the client.
func (x *exchange) detour(f found) (next *policy.Query) {
	q, rules := &x.query, &x.config.Policy
	if !f.answer.Has(wire.Aliased) || q.Denied {
		return nil
	}
	if x.probe == nil {
		x.probe = &aliasProbe{}
	}
	probe := &x.probe.query
	probe.Query, probe.Client, probe.Server, probe.Transport, probe.Group = q.Query, q.Client, q.Server, q.Transport, nil
	x.reply.Aliases(&x.probe.target, func(target wire.Name) bool {
		probe.SetQuestion(target, q.Type, q.Class)
		probe.Verdict = policy.Verdict{Options: q.Options, Retuning: q.Retuning, Exempt: q.Exempt, ExemptInViews: q.ExemptInViews}
		rules.Route(probe)
		elsewhere := probe.Answer != nil || probe.Group != nil && (q.Answer != nil || x.fingerprint(probe.Group) != x.fingerprint(q.Group))
		if !elsewhere && q.Answer == nil && rules.BlocksTarget(probe, q.Name()) {
			probe.Group, elsewhere = q.Group, true // Screen blocks it, unless the list has changed by then
		}
		if elsewhere {
			next = probe
		}
		return next == nil
	})
	if x.probe.unfinished = next == nil && probe.Group != nil && x.reply.StopsShort(q.Type); x.probe.unfinished {
		return probe
	}
	return next
}

// follow replaces the reply's records from the target on with the target's own answer.
func (x *exchange) follow(ctx context.Context, target *policy.Query) {
	switch {
	case x.query.Answer != nil: // the operator chose the target
		x.query.Options |= policy.AllowLocal
		target.Options |= policy.AllowLocal
		target.Exempt = true // or a list that covers the target's own CNAMEs would lead back to it
	case x.probe.unfinished: // it stays with its upstream
	case !x.config.Policy.Screen(target):
		return
	}
	if x.restarts == maxRestarts {
		x.render(nil, x.failure(errLongChain))
		return
	}
	next := x.server.newExchange(target.Transport)
	next.config, next.query, next.restarts = x.config, *target, x.restarts+1
	next.lookup()
	next.resolve(ctx)
	x.server.cache.Finish(&next.req)
	// An authoritative server refuses names outside its zones. Its CNAME is all that there is to say.
	if rejected, ok := errors.AsType[*upstream.RejectedError](next.err); ok && x.probe.unfinished && rejected.Rcode == dns.RcodeRefused {
		x.reply.SetTTLs(min(x.reply.LeastTTL(), scriptedTTL))
		return
	}
	if outcome := next.req.Outcome; outcome != engine.OutcomeHit && outcome != engine.OutcomeAnswered {
		x.req.Outcome = outcome
	}
	if next.query.Answer != nil || next.query.Blocked {
		x.query.Rule, x.query.Blocked = next.query.Rule, next.query.Blocked
	}
	x.query.Silent = x.query.Silent || next.query.Silent
	if next.extended != 0 {
		x.extended = next.extended
	}
	answer, err := splice(x.reply, next.reply, x.extended)
	if err != nil {
		x.render(nil, x.failure(err))
		return
	}
	x.render(nil, found{answer: answer})
}

func splice(first, second wire.Reply, extended wire.ExtendedError) (wire.Answer, error) {
	var head, tail packet.Message
	if err := errors.Join(head.Unpack(first), tail.Unpack(second)); err != nil {
		return nil, err
	}
	if tail.Flags&wire.TC != 0 {
		return wire.Empty(wire.TC, dns.RcodeSuccess, extended), nil
	}
	if tail.Rcode != dns.RcodeSuccess && tail.Rcode != dns.RcodeNameError {
		return wire.Empty(0, tail.Rcode, extended), nil
	}
	cut := 1 + slices.IndexFunc(head.Answer, func(r packet.Record) bool {
		return r.Type == dns.TypeCNAME && bytes.Equal(r.Target(), tail.Question.Name)
	})
	for cut < len(head.Answer) && head.Answer[cut].Covered() == dns.TypeCNAME {
		cut++
	}
	// A CNAME from a wildcard needs the proof that came with it.
	proofs := slices.DeleteFunc(head.Authority, func(r packet.Record) bool { return r.Type == dns.TypeSOA || r.Covered() == dns.TypeSOA })
	head.Answer, head.Authority, head.Additional = slices.Concat(head.Answer[:cut], tail.Answer), slices.Concat(tail.Authority, proofs), nil
	head.Rcode, head.Flags, head.Extended = tail.Rcode, head.Flags&(wire.AA|tail.Flags&wire.AD), extended
	traits := wire.Fixed
	if slices.ContainsFunc(tail.Answer, holdsPrivateAddress) { // a hint can rebind a name as well as an upstream can
		traits |= wire.Private
	}
	return head.PackAnswer(nil, traits)
}
