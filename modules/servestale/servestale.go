// Package servestale is the serve_stale module, which answers from expired
// entries while their origin fails (RFC 8767).
package servestale

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// An entry's refreshes are a pause apart that doubles with each failure.
	firstPause, longestPause = time.Second, 30 * time.Second
	// outageMemory is how long after its pause a failure still spares clients the wait.
	outageMemory = 30 * time.Second
	outageSlots  = 1 << 14
)

// Spec declares the module.
func Spec() *engine.ModuleSpec {
	return &engine.ModuleSpec{
		Name: "serve_stale",
		Help: "Answers from expired entries while their origin fails.",
		Home: []string{"dns"},
		Options: engine.Options{
			{Name: "timeout", Type: engine.DurationOption, Max: 60000, Default: engine.Number(1800), Help: "How long a client waits for the origin before it gets the expired entry."},
			{
				Name: "max_stale", Type: engine.DurationOption, Unit: time.Second, Min: 1, Max: 30 * 86400, Default: engine.Text("1d"),
				Help: "How long after its expiry an entry may be served.",
			},
		},
		Check: func(settings engine.Settings) error {
			if slices.Contains(settings.Texts("protocols"), "resp") {
				return errors.New("protocols cannot include 'resp': a Redis reply is never served past query_cache's expire")
			}
			return nil
		},
		New: func(e *engine.Engine) engine.Module { return &module{clock: e.Clock(), outages: map[uint64]outage{}} },
	}
}

// watchful is a Detail that knows the health of its origin.
type watchful interface{ OriginDown() bool }

type module struct {
	clock             engine.Clock
	timeout, maxStale atomic.Int64 // durations

	mu sync.Mutex
	// outages are by slot: entries that share one push each other out, and a client waits again.
	outages map[uint64]outage
}

// outage says that one entry could not be renewed. It ends with that entry.
type outage struct {
	hash    uint64
	born    engine.Instant
	retryAt engine.Instant
	pause   time.Duration
}

func (m *module) Configure(settings engine.Settings) {
	m.timeout.Store(int64(settings.Duration("timeout")))
	m.maxStale.Store(int64(settings.Duration("max_stale")))
}

func (m *module) Hooks(*engine.Cache) engine.Hooks {
	return engine.Hooks{Store: m.store, Miss: m.miss, Failure: m.failure, Finish: m.finish}
}

func (*module) Close() {}

func (m *module) store(_ *engine.Request, draft *engine.Draft) {
	if draft.Lifetime > 0 && !draft.Unstated && !draft.NeverStale {
		draft.Stale = max(draft.Stale, time.Duration(m.maxStale.Load()))
	}
}

func (m *module) miss(req *engine.Request) {
	entry, now := req.Found(), req.Now()
	// An entry that is fresh and still missed was turned down by the client.
	if entry == nil || req.Job != nil || entry.NeverStale() || now < entry.Expires() || now.Sub(entry.Expires()) > time.Duration(m.maxStale.Load()) {
		return
	}
	known, failing := m.recall(entry, now)
	origin, knowsHealth := req.Detail.(watchful)
	switch {
	case failing && now < known.retryAt:
		req.UseStale()
	case !failing && (!knowsHealth || !origin.OriginDown()):
		req.AllowStale(time.Duration(m.timeout.Load()))
	case entry.Repeatable():
		req.Cache().Refresh(entry, nil)
		req.UseStale()
	default: // only this request can renew it, but need not wait for that
		req.AllowStale(0)
	}
}

func (m *module) failure(req *engine.Request, _ error) {
	if entry := req.Found(); entry != nil {
		m.note(entry, true)
	}
}

// finish hears of a client that gave up waiting, long before the fetch has failed.
func (m *module) finish(req *engine.Request) {
	if _, waited := req.StaleAfter(); waited && req.Outcome == engine.OutcomeStale && req.Found() != nil {
		m.note(req.Found(), false)
	}
}

func (o outage) covers(entry *engine.Entry, now engine.Instant) bool {
	return o.hash == entry.Hash() && o.born == entry.Born() && now.Sub(o.retryAt) < outageMemory
}

func (m *module) recall(entry *engine.Entry, now engine.Instant) (outage, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.outages[entry.Hash()%outageSlots]
	return known, known.covers(entry, now)
}

func (m *module) note(entry *engine.Entry, failed bool) {
	now, slot := m.clock.Now(), entry.Hash()%outageSlots
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.outages[slot]
	if !known.covers(entry, now) {
		known = outage{hash: entry.Hash(), born: entry.Born(), retryAt: now}
	}
	if failed {
		known.pause = min(max(2*known.pause, firstPause), longestPause)
		known.retryAt = now.Add(known.pause)
	}
	m.outages[slot] = known
}
