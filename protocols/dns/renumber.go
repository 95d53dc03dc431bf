package dns

import (
	"cmp"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// renumberer is the memory in which a reply is rewritten.
type renumberer struct {
	message packet.Message
	answer  wire.Answer
}

// renumber rewrites the addresses in the reply. The cache keeps them as they
// came, since rules may rewrite for some clients only.
func (x *exchange) renumber() {
	q, config := &x.query, x.config
	if q.Reroute == nil && config.Renumber == nil && len(config.PostRules) == 0 || wire.AnswerCount(x.reply) == 0 {
		return
	}
	reroute := q.Reroute
	for i := 0; reroute == nil && i < len(config.PostRules); i++ {
		reroute = config.PostRules[i].Rerouting(q)
	}
	if reroute == nil && config.Renumber == nil {
		return
	}
	r, _ := x.server.renumberers.Get().(*renumberer)
	if r == nil {
		r = new(renumberer)
	}
	defer x.server.renumberers.Put(r)
	if m := &r.message; m.Unpack(x.reply) == nil && rewriteAddresses(m, reroute, config.Renumber) {
		m.Extended = cmp.Or(x.extended, wire.Extended(dns.ExtendedErrorCodeForgedAnswer))
		if answer, err := m.PackAnswer(r.answer, wire.Fixed); err == nil {
			r.answer = answer
			x.render(x.reply, found{answer: answer})
		}
	}
}

// rewriteAddresses drops AD and the signatures of what it changes.
func rewriteAddresses(m *packet.Message, first, second *policy.Renumbering) (changed bool) {
	for _, r := range m.Answer {
		if isAddress(r.Type) && (first.Rewrite(r.Owner, r.Data) || second.Rewrite(r.Owner, r.Data)) {
			changed = true
		}
	}
	if !changed {
		return false
	}
	m.Flags &^= wire.AD
	kept := m.Answer[:0]
	for _, r := range m.Answer {
		// Several addresses may have become one.
		same := func(k packet.Record) bool { return k.Type == r.Type && string(k.Data) == string(r.Data) }
		if !isAddress(r.Covered()) && (!isAddress(r.Type) || !slices.ContainsFunc(kept, same)) {
			kept = append(kept, r)
		}
	}
	m.Answer = kept
	return true
}

func isAddress(rtype uint16) bool { return rtype == dns.TypeA || rtype == dns.TypeAAAA }
