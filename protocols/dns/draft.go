package dns

import (
	"errors"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// maxChain is the most CNAMEs in one answer.
const maxChain = 16

var errLongChain = errors.New("a chain of CNAMEs loops or is too long")

// makeDraft keeps of a reply only the records that answer the question.
func makeDraft(question wire.Question, reply *dns.Msg, config *Config) (engine.Draft, error) {
	kept := &dns.Msg{Question: []dns.Question{{Name: question.Name.String(), Qtype: question.Type, Qclass: question.Class}}}
	kept.Rcode, kept.AuthenticatedData = reply.Rcode, reply.AuthenticatedData
	chain, answered, err := keepChain(kept, usable(reply.Answer, question), question.Type)
	if err != nil {
		return engine.Draft{}, err
	}
	authority := usable(reply.Ns, question)
	denied := !answered && keepSOA(kept, authority, chain[len(chain)-1])
	keepProofs(kept, authority, chain)

	var traits wire.Traits
	if len(chain) > 1 {
		traits |= wire.Aliased
	}
	if slices.ContainsFunc(kept.Answer, holdsPrivateAddress) {
		traits |= wire.Private
	}
	records := slices.Concat(kept.Answer, kept.Ns)
	lifetime := clampTTLs(records, config)
	// A denial without an SOA says nothing of how long it holds (RFC 2308, 5).
	if !answered && !denied && (len(chain) == 1 || reply.Rcode != dns.RcodeSuccess) {
		lifetime = 0
	}
	if lifetime == 0 {
		traits |= wire.Fixed
	}
	for _, rr := range records {
		rr.Header().Ttl -= lifetime
	}
	answer, err := wire.Pack(kept, traits, upstream.ExtendedError(reply))
	return engine.Draft{
		Value: answer, Lifetime: time.Duration(lifetime) * time.Second,
		Unstated: lifetime == 0, NeverStale: lifetime == 0,
	}, err
}

// usable filters records in place, and lowers the case of their owners so that they compress.
func usable(records []dns.RR, question wire.Question) []dns.RR {
	return slices.DeleteFunc(records, func(rr dns.RR) bool {
		header := rr.Header()
		header.Name = strings.ToLower(header.Name)
		unwantedSignature := header.Rrtype == dns.TypeRRSIG && !question.DO && question.Type != dns.TypeRRSIG
		return header.Class != question.Class || header.Rdlength == 0 || unwantedSignature
	})
}

// recordSet returns the records of one owner and type with their signatures, or nil.
func recordSet(records []dns.RR, owner string, rtype uint16) (set []dns.RR) {
	for _, rr := range records {
		if header := rr.Header(); header.Rrtype == rtype && header.Name == owner {
			set = append(set, rr)
		}
	}
	for _, rr := range records {
		if signature, ok := rr.(*dns.RRSIG); ok && set != nil && rtype != dns.TypeRRSIG && signature.TypeCovered == rtype && signature.Hdr.Name == owner {
			set = append(set, rr)
		}
	}
	return set
}

// keepChain follows CNAMEs from the question, and returns the names on the way.
func keepChain(kept *dns.Msg, records []dns.RR, qtype uint16) (chain []string, answered bool, err error) {
	for name := kept.Question[0].Name; len(chain) <= maxChain && !slices.Contains(chain, name); {
		chain = append(chain, name)
		for _, rr := range records {
			if owner := rr.Header().Name; rr.Header().Rrtype == dns.TypeDNAME && owner != name && dns.IsSubDomain(owner, name) && !slices.Contains(kept.Answer, rr) {
				kept.Answer = append(kept.Answer, recordSet(records, owner, dns.TypeDNAME)...)
			}
		}
		if set := recordSet(records, name, qtype); set != nil {
			kept.Answer = append(kept.Answer, slices.DeleteFunc(set, func(rr dns.RR) bool { return qtype == dns.TypeDNAME && slices.Contains(kept.Answer, rr) })...)
			return chain, true, nil
		}
		set := recordSet(records, name, dns.TypeCNAME)
		if set == nil {
			return chain, false, nil
		}
		alias := set[0].(*dns.CNAME)
		alias.Target = strings.ToLower(alias.Target)
		kept.Answer = append(kept.Answer, slices.DeleteFunc(set, func(rr dns.RR) bool { return rr.Header().Rrtype == dns.TypeCNAME && rr != dns.RR(alias) })...)
		name = alias.Target
	}
	return nil, false, errLongChain
}

// keepSOA keeps the SOA of the zone that lacks the name, with the TTL of RFC 2308.
func keepSOA(kept *dns.Msg, authority []dns.RR, name string) bool {
	for _, rr := range authority {
		if soa, ok := rr.(*dns.SOA); ok && dns.IsSubDomain(soa.Hdr.Name, name) {
			kept.Ns = recordSet(authority, soa.Hdr.Name, dns.TypeSOA)
			for _, member := range kept.Ns {
				member.Header().Ttl = min(member.Header().Ttl, soa.Minttl)
			}
			return true
		}
	}
	return false
}

// keepProofs keeps the NSEC and NSEC3 records that a zone on the chain has signed.
func keepProofs(kept *dns.Msg, authority []dns.RR, chain []string) {
	for _, rr := range authority {
		signature, ok := rr.(*dns.RRSIG)
		if !ok || signature.TypeCovered != dns.TypeNSEC && signature.TypeCovered != dns.TypeNSEC3 || slices.Contains(kept.Ns, rr) {
			continue
		}
		inZone := func(name string) bool { return dns.IsSubDomain(signature.SignerName, name) }
		if inZone(signature.Hdr.Name) && slices.ContainsFunc(chain, inZone) {
			kept.Ns = append(kept.Ns, recordSet(authority, signature.Hdr.Name, signature.TypeCovered)...)
		}
	}
}

// clampTTLs returns the least TTL after clamping, or 0 if there are no records.
func clampTTLs(records []dns.RR, config *Config) (least uint32) {
	for i, rr := range records {
		ttl := &rr.Header().Ttl
		if *ttl > math.MaxInt32 { // RFC 2181, 8
			*ttl = 0
		}
		if *ttl > 0 || config.RaiseZeroTTL {
			*ttl = min(max(*ttl, config.MinTTL), config.MaxTTL)
		}
		if i == 0 || *ttl < least {
			least = *ttl
		}
	}
	return least
}

func holdsPrivateAddress(rr dns.RR) bool {
	switch rr := rr.(type) {
	case *dns.A:
		return isPrivate(rr.A)
	case *dns.AAAA:
		return isPrivate(rr.AAAA)
	case *dns.HTTPS: // browsers connect to these hints
		return slices.ContainsFunc(rr.Value, func(value dns.SVCBKeyValue) bool {
			four, isFour := value.(*dns.SVCBIPv4Hint)
			six, isSix := value.(*dns.SVCBIPv6Hint)
			return isFour && slices.ContainsFunc(four.Hint, isPrivate) || isSix && slices.ContainsFunc(six.Hint, isPrivate)
		})
	}
	return false
}

func isPrivate(ip net.IP) bool {
	address, _ := netip.AddrFromSlice(ip)
	if address = address.Unmap(); address.Is4() {
		// "This network" and the shared address space, which the library has no test for.
		if bytes := address.As4(); bytes[0] == 0 || bytes[0] == 100 && bytes[1]&0xC0 == 64 {
			return true
		}
	}
	return address.IsPrivate() || address.IsLoopback() || address.IsLinkLocalUnicast() || address.IsUnspecified()
}
