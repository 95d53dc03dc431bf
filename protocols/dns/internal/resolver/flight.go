package resolver

import (
	"sync"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// flights are the exchanges under way. Sharing them spares the servers, and leaves
// a forger one query to hit rather than many (RFC 5452, 5).
type flights struct {
	mu   sync.Mutex
	open map[flightKey]*flight
}

type flightKey struct {
	fingerprint uint64
	zone, name  string
	rtype       uint16
	tuning      policy.Tuning
}

type flight struct {
	done sync.WaitGroup
	// Written before done. Those who share the reply only read it.
	reply *packet.Message
	err   error
}

// share calls send, which must wait for nothing but the network, unless another
// task is asking the zone the same. Then it returns what that one got.
func (t *task) share(zone, name wire.Name, rtype uint16, send func() (*packet.Message, error)) (reply *packet.Message, joined bool, err error) {
	if t.Trace != nil {
		reply, err = send()
		return reply, false, err
	}
	all, key := &t.flights, flightKey{t.Source, string(zone), string(name), rtype, t.tuning}
	all.mu.Lock()
	if f := all.open[key]; f != nil {
		all.mu.Unlock()
		f.done.Wait()
		return f.reply, true, f.err
	}
	if all.open == nil {
		all.open = map[flightKey]*flight{}
	}
	f := &flight{}
	f.done.Add(1)
	all.open[key] = f
	all.mu.Unlock()

	f.reply, f.err = send()
	all.mu.Lock()
	delete(all.open, key)
	all.mu.Unlock()
	f.done.Done()
	return f.reply, false, f.err
}
