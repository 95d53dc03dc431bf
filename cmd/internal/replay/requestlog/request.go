// Package requestlog reads the requests out of servers' logs, and finds out by itself which kind of log it has.
package requestlog

import (
	"hash/fnv"
	"net/netip"
	"time"
)

// Use says what a cache may do with a request.
type Use uint8

// The uses.
const (
	// Cacheable may be answered from the cache, and its response stored.
	Cacheable Use = iota
	// LookupOnly may be answered from the cache, but stores nothing.
	LookupOnly
	// Unstorable is looked up, but its response turns out not to be cacheable.
	Unstorable
	// Write goes to the origin and changes what its tags name.
	Write
	// Other goes to the origin.
	Other
)

// UnknownSize is the size of a response that the log does not measure.
const UnknownSize = -1

// Request is one request in a log.
type Request struct {
	// Time is zero if the log has none.
	Time time.Time
	// Key tells responses apart. Name is the domain, Redis key or URL.
	Key, Name string
	// Verb is the record type, command or method; it is empty in a trace.
	Verb string
	// Client is unset if the log has none. One that is not an address has a made-up address; see parseClient.
	Client netip.Addr
	// Size is what was sent. WholeSize is what a cache would store, which differs for a 304; the reader leaves it 0.
	Size, WholeSize int64
	Use             Use
	// Status belongs to HTTP.
	Status int
	// DB, Args and Tags belong to Redis. The tags are the keys that the command reads or writes.
	DB         int
	Args, Tags []string
}

// Format is a kind of log.
type Format struct {
	Name string
	// Protocol is empty if the log could be of any.
	Protocol string
	// parse returns errNoRequest for a line of this format that holds no request.
	parse func(line string) (Request, error)
	// readHeader, if set, is given each line that starts with #.
	readHeader func(line string)
}

// Classifier tells what a Redis command does, and where its keys are.
type Classifier func(args [][]byte) (keys []int, cacheable, writes bool)

// parseClient turns a host name or a trace's label into an address of its own in fd00::/8, so that modules can tell
// such clients apart as they do others.
func parseClient(text string) netip.Addr {
	if text == "" || text == "-" {
		return netip.Addr{}
	}
	if address, err := netip.ParseAddr(text); err == nil {
		return address.Unmap()
	}
	if address, err := netip.ParseAddrPort(text); err == nil {
		return address.Addr().Unmap()
	}
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(text)) // cannot fail
	raw := [16]byte{15: 1}
	hash.Sum(raw[:0])
	raw[0] = 0xfd
	return netip.AddrFrom16(raw)
}
