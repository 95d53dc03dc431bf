// Package sharedcache is the shared_cache module, which makes Redis a second
// tier for a fleet. A node that misses looks there first, and otherwise takes a
// lease so that the others wait for its fetch. Purges travel in one stream that
// every node follows; values are never deleted for a purge, but carry the place
// in that stream at which their fetch began.
package sharedcache

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
)

const moduleName = "shared_cache"

// Spec declares the module.
func Spec() *engine.ModuleSpec {
	return &engine.ModuleSpec{
		Name:    moduleName,
		Help:    "Shares responses and purges with other nodes through Redis.",
		Home:    []string{"dns", "http"},
		Options: options(),
		Check:   check,
		New:     newModule,
	}
}

type module struct {
	engine *engine.Engine
	// purges outlives connections, so that a change of settings forgets no purge.
	purges *purgeLog
	// tier is nil while no server is set.
	tier atomic.Pointer[tier]

	metricNames                                    []string
	hits, misses, waits, writes, rejected, skipped *engine.Counter
	failures, sent, received, flushes              *engine.Counter

	mu     sync.Mutex
	claims map[*engine.Fill]*claim
}

func newModule(e *engine.Engine) engine.Module {
	m := &module{engine: e, purges: newPurgeLog(e.Clock().Now()), claims: map[*engine.Fill]*claim{}}
	metric := func(name, help string) engine.Metric {
		m.metricNames = append(m.metricNames, moduleName+"."+name)
		return engine.Metric{Name: moduleName + "." + name, Help: help}
	}
	counter := func(name, help string) *engine.Counter { return e.Metrics().Counter(metric(name, help)) }
	m.hits = counter("hits", "Fetches answered by the shared tier.")
	m.misses = counter("misses", "Fetches that the shared tier had no answer for.")
	m.waits = counter("waits", "Fetches that waited for another node's.")
	m.writes = counter("writes", "Responses written to the shared tier.")
	m.rejected = counter("rejected", "Values that were damaged or of an unknown version.")
	m.skipped = counter("skipped", "Lookups and writes left out because the shared tier was down or busy.")
	m.failures = counter("failures", "Requests to Redis that failed.")
	m.sent = counter("purges_sent", "Purges announced to the fleet.")
	m.received = counter("purges_received", "Purges of other nodes carried out here.")
	m.flushes = counter("flushes", "Times that this node emptied its cache because it had missed too many purges.")
	e.Metrics().Func(metric("purges_pending", "Purges not yet announced to the fleet."), engine.GaugeMetric,
		func() float64 { return float64(m.purges.pendingCount()) })
	e.Metrics().Func(metric("up", "Whether the shared tier is in use."), engine.GaugeMetric,
		func() float64 { return engine.Bool(m.tier.Load().usable()).Number() })
	return m
}

func (m *module) Configure(settings engine.Settings) {
	m.tier.Swap(nil).close()
	client, err := newClient(settings)
	switch {
	case err != nil:
		m.engine.Log().Error("shared_cache does nothing", "cause", err)
	case client == nil:
		m.engine.Log().Warn("shared_cache does nothing until it has an address or a cluster")
	default:
		t := startTier(m, client, settings)
		m.tier.Store(t)
		t.announce(false) // a purge made meanwhile had no tier to wake
	}
}

func (m *module) Hooks(cache *engine.Cache) engine.Hooks {
	if m.tier.Load() == nil {
		return engine.Hooks{}
	}
	return engine.Hooks{
		Borrow:  m.borrow,
		Settled: m.settled,
		Purge:   func(purge engine.Purge) error { return m.purged(cache, purge) },
	}
}

func (m *module) Close() {
	m.tier.Swap(nil).close()
	m.engine.Metrics().Remove(m.metricNames...)
}

func (m *module) borrow(ctx context.Context, req *engine.Request, fill *engine.Fill) (engine.Draft, bool) {
	t := m.tier.Load()
	if !t.usable() {
		m.skipped.Add(1)
		return engine.Draft{}, false
	}
	c := &claim{tier: t, protocol: req.Cache().Name(), key: fill.Key()}
	if draft, found := c.obtain(ctx, req, fill); found {
		m.hits.Add(1)
		t.enqueue(c) // it may hold a lease
		return draft, true
	}
	m.misses.Add(1)
	c.fetched, c.stamp = true, m.purges.latest()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.claims[fill] = c
	return engine.Draft{}, false
}

func (m *module) settled(fill *engine.Fill) {
	m.mu.Lock()
	c := m.claims[fill]
	delete(m.claims, fill)
	m.mu.Unlock()
	if c == nil {
		return
	}
	if entry, _ := fill.Result(); fill.Stored() && entry.Size() <= c.tier.maxValue && !entry.Local() {
		c.entry = entry
	}
	c.tier.enqueue(c)
}

// purged announces a purge that this node has made. While Redis is away it waits in the purge log.
func (m *module) purged(cache *engine.Cache, purge engine.Purge) error {
	if purge.Cause == engine.ByPeer {
		return nil
	}
	m.purges.queue(m.prepare(notice{protocol: cache.Name(), purge: purge}))
	// The old response may have been borrowed between the purge and the line above.
	_, err := cache.Invalidate(purge)
	if t := m.tier.Load(); t != nil {
		if purge.Cause == engine.ByWrite && t.secrets.own == nil {
			t.warnPlain.Do(func() {
				m.engine.Log().Warn("shared_cache: the URLs of POSTs and other writes reach Redis in plain text; give every node the option secret to encrypt them")
			})
		}
		t.announce(purge.Cause == engine.ByOperator)
	}
	return err
}

// prepare gives a pattern or digests their matcher. A purge that cannot be read here takes everything.
func (m *module) prepare(n notice) *notice {
	switch cache := m.engine.Cache(n.protocol); {
	case n.purge.Kind == engine.PurgeDigests:
		n.match = engine.DigestMatcher(n.purge.Text)
	case n.purge.Kind == engine.PurgePattern && cache != nil && cache.Origin() != nil:
		if match, err := cache.Origin().Matcher(n.purge.Text); err == nil {
			n.match = func(key []byte, _ []string) bool { return match(key) }
		}
	}
	if n.purge.Kind >= engine.PurgePattern && n.match == nil {
		n.purge = engine.Purge{Kind: engine.PurgeAll}
	}
	return &n
}

// SaveState keeps the node's place in the stream, so that after a restart it
// hears of the purges made meanwhile, and the purges that it has yet to announce.
func (m *module) SaveState() []byte {
	heard, pending := m.purges.state()
	return encodeState(heard, anonymous(pending))
}

// anonymous keeps clients' URLs out of the snapshot. Every node scans its cache for
// a purge of digests, so those that are alike are joined.
func anonymous(pending []*notice) (saved []*notice) {
	for _, original := range pending {
		n := *original
		n.purge = n.purge.Anonymous()
		alike := slices.IndexFunc(saved, func(other *notice) bool {
			return n.purge.Kind == engine.PurgeDigests && other.purge.Kind == engine.PurgeDigests &&
				other.protocol == n.protocol && other.purge.Soft == n.purge.Soft
		})
		if alike < 0 {
			saved = append(saved, &n)
			continue
		}
		// Some nodes may have heard a part of it, but none the whole.
		saved[alike].purge.Text, saved[alike].first = saved[alike].purge.Text+n.purge.Text, position{}
	}
	return saved
}

// RestoreState waits a moment for those purges, since the saved entries are about to be served.
func (m *module) RestoreState(state []byte) error {
	heard, pending, err := decodeState(state)
	if err != nil {
		return err
	}
	for _, n := range pending {
		m.purges.queue(m.prepare(n))
	}
	if t := m.tier.Load(); t != nil {
		t.rewind(heard)
	}
	return nil
}
