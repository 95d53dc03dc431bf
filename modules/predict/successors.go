package predict

import (
	"math/bits"
	"slices"
	"time"
)

const (
	// maxSuccessors bounds the requests that are remembered as following one request.
	maxSuccessors = 12
	// Past maxCount a successor's counts are halved, so that they follow changes in the traffic.
	maxCount = 64
	// A request whose client has changed sharedAfter times counts as shared between clients.
	sharedAfter = 4

	guessLevels, countLevels = 10, 6
)

// successor is a request that has followed another: followed times, out of the seen times that the other has come
// since this one was first noticed.
type successor struct {
	// key is the hash of its key, not a record, so that either record can be evicted without the other knowing.
	key uint64
	// teacher is the network of the client that last made it follow, or 0 if that is not known.
	teacher        uint32
	followed, seen uint8
}

// guess is the chance that the successor follows next time. It is low while there is little evidence.
func (s successor) guess() float64 { return (float64(s.followed) - 0.5) / (float64(s.seen) + 1) }

// strength decides which successor makes room for a new one. A new one has 1/3, and so gets a few chances.
func (s successor) strength() float64 { return float64(s.followed) / (float64(s.seen) + 2) }

// followRates measures how often a successor is requested within a lifetime of being predicted. The indexes are whether
// the client is heavy, the guess in tenths, and the logarithm of seen. Heavy clients are measured apart, so that one
// crawler cannot distort the rates of all the visitors.
type followRates [2][guessLevels][countLevels]successRate

func (f *followRates) of(s successor, heavy bool) *successRate {
	table := &f[0]
	if heavy {
		table = &f[1]
	}
	return &table[int(guessLevels*s.guess())][min(bits.Len8(s.seen)-1, countLevels-1)]
}

// successors is what has followed one request.
type successors struct {
	list []successor
	// network is the client whose request was last counted. It took over from another in the second changedAt, and
	// there have been that many changes, up to sharedAfter.
	network, changedAt uint32
	changes            uint8
	// repeated is set while that client is repeating a shared request.
	repeated bool
}

// countRequest counts a request that the successors may now follow.
//
// Where several clients make a request, one that repeats it is counted only the first time. So however fast it asks, it
// has no more say in what follows than the others together. Once they have stayed away for forgetAfter, it counts again.
func (s *successors) countRequest(e event, forgetAfter time.Duration) {
	second := wholeSeconds(e.at)
	if e.network != s.network {
		s.network, s.changedAt, s.changes, s.repeated = e.network, second, min(s.changes+1, sharedAfter), false
	} else {
		if time.Duration(int64(second)-int64(s.changedAt))*time.Second > forgetAfter {
			s.changes = 1
		}
		if s.repeated = s.changes == sharedAfter; s.repeated {
			return
		}
	}
	for i := range s.list {
		next := &s.list[i]
		if next.seen++; next.seen > maxCount {
			next.seen, next.followed = next.seen/2, (next.followed+1)/2
		}
	}
}

// countFollower counts that the event's request has followed.
func (s *successors) countFollower(e event) {
	if s.repeated && e.network == s.network {
		return
	}
	weakest := 0
	for i := range s.list {
		next := &s.list[i]
		if next.key == e.key {
			next.followed, next.teacher = min(next.followed+1, next.seen), e.network
			return
		}
		if next.strength() < s.list[weakest].strength() {
			weakest = i
		}
	}
	added := successor{key: e.key, teacher: e.network, followed: 1, seen: 1}
	switch count := len(s.list); {
	case count < maxSuccessors:
		if count == cap(s.list) { // append would grow past maxSuccessors
			s.list = append(make([]successor, 0, min(2*count+2, maxSuccessors)), s.list...)
		}
		s.list = append(s.list, added)
	case s.list[weakest].strength() < minChance:
		s.list[weakest] = added
	}
}

// isOnlyFor reports whether no other network has made the request.
func (s *successors) isOnlyFor(network uint32) bool {
	return s.changes == 0 || s.changes == 1 && s.network == network
}

// expects reports whether the key is likely enough to be considered for a prefetch.
func (s *successors) expects(key uint64) bool {
	return slices.ContainsFunc(s.list, func(next successor) bool { return next.key == key && next.guess() >= minChance })
}

func (s *successors) remove(unwanted func(successor) bool) {
	s.list = slices.DeleteFunc(s.list, unwanted)
}
