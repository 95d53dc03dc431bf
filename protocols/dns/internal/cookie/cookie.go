// Package cookie makes and checks DNS server cookies (RFC 7873) in the form of
// RFC 9018, which other servers that share the secret accept too.
package cookie

import (
	"crypto/subtle"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/dchest/siphash"
)

const (
	clientSize = 8
	// Size is that of a client's cookie and ours together.
	Size = 24

	versionAt, timeAt, hashAt = 8, 12, 16
	lifetime, skew            = 3600, 300 // seconds
)

// Secret is the key of SipHash.
type Secret [16]byte

// WellFormed reports whether an option of that length is a client's cookie, alone or with some server's.
func WellFormed(length int) bool { return length == clientSize || length >= 16 && length <= 40 }

// Issue returns the option for a reply, given the well-formed one of the query.
func (s *Secret) Issue(option []byte, client netip.Addr, now time.Time) (issued [Size]byte) {
	copy(issued[:], option[:clientSize])
	issued[versionAt] = 1
	binary.BigEndian.PutUint32(issued[timeAt:], uint32(now.Unix()))
	s.sign(&issued, client)
	return issued
}

// Valid reports whether the option was issued to that address within the hour, which proves that the client is there.
func (s *Secret) Valid(option []byte, client netip.Addr, now time.Time) bool {
	if len(option) != Size || option[versionAt] != 1 {
		return false
	}
	expected := [Size]byte(option)
	s.sign(&expected, client)
	age := int32(uint32(now.Unix()) - binary.BigEndian.Uint32(option[timeAt:]))
	return age <= lifetime && age >= -skew && subtle.ConstantTimeCompare(expected[:], option) == 1
}

func (s *Secret) sign(option *[Size]byte, client netip.Addr) {
	var input [hashAt + 16]byte
	address := client.As16()
	length := copy(input[:], option[:hashAt]) + copy(input[hashAt:], address[len(address)-client.BitLen()/8:])
	hash := siphash.Hash(binary.LittleEndian.Uint64(s[:]), binary.LittleEndian.Uint64(s[8:]), input[:length])
	binary.LittleEndian.PutUint64(option[hashAt:], hash)
}
