// Package resp is the Redis front end: a proxy that gives each client what acts
// as its own connection to Redis, and answers from the cache the reads that a
// module has admitted.
//
// A command takes this path through the files:
//
//	listener.go  accepts the client
//	session.go   reads its commands
//	dispatch.go  looks each one up, and answers it if it is a hit
//	forward.go   sends any other to Redis, on the session's link (link.go, connect.go)
//	replies.go   matches what Redis says to the calls under way (queue.go)
//	outcome.go   acts on a reply that changes the session or the cache
//	fetch.go     offers the reply to the cache
//
// call.go is one command on that path, and hooks.go is how modules see it.
package resp

import (
	"cmp"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/stream"
	"github.com/hearthcache/hearth/protocols/resp/internal/clientlist"
	"github.com/hearthcache/hearth/protocols/resp/internal/command"
	"github.com/hearthcache/hearth/protocols/resp/internal/commandstats"
	"github.com/hearthcache/hearth/protocols/resp/internal/eventloop"
	"github.com/hearthcache/hearth/protocols/resp/internal/querycmd"
	"github.com/hearthcache/hearth/protocols/resp/internal/writeguard"
)

// Server is the front end.
type Server struct {
	engine *engine.Engine
	cache  *engine.Cache
	clock  engine.Clock
	log    *slog.Logger

	buffers stream.Pool
	loops   *eventloop.Group
	calls   sync.Pool
	builtin func() *command.Table
	writes  *writeguard.Guard

	queryCommands querycmd.Commands

	clientList    clientlist.List
	stats         commandstats.Registry
	warnOfScripts sync.Once

	limits        atomic.Pointer[Limits]
	slowThreshold atomic.Int64
	// moduleCommands are the commands of Redis modules that may be cached.
	moduleCommands atomic.Pointer[[]string]
	// upstream is nil if there is none.
	upstream     atomic.Pointer[upstream]
	invalidation atomic.Pointer[invalidation]

	clients, links, sharedConns            atomic.Int64
	protocolErrors, refusedClients, losses *engine.Counter
	notices                                *engine.Counter

	mu     sync.Mutex // held to change the upstream or its tracker
	config Config
	// retiring are earlier upstreams that still have links.
	retiring map[*upstream]struct{}
	workers  sync.WaitGroup
}

// invalidation is how entries end before their time.
type invalidation struct {
	// onWrites is set if writes through the proxy and keys' own TTLs end entries,
	// and tracking if direct writes to keys with the prefixes do too.
	onWrites, tracking bool
	prefixes           []string
}

// NewServer returns a server with no listeners and no upstream.
func NewServer(e *engine.Engine) *Server {
	s := &Server{
		engine: e, cache: e.Cache("resp"), clock: e.Clock(), log: e.Log(),
		builtin: sync.OnceValue(command.Builtin), retiring: map[*upstream]struct{}{},
	}
	s.writes = writeguard.New(s.cache)
	s.queryCommands = querycmd.Commands{Engine: e, Cache: s.cache}
	s.limits.Store(Limits{}.withDefaults())
	s.invalidation.Store(&invalidation{})
	s.moduleCommands.Store(new([]string))
	s.slowThreshold.Store(int64(DefaultSlowThreshold))
	s.loops = eventloop.NewGroup(&s.buffers, s.cache.Preload)
	s.registerMetrics()
	s.cache.Attach(origin{s}, engine.AdmitInvited)
	return s
}

func (s *Server) registerMetrics() {
	metrics := s.engine.Metrics()
	gauge := func(name, help string, read func() float64) {
		metrics.Func(engine.Metric{Name: name, Help: help}, engine.GaugeMetric, read)
	}
	counter := func(name, help string) *engine.Counter { return metrics.Counter(engine.Metric{Name: name, Help: help}) }
	gauge("resp.connections", "Open connections of Redis clients.", func() float64 { return float64(s.clients.Load()) })
	gauge("resp.upstream_connections", "Redis clients that have a connection upstream.", func() float64 { return float64(s.links.Load()) })
	gauge("resp.shared_connections", "Connections to a single Redis that clients share.", func() float64 { return float64(s.sharedConns.Load()) })
	gauge("resp.tracking", "1 while every primary reports its writes, else 0.", func() float64 {
		u := s.upstream.Load()
		return engine.Bool(u != nil && u.tracker.Load().Ready()).Number()
	})
	s.protocolErrors = counter("resp.protocol_errors", "Redis clients closed for input that could not be read.")
	s.refusedClients = counter("resp.refused_connections", "Redis clients refused because there were too many.")
	s.notices = counter("resp.tracking_notices", "Keys and flushes that Redis has reported as written.")
	s.losses = counter("resp.tracking_losses", "Times that a tracking connection was lost.")
}

// Configure applies a set-up. Clients stay connected; if the upstream has
// changed, each moves to the new one between two commands.
func (s *Server) Configure(config Config) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.limits.Store(config.withDefaults())
	s.slowThreshold.Store(int64(cmp.Or(config.SlowThreshold, DefaultSlowThreshold)))
	if s.config.sameUpstream(config) {
		return
	}
	s.config = config
	var next *upstream
	if config.Upstream != nil {
		next = newUpstream(s, *config.Upstream)
		next.track(s.invalidation.Load())
	}
	old := s.upstream.Swap(next)
	if old == nil {
		return
	}
	sameData := next != nil && next.name == old.name
	if !sameData {
		s.writes.DropAll()
	}
	s.retiring[old] = struct{}{}
	old.track(&invalidation{})
	s.workers.Go(func() {
		old.retire(sameData)
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.retiring, old)
	})
}

func (s *Server) setInvalidation(next *invalidation) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.invalidation.Load()
	if old.onWrites == next.onWrites && old.tracking == next.tracking && slices.Equal(old.prefixes, next.prefixes) {
		return
	}
	if u := s.upstream.Load(); u != nil {
		u.track(next)
	}
	s.invalidation.Store(next)
	if next.onWrites {
		s.writes.DropAll() // what is stored was promised less
	}
}

func (s *Server) setModuleCommands(names []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old := s.moduleCommands.Swap(&names); !slices.Equal(*old, names) {
		if u := s.upstream.Load(); u != nil {
			u.setTable(nil)
		}
	}
}

// commands returns the best table there is for an upstream, which may be nil.
func (s *Server) commands(u *upstream) *command.Table {
	if u != nil {
		if table := u.table.Load(); table != nil {
			return table
		}
	}
	return s.builtin()
}

// Close implements engine.Frontend.
func (s *Server) Close() {
	s.Configure(Config{})
	s.mu.Lock()
	for u := range s.retiring {
		u.cancel()
	}
	s.mu.Unlock()
	s.workers.Wait()
	s.loops.Close()
}
