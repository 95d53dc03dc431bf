package dns

import (
	"cmp"
	"net/netip"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Ruling says which rule keeps a name from the cache and the upstreams.
type Ruling struct {
	// Name and Type are the question, and Rule is the label of the rule.
	Name, Type, Rule string
	// Blocks is false for a rule that merely answers, such as a hint.
	Blocks bool
	// Target is set if the rule is about a CNAME in the name's cached answer.
	Target string
}

// Policy returns the rules in force, which the caller must not change.
func (s *Server) Policy() *policy.Policy { return &s.config.Load().Policy }

// Explain asks the rules about a query from a client, which may be unset, without
// counting or fetching it. It reports false if no rule blocks or answers it.
func (s *Server) Explain(name, kind string, client netip.Addr) (ruling Ruling, ruled bool, err error) {
	question := wire.Question{Class: dns.ClassINET}
	if question.Name, err = wire.ParseName(name); err != nil {
		return ruling, false, err
	}
	if question.Type, err = wire.ParseType(cmp.Or(kind, "A")); err != nil {
		return ruling, false, err
	}
	x := s.internalExchange(question)
	q, rules := &x.query, &x.config.Policy
	q.Trial, q.Client = true, netip.AddrPortFrom(client, 0)
	ruling.Name, ruling.Type = question.Name.String(), dns.Type(question.Type).String()
	if rules.Decide(q); q.Answer == nil {
		if q = x.cachedDetour(); q == nil || !rules.Screen(q) || q.Answer == nil {
			return ruling, false, nil
		}
		if ruling.Target = q.Name().String(); !q.Denied && !q.Blocked {
			return ruling, false, nil
		}
	}
	ruling.Rule, ruling.Blocks = q.Rule, q.Denied || q.Blocked
	return ruling, q.Rule != "", nil
}

// cachedDetour is detour for the answer that the cache holds, with or without signatures.
func (x *exchange) cachedDetour() *policy.Query {
	for _, x.query.DO = range []bool{false, true} {
		x.prepare()
		for _, entry := range x.server.cache.Peek(string(x.req.Key)) {
			if f := fromEntry(entry, x.server.clock.Now()); x.render(nil, f) {
				if target := x.detour(f); target != nil && !x.probe.unfinished {
					target.Trial = true
					return target
				}
			}
		}
	}
	return nil
}
