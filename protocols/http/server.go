// Package http is the HTTP front end: a shared cache (RFC 9111) and reverse proxy.
//
// The files here follow a request. Connections, syntax and buffers are under internal/.
//
//	listener ─┬─ lane ─ lookup ─ hit ─ stored bytes
//	          └─ exchange ─ route ─ lookup ─┬─ hit ─ reply
//	                                        ├─ lead ─ fetch ─ draft ─ reply
//	                                        ├─ join ─ collapse ─ reply
//	                                        └─ pass ─ relay or tunnel
package http

import (
	"context"
	"crypto/rand"
	"log/slog"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/accesslog"
	"github.com/hearthcache/hearth/protocols/http/internal/coding"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/internal/inbound"
	"github.com/hearthcache/hearth/protocols/http/internal/sliced"
	"github.com/hearthcache/hearth/protocols/http/internal/transfer"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
)

// Server is the front end. It answers 404 until a Setup is applied.
type Server struct {
	cache *engine.Cache
	clock engine.Clock
	log   *slog.Logger
	// pseudonym is this process's name in a request's Via, by which it knows a loop.
	pseudonym string
	// via is the member of Via for a request over HTTP/1.1.
	via      string
	setup    atomic.Pointer[Setup]
	applying sync.Mutex

	// background is the parent of fetches that outlive their client. It ends at Close.
	background context.Context
	stop       context.CancelFunc

	clients    inbound.Server
	origins    upstream.Client
	compressor coding.Compressor
	hints      hints
	validDate  atomic.Pointer[string]
	requests   sync.Pool // of *laneRequest
	// buffered is the memory held by responses on their way into the cache.
	buffered atomic.Int64
	pins     transfer.Pins
	// listeningPorts has a key for each *listener, and its port as the value.
	listeningPorts sync.Map
	accessLog      accesslog.Log
	slices         *sliced.Pool
	counters       counters
}

type counters struct {
	responses               [4]*engine.Counter // 2xx to 5xx
	laneHits, unmatched     *engine.Counter
	revalidated, compressed *engine.Counter
	// originFetches is the engine's, which does not see the fetches of slices.
	sliceFetches, originFetches *engine.Counter
}

// NewServer attaches a server with no listeners to the engine's "http" cache.
func NewServer(e *engine.Engine) *Server {
	s := &Server{cache: e.Cache("http"), clock: e.Clock(), log: e.Log(), pseudonym: field.Device + "-" + strings.ToLower(rand.Text()[:8])}
	s.via = "1.1 " + s.pseudonym
	s.background, s.stop = context.WithCancel(context.Background())
	s.slices = sliced.NewPool(s.background, s.cache)
	s.requests.New = func() any { return &laneRequest{request: s.newRequest()} }
	s.clients.Log, s.clients.Limits = s.log, func() *inbound.Limits { return &s.setup.Load().limits }
	s.origins.Clock, s.origins.Log, s.origins.Writes = s.clock, s.log, &s.clients.Writes
	s.registerMetrics(e.Metrics())
	empty, _ := Prepare(Options().Defaults(), nil) // names no file, so cannot fail
	s.setup.Store(empty)
	s.cache.Attach(origin{s}, engine.AdmitAll)
	return s
}

func (s *Server) registerMetrics(registry *engine.Metrics) {
	counter := func(name, help string) *engine.Counter {
		return registry.Counter(engine.Metric{Name: "http." + name, Help: help})
	}
	gauge := func(name, help string, value *atomic.Int64) {
		registry.Func(engine.Metric{Name: "http." + name, Help: help}, engine.GaugeMetric, func() float64 { return float64(value.Load()) })
	}
	for i := range s.counters.responses {
		class := strconv.Itoa(i+2) + "xx"
		s.counters.responses[i] = registry.Counter(engine.Metric{
			Name: "http.responses." + class, Family: "http.responses", Help: "Responses by class of status.",
			Labels: []engine.Label{{Name: "class", Value: class}},
		})
	}
	s.counters.laneHits = counter("lane_hits", "Hits answered by the fast lane.")
	s.counters.unmatched = counter("unmatched", "Requests that no rule matched.")
	s.clients.Refused = counter("connections_refused", "Connections closed because max_connections was reached.")
	s.counters.revalidated = counter("revalidated", "Stored responses that the origin confirmed with 304.")
	s.counters.sliceFetches = counter("slice_fetches", "Requests to the origin for a slice that a stored response lacked.")
	s.counters.originFetches = counter("origin_fetches", "")
	s.counters.compressed = counter("compressed", "Responses that were compressed on their way from an origin.")
	s.origins.Retries = counter("retries", "Requests sent again because a kept connection to an origin broke.")
	s.origins.Overflows = counter("origin_overflows", "Requests that found an origin at max_origin_connections, and no connection in time.")
	s.origins.Failovers = counter("failovers", "Requests sent to another origin after one failed.")
	s.accessLog.Errors, s.accessLog.Dropped = s.log, counter("access_log_dropped", "Lines lost because the access log could not keep up.")
	gauge("connections", "Open client connections.", &s.clients.Connections)
	gauge("origin_queue", "Requests that wait for a connection to an origin.", &s.origins.Queued)
	gauge("fill_bytes", "Memory held by responses on their way into the cache.", &s.buffered)
	gauge("pinned_bytes", "Memory of large, whole bodies that clients are still reading.", &s.pins.Bytes)
}

// Apply puts a setup in force, once. Requests under way end on the one that they began with.
// Connections, entries and what is known of origins all stay.
func (s *Server) Apply(next *Setup) {
	s.applying.Lock()
	defer s.applying.Unlock()
	var groups []*upstream.Group
	for _, r := range next.routes {
		if r.Forwards() {
			groups = append(groups, r.origins)
		}
	}
	s.origins.Apply(groups)
	s.cache.SetRoutes(next.Routes())
	s.accessLog.Open(next.accessLog)
	s.setup.Store(next)
}

// Close implements engine.Frontend.
func (s *Server) Close() {
	s.applying.Lock()
	defer s.applying.Unlock()
	s.stop()
	s.origins.Close()
	s.accessLog.Open("")
}
