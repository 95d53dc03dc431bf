// Package resolver answers questions by iterating from the root or by asking a
// forwarder, and validates what it is told. It is given each cache miss.
//
// A request is one task, which runs on one goroutine and does its sub-queries in
// turn, under one budget. Tasks share what they learn through the cache, and wait
// for each other only for a single exchange with a server. That depends on
// nothing else, so cyclic delegations cannot make tasks wait in a circle.
package resolver

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/anchors"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Host is what a resolver needs of the server around it.
type Host struct {
	Clock   engine.Clock
	Log     *slog.Logger
	Metrics *engine.Metrics
	Cache   Cache
	// Route returns a request that goes where the rules send the name, for the
	// resolver's own questions. It reports false if they send it nowhere.
	Route func(name wire.Name, rtype uint16) (Request, bool)
	// Changed is called, with no lock held, when the trusted keys have changed. The
	// host then calls Configure again.
	Changed func()
}

// Resolver holds what outlives a config.
type Resolver struct {
	host     Host
	started  time.Time
	counters counters

	sockets  sockets
	servers  serverTable
	flights  flights
	denials  denialIndex
	verified dnssec.Memo
	bogus    bogusTable
	upkeep   upkeep

	// lifetime ends at Close, which then waits for busy.
	lifetime context.Context
	stop     context.CancelFunc
	busy     sync.WaitGroup
}

// New returns a resolver that does nothing until it is configured.
func New(host Host) *Resolver {
	r := &Resolver{host: host, started: host.Clock.Wall(), counters: newCounters(host.Metrics)}
	r.lifetime, r.stop = context.WithCancel(context.Background())
	r.upkeep.resolver = r
	return r
}

// Close ends the resolver's own work. No request may be under way or follow.
func (r *Resolver) Close() {
	r.stop()
	r.upkeep.close()
	r.busy.Wait()
	r.sockets.close()
}

// ForgetServers lets servers that have failed be asked again at once.
func (r *Resolver) ForgetServers() { r.servers.reset() }

// View is a resolver under one set of settings and trusted keys. It never changes.
type View struct {
	*Resolver
	settings Settings
	anchors  []*anchors.Anchor
	trust    anchors.Set
	hints    *delegation
	// iterating and forwarding tell apart the views that may answer differently.
	iterating, forwarding uint64
}

// Configure starts and stops the resolver's own work to suit the settings.
func (r *Resolver) Configure(settings Settings) *View {
	r.upkeep.mu.Lock()
	defer r.upkeep.mu.Unlock()
	if settings.Network == nil {
		settings.Network = &r.sockets
	}
	v := &View{Resolver: r, settings: settings, anchors: r.upkeep.currentAnchors(&settings), hints: hintedRoot(settings.Hints)}
	var trust string
	if settings.Validate {
		v.trust = anchors.NewSet(v.anchors, settings.Insecure)
		trust = fmt.Sprintln(v.trust.Identity(), settings.OverrideTime, settings.Sentinel)
		v.forwarding = fingerprint("forward", trust)
	}
	var roots []string
	for _, address := range v.hints.addresses {
		roots = append(roots, address.String())
	}
	slices.Sort(roots)
	v.iterating = fingerprint(fmt.Sprint(roots, settings.Mode), trust)
	r.upkeep.reconcile(v)
	return v
}

func fingerprint(how, trust string) uint64 {
	digest := sha256.Sum256([]byte(how + "\n" + trust))
	return binary.BigEndian.Uint64(digest[:])
}

// Fingerprint covers all that answers depend on, and is the same in any process.
// It is 0 for forwarding that is not validated.
func (v *View) Fingerprint(iterating bool) uint64 {
	if iterating {
		return v.iterating
	}
	return v.forwarding
}

// Anchors returns the trust anchors as they stand.
func (v *View) Anchors() []*anchors.Anchor { return v.anchors }

// now is the time by which signatures are judged.
func (v *View) now() time.Time {
	now := v.host.Clock.Wall()
	if v.settings.OverrideTime != 0 {
		return time.Unix(v.settings.OverrideTime, 0).Add(now.Sub(v.started))
	}
	return now
}

// Forwarder asks other resolvers. Attempt 0 leaves it the choice among them; each
// later one, made after bogus data, asks the next in turn or returns ErrNoOther.
type Forwarder func(ctx context.Context, question wire.Question, attempt int) (*packet.Message, error)

// Request is a question and how to go about it.
type Request struct {
	Question wire.Question
	// Forward is nil to iterate. Upstreams names those that it asks.
	Forward   Forwarder
	Upstreams fmt.Stringer
	// Source keeps what is learnt apart from that of other upstreams and views.
	Source   uint64
	Retuning policy.Retuning
	// NoCache asks anew for the answer, though not for the delegations and keys that lead to it.
	NoCache bool
	// FreshUntil, if set, passes over whatever in the cache expires by then.
	FreshUntil engine.Instant
	// Elsewhere, if set, says that a CNAME's target is another rule's to resolve.
	Elsewhere func(target wire.Name) bool
	// Trace, if set, records the work, which then neither reads nor fills the cache.
	Trace *Trace
	// Plain asks a forwarder as if there were no validator, without CD. It is for traces.
	Plain bool
}

// Resolve returns an answer or a denial, with AD set if it is secure.
func (v *View) Resolve(ctx context.Context, request Request) (*packet.Message, error) {
	t := v.newTask(ctx, request)
	question := request.Question
	checked := v.settings.Validate && !question.CD
	reply, err := t.resolve(question.Name, question.Type, checked)
	if err == nil && reply.Flags&wire.AD != 0 && v.settings.Sentinel {
		err = v.sentinel(question, reply)
	}
	if request.Trace == nil {
		v.account(question, reply, err, checked)
	}
	if err != nil {
		return nil, err
	}
	reply.Question = question
	return reply, nil
}

// Renew fetches anew what the cache holds under a key of the resolver's own.
func (v *View) Renew(ctx context.Context, request Request, key Key) (err error) {
	t := v.newTask(ctx, request)
	switch t.renewing = true; key.Kind {
	case KindDelegation:
		err = t.renewDelegation(key.Name)
	case KindKeys:
		_, err = t.link(key.Name)
	case KindAddress:
		_, err = t.addressesOf(key.Name, key.Type)
	default:
		err = fmt.Errorf("%s is not renewed", key.Kind)
	}
	return err
}

// allows reports whether an address that was learnt from the network may be asked.
func (s *Settings) allows(address netip.Addr, tuning policy.Tuning) bool {
	thisNetwork := address.Is4() && address.As4()[0] == 0
	broadcast := address == netip.AddrFrom4([4]byte{255, 255, 255, 255})
	if address.Is4In6() || address.IsMulticast() || address.IsUnspecified() || thisNetwork || broadcast {
		return false
	}
	return tuning&policy.AskLocal != 0 || !address.IsLoopback() && !address.IsLinkLocalUnicast() && !slices.Contains(s.Own, address)
}
