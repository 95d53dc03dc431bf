package dns

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strconv"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// DNS64 gives IPv6 addresses to names that have only IPv4 ones (RFC 6147).
type DNS64 struct {
	// Prefix has 96 bits.
	Prefix netip.Prefix
	// Exclude holds the IPv6 addresses that count as none.
	Exclude []netip.Prefix
	// ReverseTTL is that of the CNAME from ip6.arpa to in-addr.arpa.
	ReverseTTL uint32
}

// dns64 returns the settings if they apply to the query. A client that sets CD validates, and would reject the result.
func (x *exchange) dns64() *DNS64 {
	q, config := &x.query, x.config
	if config.DNS64 == nil || q.Type != dns.TypeAAAA && q.Type != dns.TypePTR || q.Flags&wire.CD != 0 ||
		q.Retuning.Of(config.Resolver.Tuning)&policy.NoDNS64 != 0 {
		return nil
	}
	return config.DNS64
}

func (d *DNS64) ask(ctx context.Context, x *exchange) (*packet.Message, error) {
	question := x.question()
	if target := d.reverseTarget(question); target != nil { // detour looks up the target
		alias := packet.Record{Owner: question.Name, Type: dns.TypeCNAME, Class: dns.ClassINET, TTL: d.ReverseTTL, Data: target}
		return &packet.Message{Question: question, Answer: []packet.Record{alias}}, nil
	}
	reply, err := x.askFor(ctx, question)
	if err != nil || question.Type != dns.TypeAAAA || reply.Rcode != dns.RcodeSuccess || d.dropExcluded(reply) {
		return reply, err
	}
	// The IPv6 address may come into being once the denial has expired (RFC 6147, 5.1.7).
	ceiling := uint32(600)
	if i := slices.IndexFunc(reply.Authority, func(r packet.Record) bool { return r.Type == dns.TypeSOA }); i >= 0 {
		ceiling = dnssec.RRset{Records: reply.Authority[i : i+1]}.NegativeTTL()
	}
	question.Type = dns.TypeA
	four, err := x.askFor(ctx, question)
	if err != nil {
		return nil, err
	}
	if !d.synthesise(four, ceiling) {
		return reply, nil
	}
	return four, nil
}

// dropExcluded reports whether an IPv6 address is left.
func (d *DNS64) dropExcluded(reply *packet.Message) bool {
	count := len(reply.Answer)
	reply.Answer = slices.DeleteFunc(reply.Answer, func(r packet.Record) bool {
		address, _ := netip.AddrFromSlice(r.Data)
		return r.Type == dns.TypeAAAA && slices.ContainsFunc(d.Exclude, func(p netip.Prefix) bool { return p.Contains(address) })
	})
	if len(reply.Answer) < count {
		reply.Flags &^= wire.AD
		reply.Answer = slices.DeleteFunc(reply.Answer, func(r packet.Record) bool { return r.Covered() == dns.TypeAAAA })
	}
	return slices.ContainsFunc(reply.Answer, func(r packet.Record) bool { return r.Type == dns.TypeAAAA })
}

// synthesise turns an answer for A into one for AAAA, and reports whether it has any address.
func (d *DNS64) synthesise(reply *packet.Message, ceiling uint32) (found bool) {
	prefix := d.Prefix.Addr().As16()
	reply.Answer = slices.DeleteFunc(reply.Answer, func(r packet.Record) bool { return r.Covered() == dns.TypeA })
	for i := range reply.Answer {
		if r := &reply.Answer[i]; r.Type == dns.TypeA && r.Class == dns.ClassINET {
			r.Type, r.Data, r.TTL, found = dns.TypeAAAA, slices.Concat(prefix[:12], r.Data), min(r.TTL, ceiling), true
		}
	}
	reply.Question.Type, reply.Flags = dns.TypeAAAA, reply.Flags&^wire.AD
	return found
}

// leadsToPrivate reports whether NAT64 would turn one of the addresses into a private one. d may be nil.
func (d *DNS64) leadsToPrivate(records []packet.Record) (private bool) {
	for i := 0; d != nil && !private && i < len(records); i++ {
		records[i].Addresses(func(address netip.Addr) bool {
			wide := address.As16()
			private = d.Prefix.Contains(address) && packet.IsPrivate(netip.AddrFrom4([4]byte(wide[12:])))
			return !private
		})
	}
	return private
}

// reverseTarget returns the in-addr.arpa name for the reverse name of a synthesised address, or nil.
func (d *DNS64) reverseTarget(question wire.Question) wire.Name {
	const nibbles, suffix = 32, "\x03ip6\x04arpa\x00"
	name := question.Name
	if question.Type != dns.TypePTR || len(name) != 2*nibbles+len(suffix) || string(name[2*nibbles:]) != suffix {
		return nil
	}
	var address [16]byte
	for i := range nibbles {
		nibble, err := strconv.ParseUint(string(name[2*i+1]), 16, 4)
		if name[2*i] != 1 || err != nil {
			return nil
		}
		address[15-i/2] |= byte(nibble) << (4 * (i % 2))
	}
	if !d.Prefix.Contains(netip.AddrFrom16(address)) {
		return nil
	}
	target, _ := wire.ParseName(fmt.Sprintf("%d.%d.%d.%d.in-addr.arpa", address[15], address[14], address[13], address[12])) // always a name
	return target
}
