// Package simnet is a hierarchy of signed zones and their servers, all in memory. A
// resolver that is given it as its network opens no socket. The demo and tests use it.
package simnet

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/anchors"
	"github.com/hearthcache/hearth/protocols/dns/internal/authority"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/internal/resolver"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Zone describes a zone. Its SOA, its servers' records and its delegation are made up.
type Zone struct {
	// Name has its final dot.
	Name    string
	Servers []string
	Records string
	// Signer is nil for an unsigned zone. Build gives it a key and dates if it has none.
	Signer *authority.Signer
	// Delegation, if set, replaces the NS records and glue in the parent. DS replaces its DS.
	// Either may be a comment, for nothing.
	Delegation, DS string
}

// Query is what a server is asked.
type Query struct {
	resolver.Exchange
	Name wire.Name
	Type uint16
	EDNS bool
}

func (q Query) String() string {
	return fmt.Sprintf("%s %s %s", q.Server.Addr(), q.Name, dns.Type(q.Type))
}

// Network implements resolver.Network.
type Network struct {
	// Latency is how long each exchange takes.
	Latency time.Duration
	// Intercept, if set, is given each reply, and returns the bytes to send: see Pack.
	Intercept func(q Query, reply *packet.Message) ([]byte, error)

	mu      sync.RWMutex
	servers map[netip.Addr]authority.Server
}

// Build signs and serves the zones, in place of any before.
func (n *Network) Build(zones []*Zone, now time.Time) error {
	zones = slices.Clone(zones)
	slices.SortStableFunc(zones, func(a, b *Zone) int { return dns.CountLabel(b.Name) - dns.CountLabel(a.Name) })
	servers, delegations := map[netip.Addr]authority.Server{}, map[*Zone]string{}
	for i, z := range zones {
		records, err := z.Sign(delegations[z], now)
		if err != nil {
			return fmt.Errorf("zone %s: %w", z.Name, err)
		}
		zone, err := authority.NewZone(records)
		if err != nil {
			return fmt.Errorf("zone %s: %w", z.Name, err)
		}
		for _, server := range z.Servers {
			address := netip.MustParseAddr(server)
			servers[address] = append(servers[address], zone)
		}
		if at := slices.IndexFunc(zones[i+1:], func(p *Zone) bool { return p.Name != z.Name && dns.IsSubDomain(p.Name, z.Name) }); at >= 0 {
			delegations[zones[i+1+at]] += cmp.Or(z.Delegation, z.serverRecords()) + "\n" + cmp.Or(z.DS, z.Anchor()) + "\n"
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.servers = servers
	return nil
}

func (z *Zone) serverRecords() string {
	var text strings.Builder
	for i, server := range z.Servers {
		name, rtype := fmt.Sprintf("ns%d.%s", i+1, strings.TrimPrefix(z.Name, ".")), "A"
		if strings.Contains(server, ":") {
			rtype = "AAAA"
		}
		fmt.Fprintf(&text, "%s 3600 NS %s\n%[2]s 3600 %s %s\n", z.Name, name, rtype, server)
	}
	return text.String()
}

// Sign returns all the zone's records, with more of them in text.
func (z *Zone) Sign(more string, now time.Time) ([]packet.Record, error) {
	records, err := authority.Parse("$TTL 3600\n@ SOA ns1 hostmaster 1 3600 600 86400 300\n"+z.serverRecords()+z.Records+"\n"+more, z.Name)
	if err != nil || z.Signer == nil {
		return records, err
	}
	if len(z.Signer.Keys) == 0 {
		key, err := authority.NewKey(records[0].Owner, dns.ECDSAP256SHA256)
		if err != nil {
			return nil, err
		}
		z.Signer.Keys = []authority.Key{key}
	}
	if z.Signer.Until.IsZero() {
		z.Signer.From, z.Signer.Until = now.Add(-time.Hour), now.AddDate(1, 0, 0)
	}
	return z.Signer.Sign(records)
}

// Anchor returns the DS of the zone's first key as text, or nothing if it is unsigned.
func (z *Zone) Anchor() string {
	if z.Signer == nil {
		return ""
	}
	return z.Signer.Keys[0].DS()
}

// Configure makes the settings resolve through the network, from its root zone.
func (n *Network) Configure(settings *resolver.Settings, root *Zone) error {
	settings.Network, settings.Hints = n, nil
	for _, server := range root.Servers {
		settings.Hints = append(settings.Hints, netip.AddrPortFrom(netip.MustParseAddr(server), 53))
	}
	anchor, err := anchors.Parse(root.Anchor())
	settings.Anchors = []resolver.AnchorSource{{Anchor: anchor}}
	return err
}

// Exchange implements resolver.Network.
func (n *Network) Exchange(ctx context.Context, e resolver.Exchange) ([]byte, error) {
	query, err := packet.Unpack(e.Query)
	if err != nil {
		return nil, err
	}
	if n.Latency > 0 {
		select {
		case <-time.After(n.Latency):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	q := Query{Exchange: e, Name: query.Question.Name, Type: query.Question.Type, EDNS: query.EDNS}
	n.mu.RLock()
	server, exists := n.servers[e.Server.Addr()]
	n.mu.RUnlock()
	reply := server.Answer(q.Name, q.Type)
	switch {
	case n.Intercept != nil:
		return n.Intercept(q, reply)
	case !exists:
		return nil, errors.New("no server is there")
	}
	return Pack(q, reply)
}

// Pack gives a reply the query's id and letter case.
func Pack(q Query, reply *packet.Message) ([]byte, error) {
	packed, err := reply.Pack()
	if err == nil {
		copy(packed, q.Query[:2])
		copy(packed[wire.HeaderSize:], q.Query[wire.HeaderSize:][:len(reply.Question.Name)])
	}
	return packed, err
}
