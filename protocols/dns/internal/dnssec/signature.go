package dnssec

import (
	"encoding/binary"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// signatureHead is all that comes before the signer's name.
const signatureHead = 18

// Signature is an RRSIG record.
type Signature struct {
	Algorithm, Labels                  uint8
	OriginalTTL, Expiration, Inception uint32
	Tag                                uint16
	Signer                             wire.Name

	head, value []byte
}

// ParseSignature reports false for a record that is no RRSIG, or is malformed.
func ParseSignature(r packet.Record) (Signature, bool) {
	signer, d := r.Target(), r.Data
	if r.Type != dns.TypeRRSIG || signer == nil {
		return Signature{}, false
	}
	return Signature{
		Algorithm: d[2], Labels: d[3], OriginalTTL: binary.BigEndian.Uint32(d[4:]),
		Expiration: binary.BigEndian.Uint32(d[8:]), Inception: binary.BigEndian.Uint32(d[12:]), Tag: binary.BigEndian.Uint16(d[16:]),
		Signer: signer, head: d[:signatureHead], value: d[signatureHead+len(signer):],
	}, true
}

// CheckTime allows no clock skew. Times are serial numbers, which wrap in 2106 (RFC 4034, 3.1.5).
func (s *Signature) CheckTime(now time.Time) error {
	date := func(t uint32) string {
		return now.Add(time.Duration(int32(t-uint32(now.Unix()))) * time.Second).UTC().Format(time.DateTime)
	}
	switch at := uint32(now.Unix()); {
	case int32(s.Expiration-at) < 0:
		return Bogus(dns.ExtendedErrorCodeSignatureExpired, "the signature by key %d expired at %s UTC", s.Tag, date(s.Expiration))
	case int32(at-s.Inception) < 0:
		return Bogus(dns.ExtendedErrorCodeSignatureNotYetValid, "the signature by key %d is not valid until %s UTC", s.Tag, date(s.Inception))
	}
	return nil
}

// signedOwner returns the name that was signed, which is a wildcard if the signature has
// fewer labels than the owner (RFC 4035, 5.3.2), or nil if the count cannot be right.
func (s *Signature) signedOwner(owner wire.Name) wire.Name {
	switch labels, depth := int(s.Labels), owner.Depth(); {
	case labels > depth || labels < s.Signer.Depth():
		return nil
	case labels < depth:
		return WildcardOf(Ancestor(owner, labels))
	}
	return owner
}

// signedData is what the signature was made of (RFC 4034, 3.1.8.1).
func (s *Signature) signedData(owner wire.Name, rtype uint16, records [][]byte) []byte {
	const recordHead = 10
	size := signatureHead + len(s.Signer)
	for _, r := range records {
		size += len(owner) + recordHead + len(r)
	}
	data := append(append(make([]byte, 0, size), s.head...), s.Signer...)
	for _, r := range records {
		data = binary.BigEndian.AppendUint16(append(data, owner...), rtype)
		data = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(data, dns.ClassINET), s.OriginalTTL)
		data = append(binary.BigEndian.AppendUint16(data, uint16(len(r))), r...)
	}
	return data
}
