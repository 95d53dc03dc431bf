package dns

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// maxChain is the most CNAMEs in one answer.
const maxChain = 16

var errLongChain = errors.New("a chain of CNAMEs loops or is too long")

// makeDraft keeps of a reply only the records that answer the question.
func makeDraft(question wire.Question, reply *packet.Message, config *Config) (engine.Draft, error) {
	return new(drafter).draft(question, reply, config)
}

// drafter is the memory that makeDraft works in. A draft's Value is valid until the next one is made.
type drafter struct {
	kept packet.Message
	// chain has the question's name and then the target of each CNAME.
	chain []wire.Name
	value []byte
}

func (d *drafter) draft(question wire.Question, reply *packet.Message, config *Config) (engine.Draft, error) {
	kept := &d.kept
	kept.Question, kept.Flags, kept.Rcode, kept.Extended = question, reply.Flags&wire.AD, reply.Rcode, reply.Extended
	kept.Answer, kept.Authority, d.chain = kept.Answer[:0], kept.Authority[:0], d.chain[:0]
	answered, err := d.keepChain(reply.Answer)
	if err != nil {
		return engine.Draft{}, err
	}
	denied := !answered && d.keepSOA(reply.Authority)
	d.keepProofs(reply.Authority)

	var traits wire.Traits
	if len(d.chain) > 1 {
		traits |= wire.Aliased
	}
	if slices.ContainsFunc(kept.Answer, holdsPrivateAddress) || config.DNS64.leadsToPrivate(kept.Answer) {
		traits |= wire.Private
	}
	lifetime := d.clampTTLs(config, reply.MaxTTL, denied)
	// A denial without an SOA says nothing of how long it holds (RFC 2308, 5). A chain
	// that merely stops is kept, because its last target is looked up for each client.
	if !answered && !denied && (len(d.chain) == 1 || kept.Rcode != dns.RcodeSuccess) {
		lifetime = 0
	}
	if lifetime == 0 {
		traits |= wire.Fixed
	}
	for _, section := range [...][]packet.Record{kept.Answer, kept.Authority} {
		for i := range section {
			section[i].TTL -= lifetime
		}
	}
	d.value, err = kept.PackAnswer(d.value, traits)
	return engine.Draft{
		Value: d.value, Lifetime: time.Duration(lifetime) * time.Second,
		Unstated: lifetime == 0, NeverStale: lifetime == 0,
	}, err
}

// appendSet appends the records of one owner and type, each once and all with
// their least TTL (RFC 2181, 5), and then their signatures if those are wanted.
func (d *drafter) appendSet(kept, records []packet.Record, owner wire.Name, rtype uint16) []packet.Record {
	question, start, least := &d.kept.Question, len(kept), uint32(math.MaxInt32)
	for i := range records {
		if r := &records[i]; r.Type == rtype && r.Class == question.Class && bytes.Equal(r.Owner, owner) {
			least = min(least, validTTL(r.TTL))
			// A name has one CNAME, DNAME or SOA at most.
			single := rtype == dns.TypeCNAME || rtype == dns.TypeDNAME || rtype == dns.TypeSOA
			if !slices.ContainsFunc(kept[start:], func(k packet.Record) bool { return single || bytes.Equal(k.Data, r.Data) }) {
				kept = append(kept, *r)
			}
		}
	}
	if rtype == dns.TypeRRSIG { // each has the TTL of what it signs
		return kept
	}
	for i := range kept[start:] {
		kept[start+i].TTL = least
	}
	for i := 0; question.DO && len(kept) > start && i < len(records); i++ {
		if r := &records[i]; r.Type == dns.TypeRRSIG && r.Covered() == rtype && r.Class == question.Class && bytes.Equal(r.Owner, owner) {
			kept = append(kept, *r)
		}
	}
	return kept
}

// validTTL takes a TTL with the top bit set for 0 (RFC 2181, 8).
func validTTL(ttl uint32) uint32 {
	if ttl > math.MaxInt32 {
		return 0
	}
	return ttl
}

func hasSet(records []packet.Record, owner wire.Name, rtype uint16) bool {
	return slices.ContainsFunc(records, func(r packet.Record) bool { return r.Type == rtype && bytes.Equal(r.Owner, owner) })
}

// keepChain follows CNAMEs and DNAMEs from the question, and reports whether they lead to an answer.
func (d *drafter) keepChain(records []packet.Record) (answered bool, err error) {
	kept := &d.kept
	for name, qtype := kept.Question.Name, kept.Question.Type; len(d.chain) <= maxChain; name = kept.Answer[lastAlias(kept.Answer)].Target() {
		if slices.ContainsFunc(d.chain, func(earlier wire.Name) bool { return bytes.Equal(earlier, name) }) {
			break
		}
		d.chain = append(d.chain, name)
		if dname := findDNAME(records, name, kept.Question.Class); dname != nil {
			if fits := d.keepDNAME(records, *dname, name); !fits || qtype == dns.TypeCNAME {
				return fits, nil
			}
			continue
		}
		start := len(kept.Answer)
		if kept.Answer = d.appendSet(kept.Answer, records, name, qtype); len(kept.Answer) > start {
			return true, nil
		}
		if kept.Answer = d.appendSet(kept.Answer, records, name, dns.TypeCNAME); len(kept.Answer) == start {
			return false, nil
		}
	}
	return false, errLongChain
}

func lastAlias(records []packet.Record) (last int) {
	for last = len(records) - 1; records[last].Type != dns.TypeCNAME; {
		last--
	}
	return last
}

func findDNAME(records []packet.Record, name wire.Name, class uint16) *packet.Record {
	for i := range records {
		if r := &records[i]; r.Type == dns.TypeDNAME && r.Class == class && len(name) > len(r.Owner) && name.Within(r.Owner) {
			return r
		}
	}
	return nil
}

// keepDNAME keeps a DNAME and the CNAME that it stands for, whichever one the
// upstream sent. It reports false if the new name is too long (RFC 6672, 2.2).
func (d *drafter) keepDNAME(records []packet.Record, dname packet.Record, name wire.Name) (fits bool) {
	kept := &d.kept
	if !hasSet(kept.Answer, dname.Owner, dns.TypeDNAME) {
		kept.Answer = d.appendSet(kept.Answer, records, dname.Owner, dns.TypeDNAME)
	}
	alias, fits := packet.Substitute(dname, name)
	if fits {
		kept.Answer = append(kept.Answer, alias)
	} else {
		kept.Rcode = dns.RcodeYXDomain
	}
	return fits
}

// keepSOA keeps the SOA of the zone that lacks the name, with the TTL of RFC 2308.
func (d *drafter) keepSOA(authority []packet.Record) bool {
	kept, name := &d.kept, d.chain[len(d.chain)-1]
	for _, soa := range authority {
		if soa.Type == dns.TypeSOA && soa.Class == kept.Question.Class && name.Within(soa.Owner) {
			kept.Authority = d.appendSet(kept.Authority, authority, soa.Owner, dns.TypeSOA)
			for i := range kept.Authority {
				ttl := &kept.Authority[i].TTL
				*ttl = min(*ttl, binary.BigEndian.Uint32(soa.Data[len(soa.Data)-4:]))
			}
			return true
		}
	}
	return false
}

// keepProofs keeps the NSEC and NSEC3 records that a zone on the chain has signed.
func (d *drafter) keepProofs(authority []packet.Record) {
	kept := &d.kept
	for _, signature := range authority {
		covered := signature.Covered()
		if !kept.Question.DO || covered != dns.TypeNSEC && covered != dns.TypeNSEC3 || hasSet(kept.Authority, signature.Owner, covered) {
			continue
		}
		zone := signature.Target()
		inZone := func(name wire.Name) bool { return zone != nil && name.Within(zone) }
		if inZone(signature.Owner) && slices.ContainsFunc(d.chain, inZone) {
			kept.Authority = d.appendSet(kept.Authority, authority, signature.Owner, covered)
		}
	}
}

// clampTTLs returns the least TTL after clamping, or 0 if there are no records. A ceiling of 0 is none.
func (d *drafter) clampTTLs(config *Config, ceiling uint32, denied bool) uint32 {
	most, least := config.MaxTTL, uint32(math.MaxUint32)
	if ceiling != 0 {
		most = min(most, ceiling)
	}
	for _, section := range [...][]packet.Record{d.kept.Answer, d.kept.Authority} {
		for i := range section {
			ttl := &section[i].TTL
			if *ttl = validTTL(*ttl); *ttl > 0 || config.RaiseZeroTTL {
				*ttl = min(max(*ttl, config.MinTTL), most)
			}
			least = min(least, *ttl)
		}
		if denied {
			most = min(most, config.MaxNegativeTTL)
		}
	}
	if least == math.MaxUint32 {
		return 0
	}
	return least
}

// holdsPrivateAddress includes the hints of an HTTPS record, which browsers connect to.
func holdsPrivateAddress(r packet.Record) (private bool) {
	r.Addresses(func(address netip.Addr) bool {
		private = packet.IsPrivate(address)
		return !private
	})
	return private
}
