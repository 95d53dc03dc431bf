package resolver

import (
	"hash/crc32"
	"net/netip"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	maxServers = 1 << 15
	// What is known of a server is forgotten after serverMemory, so that mended ones get another chance.
	serverMemory = 15 * time.Minute

	firstTimeout, leastTimeout, longestTimeout = 400 * time.Millisecond, 200 * time.Millisecond, 3 * time.Second
	// untried is the round trip assumed of a new server: one known to be slower makes way for it.
	untried = 100 * time.Millisecond

	// A server is down after so many silences in a row, unless it has replied within
	// quietFor: one that ignores some names must still be asked for the others.
	silencesUntilDown, quietFor = 4, 10 * time.Second
	// probePause is the time between two questions to a server that is down (RFC 9520, 3.2).
	probePause = 5 * time.Second
)

// server is what is known of one address.
type server struct {
	since, replied, probed engine.Instant
	// roundTrip and variation are smoothed as in RFC 6298. They are 0 until it has replied.
	roundTrip, variation time.Duration
	silences             int
	// lameFor holds checksums of the last zones for which its reply was of no use.
	lameFor [4]uint32
	// needless are the quirks that it has shown not to have. They are never learnt, or one odd or
	// forged reply would cost it its signatures, or the guard of letter case, for serverMemory.
	quirks, needless quirks
}

// quirks are the ways in which a server must be asked.
type quirks struct{ noEDNS, lowerCase bool }

func (q quirks) with(more quirks) quirks {
	return quirks{q.noEDNS || more.noEDNS, q.lowerCase || more.lowerCase}
}

func (q quirks) without(less quirks) quirks {
	return quirks{q.noEDNS && !less.noEDNS, q.lowerCase && !less.lowerCase}
}

// serverTable is bounded: when it is full, any server makes way.
type serverTable struct {
	mu      sync.Mutex
	servers map[netip.AddrPort]server
}

func (t *serverTable) reset() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.servers = nil
}

// find needs the lock.
func (t *serverTable) find(address netip.AddrPort, now engine.Instant) server {
	if s, known := t.servers[address]; known && now.Sub(s.since) < serverMemory {
		return s
	}
	return server{since: now}
}

func (t *serverTable) update(address netip.AddrPort, now engine.Instant, change func(*server)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s := t.find(address, now)
	change(&s)
	if t.servers == nil {
		t.servers = map[netip.AddrPort]server{}
	}
	for other := range t.servers {
		if len(t.servers) < maxServers {
			break
		}
		delete(t.servers, other)
	}
	t.servers[address] = s
}

// noteReply is given a round trip of 0 if the exchange measured none.
func (t *serverTable) noteReply(address netip.AddrPort, roundTrip time.Duration, learnt, needless quirks, now engine.Instant) {
	t.update(address, now, func(s *server) {
		s.replied, s.silences = now, 0
		s.needless = s.needless.with(needless)
		s.quirks = s.quirks.with(learnt).without(s.needless)
		switch {
		case roundTrip == 0:
		case s.roundTrip == 0:
			s.roundTrip, s.variation = roundTrip, roundTrip/2
		default:
			s.variation += ((s.roundTrip - roundTrip).Abs() - s.variation) / 4
			s.roundTrip += (roundTrip - s.roundTrip) / 8
		}
	})
}

func (t *serverTable) noteSilence(address netip.AddrPort, now engine.Instant) {
	t.update(address, now, func(s *server) { s.silences, s.probed = s.silences+1, now })
}

func (t *serverTable) noteLame(address netip.AddrPort, zone wire.Name, now engine.Instant) {
	sum := crc32.ChecksumIEEE(zone)
	t.update(address, now, func(s *server) { s.lameFor[int(sum%uint32(len(s.lameFor)))] = sum })
}

// claimProbe reports whether a server that is down may be asked now.
func (t *serverTable) claimProbe(address netip.AddrPort, now engine.Instant) (allowed bool) {
	t.update(address, now, func(s *server) {
		if allowed = now.Sub(s.probed) >= probePause; allowed {
			s.probed = now
		}
	})
	return allowed
}

// candidate is a server as one round sees it.
type candidate struct {
	address           netip.AddrPort
	expected, timeout time.Duration
	// suspect servers have lately been silent, or of no use for this zone.
	suspect, down bool
	quirks        quirks

	// The rest is what the round has found.
	silences int
	// again is set when the server has replied that it must be asked in another way.
	again, tcp, triedTCP, done bool
	learnt                     quirks
}

func (t *serverTable) candidate(address netip.AddrPort, zone wire.Name, now engine.Instant) candidate {
	t.mu.Lock()
	s := t.find(address, now)
	t.mu.Unlock()
	sum := crc32.ChecksumIEEE(zone)
	c := candidate{
		address: address, expected: untried, timeout: firstTimeout, quirks: s.quirks,
		suspect: s.silences > 0 || s.lameFor[int(sum%uint32(len(s.lameFor)))] == sum,
		down:    s.silences >= silencesUntilDown && (s.replied == 0 || now.Sub(s.replied) > quietFor),
	}
	if s.roundTrip != 0 {
		c.expected, c.timeout = s.roundTrip, max(s.roundTrip+4*s.variation, s.roundTrip*3/2, leastTimeout)
	}
	c.timeout = min(c.timeout<<min(s.silences, 2), longestTimeout)
	return c
}

func (c candidate) sound() bool { return !c.done && !c.suspect && !c.down && c.silences == 0 }

func (c candidate) underWay() bool { return c.again && !c.done }

func (c candidate) cost() time.Duration {
	cost := c.expected + time.Duration(c.silences)*time.Minute
	switch {
	case c.again:
		return 0
	case c.down:
		return cost + time.Hour
	case c.suspect:
		return cost + 10*time.Second
	}
	return cost
}
