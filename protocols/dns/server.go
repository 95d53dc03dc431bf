// Package dns is the DNS front end: a caching forwarder and resolver over UDP, TCP, TLS, HTTPS and QUIC.
package dns

import (
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/cookie"
	"github.com/hearthcache/hearth/protocols/dns/internal/ratelimit"
	"github.com/hearthcache/hearth/protocols/dns/internal/resolver"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Config is everything but the listeners. It does not change once it is in use.
type Config struct {
	Policy policy.Policy
	// Groups are all that the policy may forward to.
	Groups   []*upstream.Group
	Upstream upstream.Settings
	// Options are those of every query, until a rule changes them.
	Options policy.Options
	// Resolver applies to the groups that iterate and, if it validates, to all but stubs.
	Resolver ResolverSettings
	// DNS64 and Renumber may be nil. PostRules may choose a Renumbering once there is a reply.
	DNS64     *DNS64
	Renumber  *policy.Renumbering
	PostRules policy.List
	resolving resolving

	// MinTTL and MaxTTL bound the TTLs of what is fetched, in seconds. A TTL of 0
	// stays 0 unless RaiseZeroTTL is set.
	MinTTL, MaxTTL uint32
	RaiseZeroTTL   bool
	// MaxNegativeTTL bounds how long a denial is kept, whatever MinTTL says.
	MaxNegativeTTL uint32
	// UDPSize is the largest datagram sent to a client.
	UDPSize int
	NSID    string
	// PadTo is the block size of replies over TLS, or 0.
	PadTo int

	RotateAddresses, RefuseRebinding, AllowNonRecursive bool

	// MaxPending bounds the queries that wait for an upstream.
	MaxPending int
	// These concern TCP, TLS, HTTPS and QUIC clients.
	MaxConnections, MaxPipelined int
	IdleTimeout                  time.Duration

	RateLimit RateLimit
	// Cookies are made with CookieSecret or, if that is zero, with a secret of the server's own.
	Cookies      bool
	CookieSecret [16]byte

	QueryLog QueryLog
	Dnstap   Dnstap
	logs     logs
}

// DefaultConfig forwards nowhere.
func DefaultConfig() Config {
	// unfragmented fits the smallest IPv6 packet.
	const unfragmented, replyBlock = 1232, 468
	return Config{
		Policy:   policy.Policy{Clients: policy.PrivateSubnets(), Canned: policy.NewCanned()},
		Upstream: upstream.Settings{Timeout: 4 * time.Second, UDPSize: unfragmented},
		Resolver: resolver.DefaultSettings(),
		MinTTL:   5, MaxTTL: 86400, MaxNegativeTTL: 3600, UDPSize: unfragmented, PadTo: replyBlock, RotateAddresses: true,
		MaxPending: 4096, MaxConnections: 16384, MaxPipelined: 100, IdleTimeout: 10 * time.Second,
		RateLimit: RateLimit{BitsIPv4: 24, BitsIPv6: 56},
	}
}

// Server is the front end.
type Server struct {
	cache  *engine.Cache
	clock  engine.Clock
	log    *slog.Logger
	config atomic.Pointer[Config]
	// configuring is held to replace config, which a change of trusted keys does too.
	configuring sync.Mutex

	pool     *upstream.Pool
	resolver *resolver.Resolver
	// sample, if set, has the network, hints and anchors of UseSample.
	sample      *ResolverSettings
	renumberers sync.Pool
	failures    failureCache
	relays      relayLimit
	stats       *stats

	// blocked is nil until a query has been blocked.
	blocked atomic.Pointer[blockedTable]
	// rates is made when it is first needed.
	rates        func() *ratelimit.Table
	truncated    wire.Answer
	cookieSecret cookie.Secret

	pending, fetches, connections semaphore
	// portableUDP lets tests run the path of other systems on Linux.
	portableUDP bool

	// lifetime ends at Close, which then waits for busy: the work that no listener waits for.
	lifetime  context.Context
	stop      context.CancelFunc
	busy      sync.WaitGroup
	closeLogs sync.Once
}

// NewServer returns a server with no listeners, attached to the engine's DNS cache.
func NewServer(e *engine.Engine) *Server {
	s := &Server{cache: e.Cache("dns"), clock: e.Clock(), log: e.Log(), pool: upstream.NewPool(e.Log())}
	s.lifetime, s.stop = context.WithCancel(context.Background())
	s.rates, s.truncated = sync.OnceValue(ratelimit.NewTable), wire.Empty(wire.TC, 0, 0)
	_, _ = rand.Read(s.cookieSecret[:]) // never fails
	s.config.Store(&Config{})
	s.stats = newStats(e.Metrics(), s)
	s.resolver = s.newResolver(e)
	s.Configure(DefaultConfig())
	s.cache.Attach(origin{s}, engine.AdmitAll)
	return s
}

// Configure replaces the config. Queries under way end with the one they began with.
func (s *Server) Configure(config Config) {
	s.configuring.Lock()
	defer s.configuring.Unlock()
	old := s.config.Load()
	config.Policy.Prepare(&old.Policy)
	s.prepareResolver(&config)
	unused := s.openLogs(&config, old)
	if s.config.Store(&config); unused != (logs{}) {
		s.busy.Go(unused.close)
	}
	s.pool.Keep(config.Groups)
}

// ForgetFailures lets every name that has just failed be tried again at once.
func (s *Server) ForgetFailures() {
	s.failures.reset()
	s.resolver.ForgetServers()
}

// Listen implements engine.Frontend for the kinds "dns", "tls", "doh2" and "doq".
func (s *Server) Listen(endpoint engine.Endpoint) (engine.Listener, error) {
	switch endpoint.Kind {
	case "doh2":
		return s.listenHTTPS(endpoint)
	case "doq":
		return s.listenQUIC(endpoint)
	}
	stream, err := s.listenStream(endpoint)
	if err != nil {
		return nil, err
	}
	if endpoint.TLS != nil || endpoint.Path != "" {
		return stream, nil
	}
	datagrams, err := s.listenUDP(endpoint)
	if err != nil {
		return nil, errors.Join(err, stream.listener.Close())
	}
	return listenerPair{stream, datagrams}, nil
}

// Close implements engine.Frontend.
func (s *Server) Close() {
	s.stop()
	s.busy.Wait()
	s.resolver.Close()
	s.pool.Close()
	s.closeLogs.Do(s.config.Load().logs.close)
}

type listenerPair [2]engine.Listener

func (p listenerPair) Serve() {
	p[0].Serve()
	p[1].Serve()
}

func (p listenerPair) Shutdown(ctx context.Context) {
	var first sync.WaitGroup
	first.Go(func() { p[0].Shutdown(ctx) })
	p[1].Shutdown(ctx)
	first.Wait()
}

// semaphore counts what is in use, up to a limit, and never waits.
type semaphore struct{ used atomic.Int64 }

func (s *semaphore) acquire(limit int) bool {
	if s.used.Add(1) > int64(limit) {
		s.release()
		return false
	}
	return true
}

func (s *semaphore) release() { s.used.Add(-1) }

// drain waits for a listener's work, which abort cuts short when ctx ends.
func drain(ctx context.Context, work *sync.WaitGroup, abort func()) {
	defer context.AfterFunc(ctx, abort)()
	work.Wait()
}
