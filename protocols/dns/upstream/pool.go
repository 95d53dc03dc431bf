// Package upstream asks other resolvers: it chooses among them by round-trip
// time, fails over, and takes only replies that match their query.
package upstream

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
)

// Settings apply to every exchange.
type Settings struct {
	// Timeout bounds a whole exchange, with its retries.
	Timeout time.Duration
	// UDPSize is the largest reply asked for over UDP.
	UDPSize        int
	NoIPv4, NoIPv6 bool
	// SourceIPv4 and SourceIPv6, if valid, are the addresses to ask from.
	SourceIPv4, SourceIPv6 netip.Addr
}

func (s *Settings) allows(address netip.Addr) bool {
	return address.Is4() && !s.NoIPv4 || address.Is6() && !s.NoIPv6
}

func (s *Settings) sourceFor(address netip.Addr) netip.Addr {
	if address.Is4() {
		return s.SourceIPv4
	}
	return s.SourceIPv6
}

// Group is a set of resolvers that give the same answers. It is only a
// description, and never changes.
type Group struct {
	targets     []Target
	identities  []string
	fingerprint uint64
	// ordered groups ask their first server that is up, and others their fastest.
	ordered bool
	// See Root and AsStub.
	iterates, stub bool
}

// NewGroup returns the group of the targets, which are first tried in that order.
func NewGroup(targets ...Target) *Group {
	g := &Group{}
	var sources []string
	for _, target := range targets {
		if identity := target.identity(); !slices.Contains(g.identities, identity) {
			g.targets, g.identities = append(g.targets, target), append(g.identities, identity)
			sources = append(sources, target.source())
		}
	}
	slices.Sort(sources)
	digest := sha256.Sum256([]byte(strings.Join(sources, "\n")))
	g.fingerprint = binary.BigEndian.Uint64(digest[:])
	return g
}

// InOrder returns a group like g that asks a later server only when the earlier ones fail or are slow.
func (g *Group) InOrder() *Group {
	ordered := *g
	ordered.ordered = true
	return &ordered
}

// Fingerprint is the same for the same resolvers in any order and in any process.
func (g *Group) Fingerprint() uint64 { return g.fingerprint }

// Identity is equal for groups that are alike in every way.
func (g *Group) Identity() string {
	identity := strings.Join(g.identities, "\n")
	if g.ordered {
		identity += "\nin order"
	}
	if g.stub {
		identity += "\nstub"
	}
	return identity
}

// Addresses returns those that the settings allow to be asked.
func (g *Group) Addresses(settings *Settings) (addresses []netip.AddrPort) {
	for _, target := range g.targets {
		if settings.allows(target.Address.Addr()) {
			addresses = append(addresses, target.Address)
		}
	}
	return addresses
}

// IsPrivate reports whether the group has servers, and only ones that the internet cannot reach.
func (g *Group) IsPrivate() bool {
	return len(g.targets) > 0 && !slices.ContainsFunc(g.targets, func(t Target) bool { return !packet.IsPrivate(t.Address.Addr()) })
}

// String lists the addresses.
func (g *Group) String() string {
	if g.iterates {
		return "the root"
	}
	names := make([]string, len(g.targets))
	for i, target := range g.targets {
		names[i] = target.String()
	}
	return strings.Join(names, ", ")
}

// Pool holds the connections to resolvers and what is known of their health,
// which outlive any one config.
type Pool struct {
	log *slog.Logger
	// lifetime ends at Close, which then waits for busy.
	lifetime context.Context // connections and probes outlive requests
	stop     context.CancelFunc
	busy     sync.WaitGroup
	// closing keeps spawn from adding to busy once Close waits.
	closing sync.RWMutex

	mu      sync.RWMutex
	servers map[string]*server // by identity
}

// NewPool returns an empty pool.
func NewPool(log *slog.Logger) *Pool {
	p := &Pool{log: log, servers: map[string]*server{}}
	p.lifetime, p.stop = context.WithCancel(context.Background())
	return p
}

// spawn runs f on a goroutine that Close waits for, unless the pool is closed.
func (p *Pool) spawn(f func()) (started bool) {
	p.closing.RLock()
	defer p.closing.RUnlock()
	if started = p.lifetime.Err() == nil; started {
		p.busy.Go(f)
	}
	return started
}

// members appends the group's servers that the settings allow.
func (p *Pool) members(servers []*server, g *Group, settings *Settings) []*server {
	for i, target := range g.targets {
		if settings.allows(target.Address.Addr()) {
			servers = append(servers, p.server(g.identities[i], target))
		}
	}
	return servers
}

func (p *Pool) server(identity string, target Target) *server {
	p.mu.RLock()
	s := p.servers[identity]
	p.mu.RUnlock()
	if s != nil {
		return s
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.servers[identity] == nil {
		p.servers[identity] = newServer(p, target)
	}
	return p.servers[identity]
}

// Keep forgets the servers that are in none of the groups. Their connections
// finish what is under way and close when idle.
func (p *Pool) Keep(groups []*Group) {
	wanted := map[string]bool{}
	for _, g := range groups {
		for _, identity := range g.identities {
			wanted[identity] = true
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.servers, func(identity string, _ *server) bool { return !wanted[identity] })
}

// Down reports whether every resolver of the group has lately failed to reply.
func (p *Pool) Down(g *Group, settings *Settings) bool {
	now := time.Now()
	return !slices.ContainsFunc(p.members(nil, g, settings), func(s *server) bool { return !s.health.knownDown(now) })
}

// Recoveries grows whenever a resolver of the group replies after having been down.
func (p *Pool) Recoveries(g *Group, settings *Settings) (count uint64) {
	for _, s := range p.members(nil, g, settings) {
		count += s.health.recoveries.Load()
	}
	return count
}

// Report describes each resolver of the groups once, sorted by address.
func (p *Pool) Report(groups []*Group, settings *Settings) (report []engine.Upstream) {
	seen := map[*server]bool{}
	for _, g := range groups {
		for _, s := range p.members(nil, g, settings) {
			if !seen[s] {
				seen[s], report = true, append(report, s.status())
			}
		}
	}
	slices.SortFunc(report, func(a, b engine.Upstream) int { return strings.Compare(a.Address+a.Role, b.Address+b.Role) })
	return report
}

// Close ends every connection. No exchange may be under way or follow.
func (p *Pool) Close() {
	p.closing.Lock()
	p.stop()
	p.closing.Unlock()
	p.busy.Wait()
}
