package predict

import (
	"time"
	"unsafe"

	"github.com/hearthcache/hearth/engine"
)

const (
	// recentRequests is how many of a client's requests are remembered.
	recentRequests = 16
	// The tables of clients have one cell for each memoryPerClient bytes of the memory option.
	memoryPerClient = 8192
	// heavyTrials is the number of recent trials from which a client counts as heavy.
	heavyTrials = 64
)

// clients holds what the reason follows knows of each client. Both tables are indexed by a hash, and a newcomer
// overwrites whoever had its cell.
type clients struct {
	sessions []session
	accounts []account
}

// session is the latest requests of one address, newest first.
type session struct {
	client uint32
	recent [recentRequests]recentRequest
	// variant is the hash of the last variant that the client was served. Its next request probably wants the same.
	variant uint64
	// firstMiss is the key of a miss that had no record. It earns budget if its response turns out to be stored.
	firstMiss uint64
}

type recentRequest struct {
	key uint64
	at  engine.Instant
}

// account limits what one network can waste. Its sums count fetches, and fade like those of the budget.
//
// A client could waste prefetches in two ways: by asking for a page and never for what follows it, or by teaching
// sequences that other clients then set off. So a prefetch is charged both to the client that set it off and to the one
// that last taught it, and both are refunded when it is used.
type account struct {
	network uint32
	// earned counts the client's misses, and those that prefetches have saved it. Each has added to the budget.
	earned            float32
	triggered, taught charges
	// trials counts the trials that the client's requests have opened.
	trials float32
	faded  engine.Instant
}

// charges counts the prefetches that a client has caused in one of the two ways.
type charges struct{ used, unused float32 }

// isOverLimit reports whether the client has wasted all that it may. It then sets off no prefetch, and what it
// has taught is not fetched for others.
//
// Every client may have one page's worth unused. Beyond that it may waste what it has itself added to the budget, but
// only while its prefetches are used as often as minChance asks of any.
func (a *account) isOverLimit(share float64) bool {
	over := func(c charges) bool {
		return c.unused+1 > maxSuccessors+min(float32(share)*a.earned, c.used*(1-minChance)/minChance)
	}
	return over(a.triggered) || over(a.taught)
}

func (c *charges) fade(kept float32) { c.used, c.unused = c.used*kept, c.unused*kept }

func (c *charges) refund(used bool) {
	if c.unused = max(c.unused-1, 0); used {
		c.used++
	}
}

func (c *clients) bytes() int64 {
	return int64(len(c.sessions)) * int64(unsafe.Sizeof(session{})+unsafe.Sizeof(account{}))
}

// cellOf skips the low bits, which are the same for all clients that the feed samples.
func cellOf(hash uint32, cells int) int {
	return int(uint64(hash<<1) * uint64(cells) >> 32) //nolint:gosec // less than cells
}

// clientOf returns the session and account of the event's client, starting them if need be.
func (p *planner) clientOf(e event) (*session, *account) {
	if p.clients.sessions == nil {
		cells := p.memory / memoryPerClient
		p.clients = clients{make([]session, cells), make([]account, cells)}
		p.trim()
	}
	s := &p.clients.sessions[cellOf(e.client, len(p.clients.sessions))]
	if s.client != e.client {
		*s = session{client: e.client}
	}
	a := p.accountOf(e.network)
	if a == nil {
		a = &p.clients.accounts[cellOf(e.network, len(p.clients.accounts))]
		*a = account{network: e.network, faded: p.ran}
	}
	return s, a
}

// accountOf returns nil if the network has no account any more, or is 0.
func (p *planner) accountOf(network uint32) *account {
	if network == 0 || p.clients.accounts == nil {
		return nil
	}
	a := &p.clients.accounts[cellOf(network, len(p.clients.accounts))]
	if a.network != network {
		return nil
	}
	if elapsed := p.ran.Sub(a.faded); elapsed > time.Second {
		kept := float32(p.fading(elapsed))
		a.earned, a.trials, a.faded = a.earned*kept, a.trials*kept, p.ran
		a.triggered.fade(kept)
		a.taught.fade(kept)
	}
	return a
}

func (s *session) push(request recentRequest) {
	copy(s.recent[1:], s.recent[:])
	s.recent[0] = request
}

// askedSince reports whether the client has asked for the key after a time.
func (s *session) askedSince(key uint64, since engine.Instant) bool {
	for _, request := range s.recent {
		if request.key == key && request.at > since {
			return true
		}
	}
	return false
}
