// Package cachekey makes the cache key of a Redis read, and takes one apart.
package cachekey

import (
	"bytes"
	"encoding/binary"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// MaxRequest is the longest request that may be cached.
const MaxRequest = 32 << 10

// Scope is all that a reply depends on beside the request.
type Scope struct {
	Upstream     uint64
	Protocol, DB int
	User         string
}

// scopeSize is the length of a key's fixed fields, which end with the length of the user's name.
const scopeSize = 8 + 1 + 4 + 4

// Append appends the cache key of a request, given as an array of bulk
// strings: the scope, then the request with its command in upper case.
func (s *Scope) Append(dst, frame []byte, nameSize int) []byte {
	return AppendRequest(s.AppendPrefix(dst), frame, nameSize)
}

// AppendPrefix appends what all keys of the scope begin with.
func (s *Scope) AppendPrefix(dst []byte) []byte {
	dst = append(binary.BigEndian.AppendUint64(dst, s.Upstream), byte(s.Protocol))
	dst = binary.BigEndian.AppendUint32(dst, uint32(s.DB))
	return append(binary.BigEndian.AppendUint32(dst, uint32(len(s.User))), s.User...)
}

// AppendRequest appends the rest of a key to its prefix.
func AppendRequest(dst, frame []byte, nameSize int) []byte {
	dst = append(dst, frame...)
	// The name follows two headers, each of at least one digit.
	at := 0
	for range 2 {
		for at += 2; frame[at] != '\r'; {
			at++
		}
		at += 2
	}
	name := dst[len(dst)-len(frame)+at:]
	for i, c := range name[:nameSize] {
		if c-'a' < 26 {
			name[i] = c - ('a' - 'A')
		}
	}
	return dst
}

// Query is a cache key taken apart. Its slices point into the key.
type Query struct {
	Scope
	Frame []byte
	Args  [][]byte
}

// Parse takes a key apart.
func Parse(key []byte) (q Query, valid bool) {
	if len(key) < scopeSize {
		return q, false
	}
	q.Upstream, q.Protocol, q.DB = binary.BigEndian.Uint64(key), int(key[8]), int(binary.BigEndian.Uint32(key[9:]))
	rest, userSize := key[scopeSize:], binary.BigEndian.Uint32(key[13:])
	if uint64(userSize) > uint64(len(rest)) {
		return q, false
	}
	q.User, q.Frame = string(rest[:userSize]), rest[userSize:]
	var parser wire.Parser
	n, err := parser.Next(q.Frame)
	q.Args = parser.Args
	return q, err == nil && n == len(q.Frame) && len(q.Args) > 0 && bytes.HasPrefix(q.Frame, []byte("*"))
}
