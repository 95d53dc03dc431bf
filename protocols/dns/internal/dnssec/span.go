package dnssec

import (
	"bytes"
	"crypto/sha1"
	"encoding/base32"
	"encoding/binary"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Span is an NSEC or NSEC3 record: it lists the types at From, and says that no name lies
// between there and To. For NSEC3 the two are hashes.
type Span struct {
	Set      RRset
	From, To []byte
	Chain    Chain
	// OptOut says that unsigned delegations may lie in the span after all (RFC 5155, 6).
	OptOut bool

	types bitmap
}

// Chain tells apart the ways in which a zone's names can be lined up. Its zero value is NSEC.
type Chain struct {
	Hashed     bool
	Iterations uint16
	Salt       string
}

// MaxIterations is the most that an NSEC3 chain may ask for and be secure (RFC 9276, 3.2).
const MaxIterations = 50

// Compare orders two positions in the chain.
func (c Chain) Compare(a, b []byte) int {
	if c.Hashed {
		return bytes.Compare(a, b)
	}
	return Compare(a, b)
}

// Position returns the name, or its hash (RFC 5155, 5).
func (c Chain) Position(name wire.Name) []byte {
	if !c.Hashed {
		return name
	}
	var buffer [2 * wire.MaxName]byte
	sum := sha1.Sum(append(append(buffer[:0], name...), c.Salt...))
	for range c.Iterations {
		sum = sha1.Sum(append(append(buffer[:0], sum[:]...), c.Salt...))
	}
	return sum[:]
}

// blocks is the cost of Position, in SHA-1 blocks.
func (c Chain) blocks(name wire.Name) int {
	const trailer = 8
	count := func(length int) int { return (length+len(c.Salt)+trailer)/sha1.BlockSize + 1 }
	return count(len(name)) + int(c.Iterations)*count(sha1.Size)
}

// ParseSpan reads an NSEC or NSEC3 set of a zone. It returns nil for one that is
// malformed, leads out of the zone, or must be ignored (RFC 5155, 8.1 and 8.2).
func ParseSpan(set RRset, zone wire.Name) *Span {
	if set.Empty() || !set.couldBeIn(zone) || len(set.Records) > 1 && len(set.canonical()) > 1 {
		return nil
	}
	record := set.Records[0]
	if set.Type == dns.TypeNSEC3 {
		return parseNSEC3(set, record.Data)
	}
	next := record.Target()
	if set.Type != dns.TypeNSEC || next == nil || !next.Within(zone) || !bitmap(record.Data[len(next):]).valid() {
		return nil
	}
	// Only the last record of a chain leads backwards, and then to the apex (RFC 4034, 4.1.1).
	if Compare(next, set.Owner) <= 0 && !bytes.Equal(next, zone) {
		return nil
	}
	return &Span{Set: set, From: set.Owner, To: next, types: record.Data[len(next):]}
}

func parseNSEC3(set RRset, data []byte) *Span {
	const saltAt, optOut = 5, 1
	if len(data) < saltAt || data[0] != dns.SHA1 || data[1] > optOut {
		return nil
	}
	hashAt := saltAt + int(data[saltAt-1]) + 1
	typesAt := hashAt + sha1.Size
	if len(data) < typesAt || data[hashAt-1] != sha1.Size || !bitmap(data[typesAt:]).valid() {
		return nil
	}
	label := FirstLabel(set.Owner)
	from, err := base32.HexEncoding.AppendDecode(nil, bytes.ToUpper(label))
	if err != nil || len(from) != sha1.Size || len(label) != base32.HexEncoding.EncodedLen(sha1.Size) {
		return nil
	}
	return &Span{
		Set: set, From: from, To: data[hashAt:typesAt], OptOut: data[1] == optOut, types: data[typesAt:],
		Chain: Chain{Hashed: true, Iterations: binary.BigEndian.Uint16(data[2:]), Salt: string(data[saltAt : hashAt-1])},
	}
}

// covers reports whether a position lies strictly inside the span. The last span of a chain wraps around.
func (s *Span) covers(position []byte) bool {
	after, before := s.Chain.Compare(s.From, position) < 0, s.Chain.Compare(position, s.To) < 0
	if s.Chain.Compare(s.From, s.To) < 0 {
		return after && before
	}
	return after || before
}

// Has reports whether the span's owner has records of the type.
func (s *Span) Has(rtype uint16) bool { return s.types.has(rtype) }

// delegates reports whether the span is the parent's side of a zone cut.
func (s *Span) delegates() bool { return s.Has(dns.TypeNS) && !s.Has(dns.TypeSOA) }

// endsZone reports whether the names under the span's owner are not the zone's to deny (RFC 6840, 4.1).
func (s *Span) endsZone() bool { return s.delegates() || s.Has(dns.TypeDNAME) }

// bitmap is a list of types (RFC 4034, 4.1.2).
type bitmap []byte

func (b bitmap) valid() bool {
	const longestWindow = 32
	for last := -1; len(b) > 0; last, b = int(b[0]), b[2+int(b[1]):] {
		if len(b) < 2 || int(b[0]) <= last || b[1] > longestWindow || len(b) < 2+int(b[1]) {
			return false
		}
	}
	return true
}

func (b bitmap) has(rtype uint16) bool {
	window, at := byte(rtype>>8), int(byte(rtype)/8)
	for ; len(b) > 0; b = b[2+int(b[1]):] {
		if b[0] == window {
			return at < int(b[1]) && b[2+at]&(0x80>>(rtype%8)) != 0
		}
	}
	return false
}
