package engine

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// DefaultSize is the size of all caches together until Resize says otherwise.
const DefaultSize = 100 << 20

// sweepInterval is how long an entry may outstay its stale period in memory.
const sweepInterval = time.Second

// Config describes an engine.
type Config struct {
	// Protocols names the caches.
	Protocols []string
	// Clock defaults to the system's, and Log to silence.
	Clock Clock
	Log   *slog.Logger
}

// Eviction is a way to choose what leaves a full cache.
type Eviction uint8

// The eviction policies.
const (
	S3FIFO Eviction = iota
	LRU
)

// Limits bound one cache.
type Limits struct {
	// Bytes counts each entry's overhead too.
	Bytes int64
	// Entries is unlimited if 0.
	Entries  int
	Eviction Eviction
}

// Sizing divides memory between the caches.
type Sizing struct {
	// Limits.Bytes is for all caches together; the other limits apply to each.
	Limits
	// Shares are weights by protocol; one that is absent gets nothing. If there
	// are none, all get the same.
	Shares map[string]float64
	// Evictions overrides Limits.Eviction by protocol.
	Evictions map[string]Eviction
}

// Engine holds one cache for each protocol, and the modules that act on them.
type Engine struct {
	clock     Clock
	log       *slog.Logger
	metrics   *Metrics
	protocols []string
	caches    []*Cache
	lineup    atomic.Pointer[Lineup]
	readers   atomic.Int64 // hands out request stripes

	mu     sync.Mutex
	sizing Sizing

	// background ends at Close, which then waits for busy.
	background context.Context // the lifetime of the engine
	stop       context.CancelFunc
	busy       sync.WaitGroup
	closing    sync.Mutex // orders busy.Add before busy.Wait; guards sweeper
	sweeper    Timer
}

// New starts an engine with no modules.
func New(config Config) *Engine {
	e := &Engine{
		clock: config.Clock, log: config.Log, protocols: config.Protocols,
		metrics: &Metrics{series: map[string]*series{}},
	}
	if e.clock == nil {
		e.clock = SystemClock()
	}
	if e.log == nil {
		e.log = slog.New(slog.DiscardHandler)
	}
	e.background, e.stop = context.WithCancel(context.Background())
	e.lineup.Store(e.NewLineup())
	for _, name := range config.Protocols {
		e.caches = append(e.caches, newCache(e, name))
	}
	e.Resize(Sizing{Limits: Limits{Bytes: DefaultSize}})
	e.scheduleSweep()
	return e
}

// Clock returns the engine's clock.
func (e *Engine) Clock() Clock { return e.clock }

// Log returns the engine's logger.
func (e *Engine) Log() *slog.Logger { return e.log }

// Metrics returns the engine's registry.
func (e *Engine) Metrics() *Metrics { return e.metrics }

// Caches returns every cache, in the order of Config.Protocols.
func (e *Engine) Caches() []*Cache { return e.caches }

// Cache returns the protocol's cache, or nil.
func (e *Engine) Cache(protocol string) *Cache {
	for _, c := range e.caches {
		if c.name == protocol {
			return c
		}
	}
	return nil
}

// Resize sets the caches' limits, and evicts what no longer fits.
func (e *Engine) Resize(sizing Sizing) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.sizing = sizing
	e.applySizing()
}

func (e *Engine) applySizing() {
	var total float64
	for _, weight := range e.sizing.Shares {
		total += weight
	}
	for _, c := range e.caches {
		limits, share := e.sizing.Limits, 1/float64(len(e.caches))
		if total > 0 {
			share = e.sizing.Shares[c.name] / total
		}
		limits.Bytes = int64(float64(limits.Bytes) * share)
		if eviction, own := e.sizing.Evictions[c.name]; own {
			limits.Eviction = eviction
		}
		for _, h := range c.chain.Load().limits {
			h.call(&limits)
		}
		c.departed(c.store.setLimits(limits))
	}
}

func (e *Engine) scheduleSweep() {
	e.closing.Lock()
	defer e.closing.Unlock()
	if e.background.Err() != nil {
		return
	}
	e.sweeper = e.clock.AfterFunc(sweepInterval, func() {
		e.clock.Wall() // lets the system clock notice that the machine slept
		for _, c := range e.caches {
			c.sweep()
		}
		e.scheduleSweep()
	})
}

// spawn runs work in the background, by way of the clock so that a virtual one
// keeps it in order. Close waits for work that has begun and drops the rest.
func (e *Engine) spawn(work func()) {
	e.clock.AfterFunc(0, func() {
		e.closing.Lock()
		open := e.background.Err() == nil
		if open {
			e.busy.Add(1)
		}
		e.closing.Unlock()
		if open {
			defer e.busy.Done()
			work()
		}
	})
}

// Close ends background work and closes the modules. Entries stay readable.
func (e *Engine) Close() {
	e.closing.Lock()
	e.stop()
	e.sweeper.Stop()
	e.closing.Unlock()
	e.busy.Wait()
	_ = e.EditModules(func(l *Lineup) error { // this edit cannot fail
		l.slots = nil
		return nil
	})
}
