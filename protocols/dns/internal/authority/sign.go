package authority

import (
	"crypto"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Key is a key pair that lives as long as the process. Signing is left to the
// library, so that it shares no mistake with the validator.
type Key struct {
	Public  dns.DNSKEY
	private crypto.Signer
}

// NewKey makes a key that may sign both keys and data.
func NewKey(zone wire.Name, algorithm uint8) (Key, error) {
	const keyTTL, protocol, rsaBits = 3600, 3, 1024
	bits := map[uint8]int{dns.ECDSAP256SHA256: 256, dns.ED25519: 256, dns.ECDSAP384SHA384: 384}[algorithm]
	if bits == 0 {
		bits = rsaBits
	}
	for {
		k := Key{Public: dns.DNSKEY{
			Hdr:   dns.RR_Header{Name: zone.String(), Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: keyTTL},
			Flags: dns.ZONE | dns.SEP, Protocol: protocol, Algorithm: algorithm,
		}}
		private, err := k.Public.Generate(bits)
		if err != nil {
			return k, err
		}
		if k.private, _ = private.(crypto.Signer); k.Public.KeyTag() != 0 { // the library takes a tag of 0 for none
			return k, nil
		}
	}
}

// DS returns the key's DS record as a line of a zone file.
func (k Key) DS() string { return k.Public.ToDS(dns.SHA256).String() }

// Signer says how a zone is signed.
type Signer struct {
	// Keys are published, and each signs every set. Standby keys are only published.
	Keys, Standby []Key
	Chain         dnssec.Chain
	OptOut        bool
	From, Until   time.Time
}

// Sign returns the zone's records with keys, a chain and signatures.
func (s Signer) Sign(records []packet.Record) ([]packet.Record, error) {
	records = slices.Clone(records)
	for _, key := range slices.Concat(s.Keys, s.Standby) {
		r, err := fromLibrary(&key.Public)
		if err != nil {
			return nil, err
		}
		records = append(records, r)
	}
	zone, err := NewZone(records)
	if err != nil {
		return nil, err
	}
	chain, err := Parse(s.chain(zone), ".")
	if err != nil {
		return nil, err
	}
	sets := slices.Collect(zone.Sets)
	for _, r := range chain {
		sets = append(sets, dnssec.RRset{Owner: r.Owner, Type: r.Type, Records: []packet.Record{r}})
	}
	records = append(records, chain...)
	for _, set := range sets {
		signatures, err := s.SignSet(set.Records)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", set, err)
		}
		records = append(records, signatures...)
	}
	return records, nil
}

// SignSet returns each key's signature of the records of one owner and type.
func (s Signer) SignSet(records []packet.Record) (signatures []packet.Record, err error) {
	set := make([]dns.RR, len(records))
	for i, r := range records {
		if set[i], err = toLibrary(r); err != nil {
			return nil, err
		}
	}
	for _, key := range s.Keys {
		signature := &dns.RRSIG{
			Hdr: dns.RR_Header{Ttl: records[0].TTL}, Algorithm: key.Public.Algorithm, KeyTag: key.Public.KeyTag(),
			SignerName: key.Public.Hdr.Name, Inception: uint32(s.From.Unix()), Expiration: uint32(s.Until.Unix()),
		}
		if err := signature.Sign(key.private, set); err != nil {
			return nil, err
		}
		r, err := fromLibrary(signature)
		if err != nil {
			return nil, err
		}
		signatures = append(signatures, r)
	}
	return signatures, nil
}

// chain returns the zone's NSEC or NSEC3 records as text.
func (s Signer) chain(zone *Zone) string {
	types := map[string][]uint16{}
	for owner := range zone.nodes {
		name := wire.Name(owner)
		if own := s.typesAt(zone, name); own != nil {
			for types[owner] = own; s.Chain.Hashed && len(name) > len(zone.Name); name = name.Parent() {
				if parent := string(name.Parent()); types[parent] == nil {
					types[parent] = []uint16{}
				}
			}
		}
	}
	names, positions := make([]wire.Name, 0, len(types)), map[string][]byte{}
	for owner := range types {
		names, positions[owner] = append(names, wire.Name(owner)), s.Chain.Position(wire.Name(owner))
	}
	slices.SortFunc(names, func(a, b wire.Name) int { return s.Chain.Compare(positions[string(a)], positions[string(b)]) })
	var text strings.Builder
	for i, name := range names {
		text.WriteString(s.link(zone, name, names[(i+1)%len(names)]))
		for _, rtype := range types[string(name)] {
			text.WriteString(" " + dns.Type(rtype).String())
		}
		text.WriteString("\n")
	}
	return text.String()
}

// typesAt returns nil for a name that is in the chain only if a name under it is.
func (s Signer) typesAt(zone *Zone, name wire.Name) (types []uint16) {
	cut := zone.cutAbove(name)
	unsigned := cut != nil && zone.Set(cut, dns.TypeDS).Empty()
	if len(zone.nodes[string(name)]) == 0 || cut != nil && len(cut) < len(name) || unsigned && s.OptOut {
		return nil
	}
	for _, r := range zone.nodes[string(name)] {
		if cut == nil || r.Type == dns.TypeNS || r.Type == dns.TypeDS {
			types = append(types, r.Type)
		}
	}
	if !s.Chain.Hashed {
		types = append(types, dns.TypeNSEC, dns.TypeRRSIG)
	} else if !unsigned {
		types = append(types, dns.TypeRRSIG)
	}
	slices.Sort(types)
	return slices.Compact(types)
}

// link returns a record of the chain up to its list of types.
func (s Signer) link(zone *Zone, name, next wire.Name) string {
	ttl := zone.Set(zone.Name, dns.TypeSOA).NegativeTTL()
	if !s.Chain.Hashed {
		return fmt.Sprintf("%s %d NSEC %s", name, ttl, next)
	}
	flags, salt := 0, hex.EncodeToString([]byte(s.Chain.Salt))
	if s.OptOut {
		flags = 1
	}
	hash := func(n wire.Name) string { return dns.HashName(n.String(), dns.SHA1, s.Chain.Iterations, salt) }
	owner, written := hash(name)+"."+strings.TrimPrefix(zone.Name.String(), "."), salt
	if salt == "" {
		written = "-"
	}
	return fmt.Sprintf("%s %d NSEC3 1 %d %d %s %s", owner, ttl, flags, s.Chain.Iterations, written, hash(next))
}
