package predict

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// maxClientEvents bounds the requests of one client that are followed in a second. A client faster than that is
	// many users behind one address, whose order means nothing.
	maxClientEvents = 256
	// maxEvents bounds the requests of all clients that are followed in a second, and with it the cost of learning.
	maxEvents = 2048
	// The first promptEvents of each second wake the planner at once. Later ones wait batchDelay, to share a wake-up.
	promptEvents = 64
	batchDelay   = 5 * time.Millisecond
	// maxSampling stops at one client in 4,096.
	maxSampling = 12
)

// event is a client's request, as far as the reason follows needs it.
type event struct {
	// key is the hash of the request's key. variant is that of the entry's variant, or 0 if there is none or it missed.
	key, variant uint64
	at           engine.Instant
	// client stands for the address. network stands for those who share an account: an IPv4 address or an IPv6 /64.
	client, network uint32
	// missed is set if the cache had no fresh entry. A reload that a client forces does not count.
	missed bool
}

// feed carries events from the request path to the planner. A request never waits for it and allocates nothing.
//
// When there are more than maxEvents a second, it takes all the requests of some clients. Taking some requests of all
// clients would break up the very sequences that are to be learnt.
type feed struct {
	clock engine.Clock
	// wake is called on a timer when events are waiting.
	wake func()

	// Requests that are left out read only these fields, so on a busy server most write to no shared memory.
	// sampling is how many low bits of a client's hash must be 0. fullIn is the last second that reached maxEvents.
	sampling, fullIn atomic.Uint32
	// perClient holds, by a hash of the client, a second in its high half and the events in it in its low half.
	perClient [1024]atomic.Uint32

	mu     sync.Mutex
	events []event
	timer  engine.Timer
	armed  bool
	// count is the number of events in second.
	second uint32
	count  int
}

func wholeSeconds(at engine.Instant) uint32 {
	return uint32(at / engine.Instant(time.Second)) //nolint:gosec // good until 2106
}

// hashAddress has no seed, so that every replay of a log treats its clients alike. It never returns 0.
func hashAddress(high, low uint64) uint32 {
	const a, b = 0x9e3779b97f4a7c15, 0xd6e8feb86659fd93
	upper, lower := bits.Mul64((high*b)^low^a, b)
	return uint32(((upper^lower)*a)>>32) | 1<<31
}

func identify(address netip.Addr) (client, network uint32) {
	raw := address.As16()
	high := binary.BigEndian.Uint64(raw[:8])
	if client = hashAddress(high, binary.BigEndian.Uint64(raw[8:])); high == 0 {
		return client, client
	}
	return client, hashAddress(high, 0)
}

// add reports a client's request. entry is nil for a miss.
func (f *feed) add(req *engine.Request, entry *engine.Entry) {
	client, network := identify(req.Client)
	second := wholeSeconds(req.Now())
	if client&(1<<f.sampling.Load()-1) != 0 || f.fullIn.Load() == second || !f.countClient(client, second) {
		return
	}
	e := event{key: req.Hash(), at: req.Now(), client: client, network: network}
	if found := req.Found(); entry == nil {
		e.missed = found == nil || found.Expires() <= e.at
	} else {
		e.variant = variantHash(req.Cache(), entry.Variant())
	}
	// Losing an event now and then does less harm than making a request wait.
	if !f.mu.TryLock() {
		return
	}
	defer f.mu.Unlock()
	if second > f.second {
		f.second, f.count = second, 0
	}
	if f.count++; f.count >= maxEvents {
		f.fullIn.Store(f.second)
	}
	if len(f.events) < maxEvents {
		f.events = append(f.events, e)
	}
	if !f.armed {
		f.arm()
	}
}

// countClient reports whether the client is within maxClientEvents. Two readers may both write the same count, which
// only lets an extra event through.
func (f *feed) countClient(client, second uint32) bool {
	cell := &f.perClient[int(client>>maxSampling)%len(f.perClient)]
	count := cell.Load()
	if count>>16 != second&0xffff {
		count = second << 16
	}
	if count&0xffff >= maxClientEvents {
		return false
	}
	cell.Store(count + 1)
	return true
}

// arm needs the lock. It reuses the system clock's timer, because a new one would be an allocation.
func (f *feed) arm() {
	var delay time.Duration
	if f.count > promptEvents {
		delay = batchDelay
	}
	if timer, reusable := f.timer.(*time.Timer); reusable {
		timer.Reset(delay)
	} else {
		f.timer = f.clock.AfterFunc(delay, f.wake)
	}
	f.armed = true
}

// take returns the waiting events, and keeps spare to collect the next ones in.
func (f *feed) take(spare []event) []event {
	f.mu.Lock()
	defer f.mu.Unlock()
	events := f.events
	f.events, f.armed = spare[:0], false
	return events
}

// resample halves or doubles the share of clients that are followed. It is called about once a second, with the number
// of events since the last call.
func (f *feed) resample(events int) {
	switch sampling := f.sampling.Load(); {
	case events >= maxEvents*9/10 && sampling < maxSampling:
		f.sampling.Store(sampling + 1)
	case events < maxEvents/3 && sampling > 0:
		f.sampling.Store(sampling - 1)
	}
}
