package packet

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Record is a resource record.
type Record struct {
	Owner       wire.Name
	Type, Class uint16
	TTL         uint32
	// Data is as it was sent, but that its names are not compressed.
	Data []byte
}

const (
	signatureHead = 18 // all that comes before the signer's name
	soaNumbers    = 20
)

// namesIn says that a type's data has so many names in a row after skip bytes.
// It knows every type in which some server compresses them.
func namesIn(rtype uint16, data []byte) (skip, names int) {
	switch rtype {
	case dns.TypeNS, dns.TypeMD, dns.TypeMF, dns.TypeCNAME, dns.TypeMB, dns.TypeMG, dns.TypeMR, dns.TypePTR,
		dns.TypeDNAME, dns.TypeNXT, dns.TypeNSEC:
		return 0, 1
	case dns.TypeSOA, dns.TypeMINFO, dns.TypeRP:
		return 0, 2
	case dns.TypeMX, dns.TypeAFSDB, dns.TypeRT, dns.TypeKX, dns.TypeSVCB, dns.TypeHTTPS:
		return 2, 1
	case dns.TypePX:
		return 2, 2
	case dns.TypeSRV:
		return 6, 1
	case dns.TypeSIG, dns.TypeRRSIG:
		return signatureHead, 1
	case dns.TypeNAPTR: // two numbers and three strings
		skip = 4
		for i := 0; i < 3 && skip < len(data); i++ {
			skip += 1 + int(data[skip])
		}
		return skip, 1
	}
	return 0, 0
}

// mayCompress is true of the types of RFC 1035, which every receiver knows.
func mayCompress(rtype uint16) bool { return rtype <= dns.TypeMX }

// mayBeEmpty is false of the types whose data Hearth reads. An empty record of those is left out.
func mayBeEmpty(rtype uint16) bool {
	_, names := namesIn(rtype, nil)
	return names == 0 && rtype != dns.TypeA && rtype != dns.TypeAAAA
}

func (r Record) hasRightSize() bool {
	switch r.Type {
	case dns.TypeA:
		return len(r.Data) == 4 || r.Class != dns.ClassINET
	case dns.TypeAAAA:
		return len(r.Data) == 16
	case dns.TypeNS, dns.TypeCNAME, dns.TypeDNAME:
		return wire.NameLength(r.Data) == len(r.Data)
	case dns.TypeSOA:
		first := wire.NameLength(r.Data)
		return first+wire.NameLength(r.Data[first:])+soaNumbers == len(r.Data)
	}
	return len(r.Data) <= wire.MaxMessage
}

// Target returns the first name in the data, in lower case, or nil if there is none:
// where a CNAME, DNAME or NS leads, the next name of an NSEC, the signer of an RRSIG.
func (r Record) Target() wire.Name {
	skip, names := namesIn(r.Type, r.Data)
	if names == 0 || skip >= len(r.Data) {
		return nil
	}
	name := r.Data[skip:]
	if name = slices.Clip(name[:wire.NameLength(name)]); len(name) == 0 {
		return nil
	}
	if slices.ContainsFunc(name, func(c byte) bool { return c != lower(c) }) {
		name = slices.Clone(name)
		lowerInPlace(name)
	}
	return name
}

// Equal reports whether two records are the same in every byte.
func (r Record) Equal(other Record) bool {
	return r.Type == other.Type && r.Class == other.Class && r.TTL == other.TTL && string(r.Owner) == string(other.Owner) && string(r.Data) == string(other.Data)
}

// Covered returns the type that an RRSIG signs, or 0 for any other record.
func (r Record) Covered() uint16 {
	if r.Type != dns.TypeRRSIG || len(r.Data) < 2 {
		return 0
	}
	return word(r.Data, 0)
}

// Canonical returns the data as it is signed (RFC 4034, 6.2; RFC 6840, 5.1). It may be Data itself.
func (r Record) Canonical() []byte {
	at, names := namesIn(r.Type, r.Data)
	if names == 0 || at > len(r.Data) || r.Type == dns.TypeNSEC || r.Type == dns.TypeSVCB || r.Type == dns.TypeHTTPS {
		return r.Data
	}
	data := slices.Clone(r.Data)
	for range names {
		end := at + wire.NameLength(data[at:])
		lowerInPlace(data[at:end])
		at = end
	}
	return data
}

// Addresses visits the address of an A or AAAA record, or the address hints of an
// HTTPS or SVCB record, until visit returns false.
func (r Record) Addresses(visit func(netip.Addr) bool) {
	each := func(data []byte, size int) bool {
		for ; len(data) >= size; data = data[size:] {
			if address, _ := netip.AddrFromSlice(data[:size]); !visit(address) {
				return false
			}
		}
		return true
	}
	const parameterHead = 4
	switch {
	case r.Type == dns.TypeA:
		each(r.Data, 4)
	case r.Type == dns.TypeAAAA:
		each(r.Data, 16)
	case (r.Type == dns.TypeHTTPS || r.Type == dns.TypeSVCB) && len(r.Data) > 2:
		for rest := r.Data[2+wire.NameLength(r.Data[2:]):]; len(rest) >= parameterHead; {
			key, end := dns.SVCBKey(word(rest, 0)), min(parameterHead+int(word(rest, 2)), len(rest))
			if value := rest[parameterHead:end]; key == dns.SVCB_IPV4HINT && !each(value, 4) || key == dns.SVCB_IPV6HINT && !each(value, 16) {
				return
			}
			rest = rest[end:]
		}
	}
}

// Substitute returns the CNAME that a DNAME stands for at a name below its owner
// (RFC 6672, 2.2). It reports false if the new name would be too long.
func Substitute(dname Record, name wire.Name) (Record, bool) {
	target := slices.Concat(name[:len(name)-len(dname.Owner)], dname.Data)
	return Record{Owner: name, Type: dns.TypeCNAME, Class: dname.Class, TTL: dname.TTL, Data: target}, len(target) <= wire.MaxName
}

// IsPrivate reports whether an address cannot be reached from the internet.
func IsPrivate(address netip.Addr) bool {
	if address = address.Unmap(); address.Is4() {
		// "This network" and the shared address space, which the library has no test for.
		if bytes := address.As4(); bytes[0] == 0 || bytes[0] == 100 && bytes[1]&0xC0 == 64 {
			return true
		}
	}
	return address.IsPrivate() || address.IsLoopback() || address.IsLinkLocalUnicast() || address.IsUnspecified()
}
