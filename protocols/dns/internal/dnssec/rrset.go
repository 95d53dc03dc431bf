package dnssec

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// RRset is the records of one owner and type, and the signatures that claim to cover them.
type RRset struct {
	Owner      wire.Name
	Type       uint16
	Records    []packet.Record
	Signatures []packet.Record
}

// Find copies a set of class IN out of a section. It has no Records if there is none.
func Find(section []packet.Record, owner wire.Name, rtype uint16) RRset {
	set := RRset{Owner: owner, Type: rtype}
	for _, r := range section {
		switch {
		case r.Class != dns.ClassINET || !bytes.Equal(r.Owner, owner):
		case r.Type == rtype:
			set.Records = append(set.Records, r)
		case r.Type == dns.TypeRRSIG && r.Covered() == rtype:
			set.Signatures = append(set.Signatures, r)
		}
	}
	return set
}

// Empty reports whether the set has no records.
func (s RRset) Empty() bool { return len(s.Records) == 0 }

func (s RRset) String() string { return s.Owner.String() + " " + dns.Type(s.Type).String() }

// TTL returns the least TTL of the records. One with the top bit set counts as 0 (RFC 2181, 8).
func (s RRset) TTL() (least uint32) {
	for i, r := range s.Records {
		if int32(r.TTL) < 0 {
			return 0
		}
		if i == 0 || r.TTL < least {
			least = r.TTL
		}
	}
	return least
}

// AppendTo appends the records and their signatures, all with one TTL.
func (s RRset) AppendTo(section []packet.Record, ttl uint32) []packet.Record {
	start := len(section)
	section = append(append(slices.Grow(section, len(s.Records)+len(s.Signatures)), s.Records...), s.Signatures...)
	for i := start; i < len(section); i++ {
		section[i].Owner, section[i].TTL = s.Owner, ttl
	}
	return section
}

// Signers returns the zones that have signed the set and could hold it, at or below top.
func (s RRset) Signers(top wire.Name) (zones []wire.Name) {
	for _, r := range s.Signatures {
		zone := r.Target()
		if zone != nil && zone.Within(top) && s.couldBeIn(zone) && !slices.ContainsFunc(zones, func(z wire.Name) bool { return bytes.Equal(z, zone) }) {
			zones = append(zones, zone)
		}
	}
	return zones
}

// couldBeIn knows that a DS belongs to the parent, and which types are signed only at an apex.
func (s RRset) couldBeIn(zone wire.Name) bool {
	switch s.Type {
	case dns.TypeDS:
		return Below(s.Owner, zone)
	case dns.TypeSOA, dns.TypeNS:
		return bytes.Equal(s.Owner, zone)
	case dns.TypeNSEC3:
		return !s.Owner.IsRoot() && bytes.Equal(s.Owner.Parent(), zone)
	}
	return s.Owner.Within(zone)
}

// canonical returns the records' data in the order in which it is signed, without repeats (RFC 4034, 6.3).
func (s RRset) canonical() [][]byte {
	data := make([][]byte, len(s.Records))
	for i, r := range s.Records {
		data[i] = r.Canonical()
	}
	slices.SortFunc(data, bytes.Compare)
	return slices.CompactFunc(data, bytes.Equal)
}

// NegativeTTL returns how long a denial that comes with this SOA set holds (RFC 2308, 5).
func (s RRset) NegativeTTL() uint32 {
	if s.Empty() || len(s.Records[0].Data) < 4 {
		return 0
	}
	data := s.Records[0].Data
	return min(s.TTL(), binary.BigEndian.Uint32(data[len(data)-4:]))
}
