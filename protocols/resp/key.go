package resp

import (
	"bytes"
	"encoding/binary"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// maxCachedRequest is the longest request that may be cached.
const maxCachedRequest = 32 << 10

// scope is all that a reply depends on beside the request.
type scope struct {
	upstream     uint64
	protocol, db int
	user         string
}

// scopeSize is the length of a key's fixed fields, which end with the length of the user's name.
const scopeSize = 8 + 1 + 4 + 4

// appendKey appends the cache key of a request, given as an array of bulk
// strings: the scope, then the request with its command in upper case.
func (s *scope) appendKey(dst, frame []byte, nameSize int) []byte {
	dst = append(binary.BigEndian.AppendUint64(dst, s.upstream), byte(s.protocol))
	dst = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(dst, uint32(s.db)), uint32(len(s.user)))
	dst = append(append(dst, s.user...), frame...)
	name := dst[len(dst)-len(frame):]
	for range 2 { // the headers of the array and of the name
		name = name[bytes.IndexByte(name, '\r')+2:]
	}
	for i, c := range name[:nameSize] {
		if c-'a' < 26 {
			name[i] = c - ('a' - 'A')
		}
	}
	return dst
}

// query is a cache key taken apart. Its slices point into the key.
type query struct {
	scope
	frame []byte
	args  [][]byte
}

func parseKey(key []byte) (q query, valid bool) {
	if len(key) < scopeSize {
		return q, false
	}
	q.upstream, q.protocol, q.db = binary.BigEndian.Uint64(key), int(key[8]), int(binary.BigEndian.Uint32(key[9:]))
	rest, userSize := key[scopeSize:], binary.BigEndian.Uint32(key[13:])
	if uint64(userSize) > uint64(len(rest)) {
		return q, false
	}
	q.user, q.frame = string(rest[:userSize]), rest[userSize:]
	var parser wire.Parser
	n, err := parser.Next(q.frame)
	q.args = parser.Args
	return q, err == nil && n == len(q.frame) && len(q.args) > 0 && bytes.HasPrefix(q.frame, []byte("*"))
}
