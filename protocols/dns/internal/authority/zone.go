// Package authority answers from zones held in memory, as their own servers would.
// It serves the local copy of the root zone, and the hierarchy that the demo resolves through.
package authority

import (
	"bytes"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Zone never changes, and may be asked concurrently.
type Zone struct {
	Name wire.Name
	// nodes has an entry for each name that exists, even with no records.
	nodes map[string][]packet.Record
	// spans are in the order of their chain.
	spans []*dnssec.Span
}

// NewZone takes the records at and under the owner of the first SOA.
func NewZone(records []packet.Record) (*Zone, error) {
	i := slices.IndexFunc(records, func(r packet.Record) bool { return r.Type == dns.TypeSOA })
	if i < 0 {
		return nil, errors.New("the zone has no SOA record")
	}
	z := &Zone{Name: records[i].Owner, nodes: map[string][]packet.Record{}}
	hashed := map[string][]packet.Record{}
	for _, r := range records {
		switch {
		case !r.Owner.Within(z.Name):
		case r.Type == dns.TypeNSEC3 || r.Covered() == dns.TypeNSEC3:
			hashed[string(r.Owner)] = append(hashed[string(r.Owner)], r)
		default:
			z.add(r)
		}
	}
	for rtype, nodes := range map[uint16]map[string][]packet.Record{dns.TypeNSEC: z.nodes, dns.TypeNSEC3: hashed} {
		for owner, node := range nodes {
			if span := dnssec.ParseSpan(dnssec.Find(node, wire.Name(owner), rtype), z.Name); span != nil {
				z.spans = append(z.spans, span)
			}
		}
	}
	if slices.ContainsFunc(z.spans, func(s *dnssec.Span) bool { return s.Chain != z.spans[0].Chain }) {
		return nil, errors.New("the zone has more than one chain of NSEC or NSEC3 records")
	}
	slices.SortFunc(z.spans, func(a, b *dnssec.Span) int { return a.Chain.Compare(a.From, b.From) })
	return z, nil
}

func (z *Zone) add(r packet.Record) {
	z.nodes[string(r.Owner)] = append(z.nodes[string(r.Owner)], r)
	for name := r.Owner; len(name) > len(z.Name); name = name.Parent() {
		if !z.has(name) {
			z.nodes[string(name)] = nil
		}
	}
}

func (z *Zone) has(name wire.Name) bool {
	_, exists := z.nodes[string(name)]
	return exists
}

// Set returns the records of one owner and type.
func (z *Zone) Set(owner wire.Name, rtype uint16) dnssec.RRset {
	return dnssec.Find(z.nodes[string(owner)], owner, rtype)
}

// Sets visits the sets that the zone signs: all but delegations, glue and NSEC3.
func (z *Zone) Sets(visit func(dnssec.RRset) bool) {
	for owner, node := range z.nodes {
		name, seen := wire.Name(owner), []uint16{dns.TypeRRSIG}
		cut := z.cutAbove(name)
		for _, r := range node {
			ours := cut == nil || len(cut) == len(name) && (r.Type == dns.TypeDS || r.Type == dns.TypeNSEC)
			if ours && !slices.Contains(seen, r.Type) {
				if seen = append(seen, r.Type); !visit(z.Set(name, r.Type)) {
					return
				}
			}
		}
	}
}

// cutAbove returns the delegation at or above a name of the zone, or nil.
func (z *Zone) cutAbove(name wire.Name) (cut wire.Name) {
	for ; len(name) > len(z.Name); name = name.Parent() {
		if !z.Set(name, dns.TypeNS).Empty() {
			cut = name
		}
	}
	return cut
}

// Answer replies, with DNSSEC records, to a question for a name in the zone. It follows no alias.
func (z *Zone) Answer(name wire.Name, rtype uint16) *packet.Message {
	reply := &packet.Message{Flags: wire.QR | wire.AA, Question: wire.Question{Name: name, Type: rtype, Class: dns.ClassINET}}
	if cut := z.cutAbove(name); cut != nil && (rtype != dns.TypeDS || len(cut) < len(name)) {
		z.refer(reply, cut)
		return reply
	}
	encloser := name
	for !z.has(encloser) {
		encloser = encloser.Parent()
	}
	source := name
	if len(encloser) < len(name) {
		if dname := z.Set(encloser, dns.TypeDNAME); !dname.Empty() {
			redirect(reply, dname)
			return reply
		}
		source = dnssec.WildcardOf(encloser)
	}
	set := z.Set(source, rtype)
	if set.Empty() {
		set = z.Set(source, dns.TypeCNAME)
	}
	if set.Empty() {
		z.deny(reply, source)
		return reply
	}
	if set.Owner = name; len(encloser) < len(name) {
		z.addSpan(reply, dnssec.Ancestor(name, encloser.Depth()+1))
	}
	reply.Answer = set.AppendTo(nil, set.TTL())
	if rtype == dns.TypeNS {
		z.addGlue(reply, set)
	}
	return reply
}

func redirect(reply *packet.Message, dname dnssec.RRset) {
	reply.Answer = dname.AppendTo(nil, dname.TTL())
	if alias, fits := packet.Substitute(dname.Records[0], reply.Question.Name); fits {
		reply.Answer = append(reply.Answer, alias)
	} else {
		reply.Rcode = dns.RcodeYXDomain
	}
}

func (z *Zone) refer(reply *packet.Message, cut wire.Name) {
	servers, ds := z.Set(cut, dns.TypeNS), z.Set(cut, dns.TypeDS)
	reply.Flags &^= wire.AA
	reply.Authority = ds.AppendTo(servers.AppendTo(nil, servers.TTL()), ds.TTL())
	if ds.Empty() {
		z.addProof(reply, cut)
	}
	z.addGlue(reply, servers)
}

func (z *Zone) addGlue(reply *packet.Message, servers dnssec.RRset) {
	for _, r := range servers.Records {
		reply.Additional = slices.Concat(reply.Additional, z.Set(r.Target(), dns.TypeA).Records, z.Set(r.Target(), dns.TypeAAAA).Records)
	}
}

// deny is given the name itself if that exists, and otherwise its wildcard.
func (z *Zone) deny(reply *packet.Message, source wire.Name) {
	soa := z.Set(z.Name, dns.TypeSOA)
	reply.Authority = soa.AppendTo(nil, soa.NegativeTTL())
	if !z.has(source) {
		reply.Rcode = dns.RcodeNameError
	}
	z.addProof(reply, reply.Question.Name)
	z.addSpan(reply, source)
}

// addProof adds the span of a name or, if NSEC3 has none, the proof of its closest encloser.
func (z *Zone) addProof(reply *packet.Message, name wire.Name) {
	if span, _ := z.spanAt(name); span == nil || !span.Chain.Hashed {
		z.addSpan(reply, name)
		return
	}
	for closer := name; ; closer, name = name, name.Parent() {
		if _, matches := z.spanAt(name); matches || len(name) == len(z.Name) {
			z.addSpan(reply, name)
			z.addSpan(reply, closer)
			return
		}
	}
}

func (z *Zone) addSpan(reply *packet.Message, name wire.Name) {
	if span, _ := z.spanAt(name); span != nil && dnssec.Find(reply.Authority, span.Set.Owner, span.Set.Type).Empty() {
		reply.Authority = span.Set.AppendTo(reply.Authority, span.Set.TTL())
	}
}

// spanAt returns the span that matches or covers a name, or nil in an unsigned zone.
func (z *Zone) spanAt(name wire.Name) (span *dnssec.Span, matches bool) {
	if len(z.spans) == 0 {
		return nil, false
	}
	position := z.spans[0].Chain.Position(name)
	i, matches := slices.BinarySearchFunc(z.spans, position, func(s *dnssec.Span, p []byte) int { return s.Chain.Compare(s.From, p) })
	if !matches {
		i = (i + len(z.spans) - 1) % len(z.spans)
	}
	return z.spans[i], matches
}

// Server is the zones that one address serves.
type Server []*Zone

// Answer replies from the deepest zone that holds the name, which for a DS is the parent.
func (s Server) Answer(name wire.Name, rtype uint16) *packet.Message {
	var best *Zone
	rank := func(z *Zone) int {
		if rtype == dns.TypeDS && bytes.Equal(z.Name, name) {
			return 0
		}
		return len(z.Name)
	}
	for _, z := range s {
		if name.Within(z.Name) && (best == nil || rank(z) > rank(best)) {
			best = z
		}
	}
	if best == nil {
		return &packet.Message{Flags: wire.QR, Rcode: dns.RcodeRefused, Question: wire.Question{Name: name, Type: rtype, Class: dns.ClassINET}}
	}
	return best.Answer(name, rtype)
}
