package backend

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// slotRange is one row of CLUSTER SLOTS.
type slotRange struct {
	first, last int
	// addresses are the primary's, then the replicas'.
	addresses []string
	// hostnames are those that the servers announce beside them, or empty.
	hostnames []string
}

func (b *Backend) askCluster(source *node) (*layout, error) {
	reply, err := source.learn("CLUSTER", "SLOTS")
	if err != nil {
		return nil, err
	}
	ranges, err := readSlots(reply, source.host())
	if err != nil {
		return nil, fmt.Errorf("CLUSTER SLOTS on %s: %w", source.address, err)
	}
	var shards []shard
	owners := new([slotCount]*node)
	for _, r := range ranges {
		for i, n := range b.nodesAt(r.addresses) {
			n.announce(r.hostnames[i])
		}
		primary := b.node(r.addresses[0])
		if !slices.ContainsFunc(shards, func(s shard) bool { return s.primary == primary }) {
			shards = append(shards, shard{primary, b.nodesAt(r.addresses[1:])})
		}
		for slot := r.first; slot <= r.last; slot++ {
			owners[slot] = primary
		}
	}
	return newLayout(shards, owners), nil
}

// readSlots returns the ranges in order. A node that names no host is on the host that was asked.
func readSlots(reply wire.Value, askedHost string) ([]slotRange, error) {
	var ranges []slotRange
	for _, row := range reply.Items {
		if len(row.Items) < 3 {
			return nil, errors.New("a row names no server")
		}
		first, last := row.Items[0].Int(), row.Items[1].Int()
		if first < 0 || last < first || last >= slotCount {
			return nil, fmt.Errorf("%d-%d is not a range of slots", first, last)
		}
		r := slotRange{first: int(first), last: int(last)}
		for _, server := range row.Items[2:] {
			if len(server.Items) < 2 {
				return nil, errors.New("a server has no address")
			}
			host := cmp.Or(string(server.Items[0].Text), askedHost)
			if host == "?" || isPath(host) {
				return nil, fmt.Errorf("a server's host is given as %q; set its cluster-announce-hostname", host)
			}
			r.addresses = append(r.addresses, net.JoinHostPort(host, strconv.FormatInt(server.Items[1].Int(), 10)))
			r.hostnames = append(r.hostnames, string(server.Items[len(server.Items)-1].Get("hostname").Text))
		}
		ranges = append(ranges, r)
	}
	if len(ranges) == 0 {
		return nil, errors.New("no slot is assigned")
	}
	slices.SortFunc(ranges, func(a, b slotRange) int { return a.first - b.first })
	return ranges, nil
}

func (n *node) host() string {
	if host, _, err := net.SplitHostPort(n.address); err == nil {
		return host
	}
	return "127.0.0.1" // a Unix socket
}

// redirect is a MOVED or ASK reply.
type redirect struct {
	ask        bool
	slot       int
	host, port string
}

func readRedirect(reply []byte) (r redirect, found bool) {
	if r.ask = hasPrefix(reply, "-ASK "); !r.ask && !hasPrefix(reply, "-MOVED ") {
		return r, false
	}
	words := strings.Fields(string(reply))
	if len(words) != 3 {
		return r, false
	}
	// Redis puts no brackets round an IPv6 address.
	colon := strings.LastIndexByte(words[2], ':')
	slot, err := strconv.Atoi(words[1])
	if colon < 0 || err != nil || slot < 0 || slot >= slotCount {
		return r, false
	}
	r.slot, r.host, r.port = slot, words[2][:colon], words[2][colon+1:]
	return r, true
}

// target returns the server that a redirect names, or nil if it is no member of
// the cluster. A script can return any error, and must not steer a client's
// password to a host of its choice.
func (b *Backend) target(r redirect, from *node) *node {
	address := net.JoinHostPort(cmp.Or(r.host, from.host()), r.port)
	b.mu.Lock()
	n := b.nodes[address]
	b.mu.Unlock()
	if n == nil {
		// CLUSTER SLOTS leaves out a new primary until its first slot has arrived.
		reply, err := from.learn("CLUSTER", "NODES")
		hostname, listed := findMember(string(reply.Text), r.host, r.port)
		if err != nil || !listed {
			return nil
		}
		n = b.node(address)
		n.announce(hostname)
	}
	n.lastNamed.Store(time.Now().Unix())
	return n
}

// findMember searches CLUSTER NODES, whose second column is like "ip:port@bus,hostname".
func findMember(nodes, host, port string) (hostname string, listed bool) {
	for line := range strings.Lines(nodes) {
		columns := strings.Fields(line)
		if len(columns) < 2 {
			continue
		}
		names := append(strings.Split(columns[1], ","), "")
		address, _, _ := strings.Cut(names[0], "@")
		ip, samePort := strings.CutSuffix(address, ":"+port)
		if samePort && (host == "" || host == ip || host == names[1]) {
			return names[1], true
		}
	}
	return "", false
}
