package backend

import (
	"errors"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/command"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	// refreshPause keeps a storm of redirects or failures from becoming a storm of searches.
	refreshPause = 50 * time.Millisecond
	forgetAfter  = time.Minute
)

// discover keeps the layout and the servers' health up to date.
func (b *Backend) discover() {
	ticker := time.NewTicker(b.config.CheckInterval)
	defer ticker.Stop()
	hasTable := !b.routes()
	for first := true; ; first = false {
		next, err := b.search()
		if err == nil {
			hasTable = hasTable || b.loadTable(next.home())
			b.publish(next)
		}
		b.noteSearch(err)
		if first {
			close(b.discovered)
		}
		b.maintain()
		if !sleep(b.ctx, refreshPause) {
			return
		}
		select {
		case <-ticker.C:
		case <-b.refresh:
		case <-b.ctx.Done():
			return
		}
	}
}

// refreshFrom asks for a search, starting with a server that is known to have news, or with any if nil.
func (b *Backend) refreshFrom(source *node) {
	// A Sentinel picked at random may not have heard of a failover, and nothing would correct it.
	if source != nil || b.isCluster() {
		b.source.Store(source)
	}
	b.refresh.raise()
}

func (b *Backend) search() (*layout, error) {
	switch current := b.layout.Load(); {
	case len(b.config.Sentinel) > 0:
		return b.askAny(b.nodesAt(b.config.Sentinel), b.askSentinel)
	case b.isCluster() && current != nil:
		return b.askAny(append(current.members(), b.nodesAt(b.config.Cluster)...), b.askCluster)
	case b.isCluster():
		return b.askAny(b.nodesAt(b.config.Cluster), b.askCluster)
	case b.config.FindReplicas:
		primary := current.shards[0].primary
		role, err := primary.learn("ROLE")
		return newLayout([]shard{{primary, b.replicasIn(role)}}, nil), err
	default:
		return newLayout(current.shards, nil), nil
	}
}

// askAny returns the first answer. It keeps to one source while that works,
// since two servers may disagree for a while and the layout would flap.
func (b *Backend) askAny(sources []*node, ask func(*node) (*layout, error)) (*layout, error) {
	rand.Shuffle(len(sources), func(i, j int) { sources[i], sources[j] = sources[j], sources[i] })
	preferred := b.source.Load()
	if preferred != nil && preferred.ctx.Err() == nil {
		sources = slices.Insert(sources, 0, preferred)
	}
	asked := map[*node]bool{}
	var failure error
	for _, healthy := range []bool{true, false} {
		for _, source := range sources {
			if asked[source] || healthy && !source.healthy() {
				continue
			}
			asked[source] = true
			found, err := ask(source)
			if err == nil {
				b.source.CompareAndSwap(preferred, source)
				return found, nil
			}
			// What a server said tells more than that another could not be reached.
			if _, unreachable := errors.AsType[net.Error](err); failure == nil || !unreachable {
				failure = err
			}
		}
	}
	return nil, failure
}

func (b *Backend) noteSearch(err error) {
	b.mu.Lock()
	isNews := err != nil && b.failure == nil && b.ctx.Err() == nil
	b.failure = err
	b.mu.Unlock()
	if isNews {
		b.log.Warn("cannot learn which Redis servers to use", "error", err)
	}
}

// loadTable reports whether the server answered. One that refuses leaves the built-in table in place.
func (b *Backend) loadTable(from *node) bool {
	reply, err := from.ask("COMMAND")
	if err != nil {
		return false
	}
	if table, err := command.FromReply(reply); err == nil {
		b.table.Store(table)
	}
	return true
}

// replicasIn reads a primary's reply to ROLE.
func (b *Backend) replicasIn(role wire.Value) []*node {
	const listAt = 2
	if len(role.Items) <= listAt {
		return nil
	}
	var replicas []*node
	for _, replica := range role.Items[listAt].Items {
		if len(replica.Items) >= 2 {
			replicas = append(replicas, b.node(net.JoinHostPort(string(replica.Items[0].Text), string(replica.Items[1].Text))))
		}
	}
	return replicas
}

// maintain checks the members, closes idle connections and forgets servers that have left.
func (b *Backend) maintain() {
	now := time.Now()
	named := b.nodesAt(slices.Concat(b.config.Cluster, b.config.Sentinel))
	if current := b.layout.Load(); current != nil {
		named = append(named, current.members()...)
		for _, shard := range current.shards {
			shard.primary.startCheck(false)
			for _, replica := range shard.replicas {
				replica.startCheck(true)
			}
		}
	}
	for _, n := range named {
		n.lastNamed.Store(now.Unix())
	}
	b.mu.Lock()
	known := slices.Collect(maps.Values(b.nodes))
	for address, n := range b.nodes {
		if now.Sub(time.Unix(n.lastNamed.Load(), 0)) > forgetAfter+b.config.CheckInterval {
			delete(b.nodes, address)
			n.forget()
		}
	}
	b.mu.Unlock()
	for _, n := range known {
		n.pool.closeIdle(now.Add(-maxIdleTime))
	}
}
