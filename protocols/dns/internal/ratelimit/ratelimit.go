// Package ratelimit bounds how many replies each client subnet gets, in a table of fixed size.
package ratelimit

import (
	"hash/maphash"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// Verdict is what a query gets.
type Verdict uint8

// The verdicts.
const (
	Answer Verdict = iota
	// Truncate tells a real client to use TCP, and gives a forger no more bytes than it sent.
	Truncate
	Drop
)

// slots is so many that a flood from forged addresses all over the internet puts little in each.
const slots = 1 << 16

// Table holds two token buckets for each subnet, one of answers and one of truncated
// replies. Subnets that share a slot share those; a secret seed decides which do.
type Table struct {
	seed maphash.Seed
	// A bucket is the instant at which it will be full again.
	buckets [slots][Drop]atomic.Int64
}

// NewTable returns a table whose buckets are all full.
func NewTable() *Table { return &Table{seed: maphash.MakeSeed()} }

// Judge counts a query. Each bucket holds perSecond tokens, and gains as many each second.
func (t *Table) Judge(subnet netip.Prefix, perSecond int, now engine.Instant) Verdict {
	address, cost := subnet.Addr().As16(), int64(time.Second)/int64(perSecond)
	slot := &t.buckets[maphash.Bytes(t.seed, address[:])%slots]
	for verdict := range Drop {
		if take(&slot[verdict], cost, int64(now)) {
			return verdict
		}
	}
	return Drop
}

func take(bucket *atomic.Int64, cost, now int64) bool {
	for {
		before := bucket.Load()
		after := max(before, now) + cost
		if after-now > int64(time.Second) {
			return false
		}
		if bucket.CompareAndSwap(before, after) {
			return true
		}
	}
}
