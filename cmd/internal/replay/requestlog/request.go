// Package requestlog reads the requests out of servers' logs, and finds out by itself which kind of log it has.
package requestlog

import (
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
	Verb   string
	Client netip.Addr
	Size   int64
	Use    Use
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
}

// Classifier tells what a Redis command does, and where its keys are.
type Classifier func(args [][]byte) (keys []int, cacheable, writes bool)
