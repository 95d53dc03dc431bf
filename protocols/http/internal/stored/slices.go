package stored

import (
	"encoding/binary"
	"net/http"
)

// The head of a body that is kept in slices has a version of its own, which a reader that knows
// nothing of slices refuses. Its entry has no body, its length is that of all the slices, and after
// the hidden part come:
//
//	Slices.Version, Slices.Identity   16 bytes each
//	1 if Ranged, plus 2 if Verifiable 1 byte
const (
	slicedVersion = 0x81
	slicesSize    = 33
)

// Slices describes a body that is kept in slices.
type Slices struct {
	Length int64
	// Version names the slices.
	Version [16]byte
	// Identity is a digest of the fields by which the origin tells this body from another. If
	// Verifiable, they include a strong validator.
	Identity   [16]byte
	Verifiable bool
	// Ranged is set if the origin is known to send ranges.
	Ranged bool
}

// EncodeSliced is Encode for a body in slices.
func EncodeSliced(header http.Header, terms Terms, s Slices) []byte {
	value := append(append(Encode(http.StatusOK, header, s.Length, terms), s.Version[:]...), s.Identity[:]...)
	var flags byte
	if s.Ranged {
		flags |= 1
	}
	if s.Verifiable {
		flags |= 2
	}
	value[0] = slicedVersion
	return append(value, flags)
}

func isSliced(value, body []byte) bool {
	return len(value) >= prefixSize+slicesSize && value[0] == slicedVersion && len(body) == 0 && int64(binary.BigEndian.Uint64(value[14:])) > 0
}

// SlicesOf describes the body of a value that Open has found to be Sliced.
func SlicesOf(value []byte) Slices {
	tail := value[len(value)-slicesSize:]
	return Slices{
		Length: int64(binary.BigEndian.Uint64(value[14:])), Version: [16]byte(tail), Identity: [16]byte(tail[16:]),
		Ranged: tail[32]&1 != 0, Verifiable: tail[32]&2 != 0,
	}
}
