package backend

import (
	"context"
	"slices"
	"time"
)

// shard is a primary and its replicas.
type shard struct {
	primary  *node
	replicas []*node
}

// layout is which server holds what, at one moment. It never changes.
type layout struct {
	// shards are in the order of their lowest slots.
	shards []shard
	// owners has the primary of each slot. It is nil outside a cluster.
	owners *[slotCount]*node
	// epoch is shared by successive layouts, and ends when the primaries change.
	epoch    context.Context
	endEpoch context.CancelFunc
}

func newLayout(shards []shard, owners *[slotCount]*node) *layout {
	l := &layout{shards: shards, owners: owners}
	l.epoch, l.endEpoch = context.WithCancel(context.Background())
	return l
}

// home is the primary that takes commands without keys. It is the same for
// every client, so that publishers meet subscribers there and get true counts.
func (l *layout) home() *node {
	for _, shard := range l.shards {
		if shard.primary.healthy() {
			return shard.primary
		}
	}
	return l.shards[0].primary
}

// owner falls back on home, which then says in its own words that nobody serves the slot.
func (l *layout) owner(slot int) *node {
	if l.owners == nil || slot == noSlot || l.owners[slot] == nil {
		return l.home()
	}
	return l.owners[slot]
}

// reader picks by rotation among a primary and those of its replicas that are fit to read from.
func (l *layout) reader(primary *node, rotation uint32) *node {
	fit := append(make([]*node, 0, 8), primary)
	for _, shard := range l.shards {
		if shard.primary != primary {
			continue
		}
		for _, replica := range shard.replicas {
			if replica.inSync.Load() && replica.healthy() {
				fit = append(fit, replica)
			}
		}
	}
	return fit[rotation%uint32(len(fit))]
}

func (l *layout) primaries() []*node {
	var nodes []*node
	for _, shard := range l.shards {
		nodes = append(nodes, shard.primary)
	}
	return nodes
}

func (l *layout) members() []*node {
	nodes := l.primaries()
	for _, shard := range l.shards {
		nodes = append(nodes, shard.replicas...)
	}
	return nodes
}

func (l *layout) primaryAddresses() []string {
	if l == nil {
		return nil
	}
	var addresses []string
	for _, shard := range l.shards {
		addresses = append(addresses, shard.primary.address)
	}
	slices.Sort(addresses)
	return addresses
}

// publish puts a new layout in force. Only the search calls it.
func (b *Backend) publish(next *layout) {
	old := b.layout.Load()
	primariesChanged := !slices.Equal(old.primaryAddresses(), next.primaryAddresses())
	ownerChanged := old != nil && (primariesChanged || old.owners != nil && *old.owners != *next.owners)
	if !primariesChanged {
		next.epoch, next.endEpoch = old.epoch, old.endEpoch
	}
	if ownerChanged {
		notify(b.events.OwnerChanged)
	}
	b.layout.Store(next)
	if primariesChanged && old != nil {
		old.endEpoch()
		for _, n := range old.primaries() {
			if !slices.Contains(next.primaries(), n) {
				n.retire(time.Now(), retireGrace, ErrRetired)
			}
		}
	}
	if ownerChanged {
		// A fill may have left for the old owner since the first call.
		notify(b.events.OwnerChanged)
	}
	if primariesChanged {
		b.log.Info("found the Redis primaries", "addresses", next.primaryAddresses())
		notify(b.events.PrimariesChanged)
	}
}

func notify(event func()) {
	if event != nil {
		event()
	}
}
