// Package rediscluster starts a real Redis Cluster on loopback, and reshapes it.
package rediscluster

import (
	"context"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

const slotCount = 16384

// Options describe a cluster. The zero value is three primaries.
type Options struct {
	// Replicas gives each primary one replica.
	Replicas bool
	// Password is the default user's.
	Password string
	// Args go to every server, after the cluster's own.
	Args []string
}

// Node is one server.
type Node struct {
	*harness.Redis
	ID string
	// Client talks to this server alone, over its Unix socket.
	Client *redis.Client
}

func (n *Node) slots() []redis.ClusterSlot {
	return n.Client.ClusterSlots(context.Background()).Val() //nolint:staticcheck // tests must wait for what the proxy reads
}

// Cluster is a running cluster. Its methods belong to the test's goroutine.
type Cluster struct {
	// Primaries start with the slots 0-5460, 5461-10921 and 10922-16383: keys "b",
	// "c" and "a" are one on each. Replicas[i], if any, follows Primaries[i].
	Primaries, Replicas []*Node

	t        testing.TB
	password string
	args     []string
}

// Start returns once every node serves. That takes Redis over two seconds.
func Start(t testing.TB, options Options) *Cluster {
	t.Helper()
	const primaries = 3
	c := &Cluster{t: t, password: options.Password, args: options.Args}
	for i := range primaries {
		node := c.startNode()
		c.Do(node, "cluster", "addslotsrange", i*slotCount/primaries, (i+1)*slotCount/primaries-1)
		c.Do(node, "cluster", "set-config-epoch", i+1)
		c.Primaries = append(c.Primaries, node)
		if options.Replicas {
			replica := c.startNode()
			c.Do(replica, "cluster", "set-config-epoch", primaries+i+1)
			c.Replicas = append(c.Replicas, replica)
		}
	}
	nodes := c.Nodes()
	for i, node := range nodes {
		for _, other := range nodes[:i] {
			c.Do(node, "cluster", "meet", "127.0.0.1", other.Port)
		}
	}
	for i, replica := range c.Replicas {
		harness.Eventually(t, "a replica learns of its primary", func() bool {
			return replica.Client.ClusterReplicate(context.Background(), c.Primaries[i].ID).Err() == nil
		})
	}
	for i, replica := range c.Replicas {
		// CLUSTER SLOTS leaves out a replica until its offset is above zero.
		harness.Eventually(t, "a replica is in sync", func() bool {
			return strings.Contains(replica.Client.Info(context.Background(), "replication").Val(), "master_link_status:up")
		})
		c.Do(c.Primaries[i], "flushall")
	}
	c.Settle()
	return c
}

func (c *Cluster) startNode() *Node {
	c.t.Helper()
	// The node timeout is long enough for a loaded machine. Failover does not wait for it.
	args := []string{"--cluster-enabled", "yes", "--cluster-node-timeout", "5000", "--repl-diskless-sync-delay", "0", "--cluster-allow-replica-migration", "no"}
	if c.password != "" {
		args = append(args, "--requirepass", c.password, "--masterauth", c.password)
	}
	node := &Node{Redis: harness.StartRedis(c.t, append(args, c.args...)...)}
	if c.password != "" {
		node.Auth = []string{"--no-auth-warning", "-a", c.password}
	}
	node.Client = redis.NewClient(&redis.Options{
		Network: "unix", Addr: filepath.Join(node.Dir, "redis.sock"), Password: c.password, Protocol: 2, ReadTimeout: harness.Patience,
	})
	c.t.Cleanup(func() { _ = node.Client.Close() })
	node.ID, _ = c.Do(node, "cluster", "myid").Text()
	return node
}

// AddPrimary adds a node that has no slot yet.
func (c *Cluster) AddPrimary() *Node {
	c.t.Helper()
	node := c.startNode()
	for _, other := range c.Nodes() {
		c.Do(node, "cluster", "meet", "127.0.0.1", other.Port)
	}
	harness.Eventually(c.t, "a new node joins", func() bool {
		known := node.Client.ClusterNodes(context.Background()).Val()
		return strings.Contains(node.Client.ClusterInfo(context.Background()).Val(), "cluster_state:ok") &&
			!slices.ContainsFunc(c.Nodes(), func(other *Node) bool {
				return !strings.Contains(known, other.ID) || !strings.Contains(other.Client.ClusterNodes(context.Background()).Val(), node.ID)
			})
	})
	c.Primaries = append(c.Primaries, node)
	return node
}

// Do runs a command on one node, and fails the test on an error reply.
func (c *Cluster) Do(node *Node, args ...any) *redis.Cmd {
	c.t.Helper()
	cmd := node.Client.Do(context.Background(), args...)
	if err := cmd.Err(); err != nil {
		c.t.Fatalf("%v on %s: %v", args, node.Addr, err)
	}
	return cmd
}

// Nodes lists the primaries, then the replicas, that are running.
func (c *Cluster) Nodes() []*Node {
	return slices.DeleteFunc(slices.Concat(c.Primaries, c.Replicas), func(n *Node) bool { return n.Exited() })
}

// Addrs lists the primaries' addresses.
func (c *Cluster) Addrs() []string {
	var addrs []string
	for _, node := range c.Primaries {
		addrs = append(addrs, node.Addr)
	}
	return addrs
}

// Lua is Addrs as a Lua table.
func (c *Cluster) Lua() string { return "{ '" + strings.Join(c.Addrs(), "', '") + "' }" }

// Calls is how often the running nodes together have run a command.
func (c *Cluster) Calls(command string) (calls int) {
	c.t.Helper()
	for _, node := range c.Nodes() {
		calls += node.Calls(command)
	}
	return calls
}

// Slot is the slot of a key.
func (c *Cluster) Slot(key string) int {
	c.t.Helper()
	slot, _ := c.Do(c.Nodes()[0], "cluster", "keyslot", key).Int()
	return slot
}

// Owner is the primary that serves a slot.
func (c *Cluster) Owner(slot int) *Node {
	c.t.Helper()
	for _, node := range c.Nodes() {
		for _, slots := range node.slots() {
			if slots.Start <= slot && slot <= slots.End && slots.Nodes[0].ID == node.ID {
				return node
			}
		}
	}
	c.t.Fatalf("no node serves slot %d", slot)
	return nil
}

// Settle waits until every running node serves, and knows the role of every other.
func (c *Cluster) Settle() {
	c.t.Helper()
	harness.Eventually(c.t, "the cluster settles", func() bool {
		for _, node := range c.Nodes() {
			if !strings.Contains(node.Client.ClusterInfo(context.Background()).Val(), "cluster_state:ok") {
				return false
			}
			places := map[string]int{}
			for _, slots := range node.slots() {
				for place, member := range slots.Nodes {
					places[member.ID] = place + 1
				}
			}
			for _, other := range c.Nodes() {
				if place := places[other.ID]; place == 0 || (place == 1) != slices.Contains(c.Primaries, other) {
					return false
				}
			}
		}
		return true
	})
}

// BeginMove marks a slot as migrating to another primary.
func (c *Cluster) BeginMove(slot int, from, to *Node) {
	c.t.Helper()
	c.Do(to, "cluster", "setslot", slot, "importing", from.ID)
	c.Do(from, "cluster", "setslot", slot, "migrating", to.ID)
}

// MoveKeys migrates keys of a slot that is being moved.
func (c *Cluster) MoveKeys(from, to *Node, keys ...string) {
	c.t.Helper()
	args := []any{"migrate", "127.0.0.1", strconv.Itoa(to.Port), "", 0, harness.Patience.Milliseconds()}
	if c.password != "" {
		args = append(args, "auth", c.password)
	}
	args = append(args, "keys")
	for _, key := range keys {
		args = append(args, key)
	}
	c.Do(from, args...)
}

// FinishMove migrates the slot's remaining keys, and hands it over.
func (c *Cluster) FinishMove(slot int, from, to *Node) {
	c.t.Helper()
	for {
		keys, _ := c.Do(from, "cluster", "getkeysinslot", slot, 10).StringSlice()
		if len(keys) == 0 {
			break
		}
		c.MoveKeys(from, to, keys...)
	}
	for _, node := range append([]*Node{to, from}, c.Primaries...) {
		c.Do(node, "cluster", "setslot", slot, "node", to.ID)
	}
}

// MoveSlot reshards one slot, as redis-cli does.
func (c *Cluster) MoveSlot(slot int, to *Node) {
	c.t.Helper()
	if from := c.Owner(slot); from != to {
		c.BeginMove(slot, from, to)
		c.FinishMove(slot, from, to)
	}
}

// Failover makes Replicas[shard] the primary, and swaps the two in the lists. A
// primary that is running hands over with no write lost; one that was stopped is replaced.
func (c *Cluster) Failover(shard int) {
	c.t.Helper()
	old, heir := c.Primaries[shard], c.Replicas[shard]
	if old.Exited() {
		c.Do(heir, "cluster", "failover", "takeover")
	} else {
		c.Do(heir, "cluster", "failover")
	}
	c.Primaries[shard], c.Replicas[shard] = heir, old
	c.Settle()
}
