package dns

import (
	"context"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// maxLegs bounds how often one answer may change upstream.
const maxLegs = 8

type aliasProbe struct {
	query  policy.Query
	target [wire.MaxName]byte
}

// detour returns the query for the first CNAME target in the reply that belongs
// to another upstream or to a hint, or nil. It is asked on every hit and not
// when the answer is stored, since the target's route may depend on the client.
func (x *exchange) detour(f found) (leg *policy.Query) {
	q := &x.query
	if !f.answer.Has(wire.Aliased) || q.Denied {
		return nil
	}
	if x.probe == nil {
		x.probe = &aliasProbe{}
	}
	probe := &x.probe.query
	probe.Query, probe.Client, probe.Server, probe.Transport = q.Query, q.Client, q.Server, q.Transport
	x.reply.Aliases(&x.probe.target, func(target wire.Name) bool {
		probe.SetQuestion(target, q.Type, q.Class)
		probe.Verdict = policy.Verdict{Options: q.Options}
		x.config.Policy.Route(probe)
		if probe.Answer != nil || probe.Group != nil && (q.Answer != nil || probe.Group.Fingerprint() != q.Group.Fingerprint()) {
			leg = probe
		}
		return leg == nil
	})
	return leg
}

// follow replaces the reply's records from the leg's name on with the leg's own answer.
func (x *exchange) follow(ctx context.Context, leg *policy.Query) {
	if x.query.Answer != nil { // the operator chose the target
		x.query.Options |= policy.AllowLocal
		leg.Options |= policy.AllowLocal
	} else if !x.config.Policy.Screen(leg) {
		return
	}
	if x.legs == maxLegs {
		x.render(nil, x.failure(errLongChain))
		return
	}
	next := x.server.newExchange(leg.Transport)
	next.config, next.query, next.legs = x.config, *leg, x.legs+1
	next.lookup()
	next.resolve(ctx)
	if outcome := next.req.Outcome; outcome != engine.OutcomeHit && outcome != engine.OutcomeAnswered {
		x.req.Outcome = outcome
	}
	x.server.cache.Finish(&next.req)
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
	var head, tail dns.Msg
	if err := head.Unpack(first); err != nil {
		return nil, err
	}
	if err := tail.Unpack(second); err != nil {
		return nil, err
	}
	if tail.Truncated {
		return wire.Empty(wire.TC, dns.RcodeSuccess, extended), nil
	}
	if tail.Rcode != dns.RcodeSuccess && tail.Rcode != dns.RcodeNameError {
		return wire.Empty(0, tail.Rcode, extended), nil
	}
	cut := 1 + slices.IndexFunc(head.Answer, func(rr dns.RR) bool {
		alias, ok := rr.(*dns.CNAME)
		return ok && strings.EqualFold(alias.Target, tail.Question[0].Name)
	})
	for cut < len(head.Answer) && signsAlias(head.Answer[cut]) {
		cut++
	}
	// A CNAME from a wildcard needs the proof that came with it.
	proofs := slices.DeleteFunc(head.Ns, func(rr dns.RR) bool {
		signature, signs := rr.(*dns.RRSIG)
		return rr.Header().Rrtype == dns.TypeSOA || signs && signature.TypeCovered == dns.TypeSOA
	})
	head.Answer, head.Ns, head.Extra = slices.Concat(head.Answer[:cut], tail.Answer), slices.Concat(tail.Ns, proofs), nil
	head.Rcode, head.AuthenticatedData = tail.Rcode, head.AuthenticatedData && tail.AuthenticatedData
	traits := wire.Fixed
	if slices.ContainsFunc(tail.Answer, holdsPrivateAddress) { // a hint can rebind a name as well as an upstream can
		traits |= wire.Private
	}
	return wire.Pack(&head, traits, extended)
}

func signsAlias(rr dns.RR) bool {
	signature, ok := rr.(*dns.RRSIG)
	return ok && signature.TypeCovered == dns.TypeCNAME
}
