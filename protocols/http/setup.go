package http

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/protocols/http/internal/inbound"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

const (
	maxCAFile       = 8 << 20
	leastFillBudget = 64 << 20
	// printSize is the length of a key's fingerprint, with the space after it.
	printSize = 13
)

// Setup is a checked set of rules and settings. It never changes once it is applied.
type Setup struct {
	table  *remap.Table
	routes []*route // by the rule's index

	limits           inbound.Limits
	fillBudget       int64
	purgers, proxies remap.Addresses
	accessLog        string
	fastLane         bool

	// Filled in by Apply.
	transports map[dialling]*http.Transport
	origins    []*health
}

// route is a rule at work.
type route struct {
	engine.Route
	*remap.Rule
	policy
	dialling    dialling
	authorities *x509.CertPool
	// prints start the keys of requests made over plain text and over TLS.
	prints [2]string

	transport *http.Transport
	origins   []*health // by place in To
	turn      atomic.Uint32
}

// Prepare checks rules against settings of Options, and reads the files that they name.
func Prepare(settings engine.Settings, rules []*remap.Rule) (*Setup, error) {
	s := &Setup{
		table: remap.NewTable(rules),
		limits: inbound.Limits{
			HeaderTimeout: duration(settings, "header_timeout"), ClientTimeout: duration(settings, "client_timeout"),
			IdleTimeout: duration(settings, "idle_timeout"), MaxConnections: settings.Int("max_connections"),
		},
		accessLog: settings.Text("access_log"), fastLane: settings.Bool("fast_lane"),
	}
	// The options have checked these.
	s.purgers, _ = remap.ParseAddresses(settings.Texts("purge_from")...)
	s.proxies, _ = remap.ParseAddresses(settings.Texts("trusted_proxies")...)
	if s.accessLog != "" {
		if _, err := os.Stat(filepath.Dir(s.accessLog)); err != nil {
			return nil, fmt.Errorf("access_log: %w", err)
		}
	}
	options, trusted := Options(), authoritySets{}
	if _, err := trusted.load(settings.Text("tls_ca")); err != nil {
		return nil, err
	}
	for _, rule := range rules {
		own := settings
		if len(rule.Options) > 0 {
			var err error
			if own, err = options.Apply(settings, rule.Options); err != nil {
				return nil, err
			}
		}
		set, err := trusted.load(own.Text("tls_ca"))
		if err != nil {
			return nil, err
		}
		s.routes = append(s.routes, newRoute(rule, own, set))
		// All rules draw on one budget, so each must allow for the largest bodies of the others.
		s.fillBudget = max(s.fillBudget, leastFillBudget, 4*own.Int("max_object"))
	}
	return s, nil
}

func newRoute(rule *remap.Rule, settings engine.Settings, trusted authoritySet) *route {
	r := &route{
		Route: engine.Route{Name: rule.Name(), Options: rule.Modules}, Rule: rule, policy: readPolicy(settings),
		authorities: trusted.pool,
		dialling: dialling{
			timeout: duration(settings, "connect_timeout"), verify: settings.Bool("tls_verify"),
			serverName: settings.Text("tls_name"), authorities: trusted.digest,
		},
	}
	r.prints = [2]string{r.fingerprint("http"), r.fingerprint("https")}
	return r
}

// fingerprint stands for all, beside the URL in the key, that decides what an origin answers and
// what of it is stored. It is the same in every process, and for rules with the same origins.
func (r *route) fingerprint(scheme string) string {
	var origins []string
	for _, target := range r.To {
		origins = append(origins, target.Scheme+"://"+target.Authority)
	}
	slices.Sort(origins)
	if !r.forwardedProto {
		scheme = ""
	}
	digest := sha256.Sum256(fmt.Appendf(nil, "%q %q %q %t %t", origins, r.dialling.serverName, scheme, r.pristineHost, r.storeCookies))
	return hex.EncodeToString(digest[:printSize/2]) + " "
}

// appendKey appends the fingerprint and the rewritten URL.
func (r *route) appendKey(dst []byte, u *remap.URL) []byte {
	dst = append(append(append(dst, r.printFor(u.Scheme)...), r.To[0].Scheme...), "://"...)
	return r.AppendTarget(append(dst, r.hostFor(0, u)...), u.Path)
}

func (r *route) printFor(scheme string) string {
	if scheme == "https" {
		return r.prints[1]
	}
	return r.prints[0]
}

// hostFor returns the Host that a member of To is sent.
func (r *route) hostFor(target int, u *remap.URL) string {
	if r.pristineHost {
		return u.Authority
	}
	return r.Authority(target, u.Host)
}

// match returns the route for a URL, or nil.
func (s *Setup) match(u remap.URL, listeningPort int) *route {
	if rule := s.table.Match(u, listeningPort); rule != nil {
		return s.routes[rule.Index()]
	}
	return nil
}

// Routes returns the routes of the rules that lead to an origin.
func (s *Setup) Routes() (routes []*engine.Route) {
	for _, r := range s.routes {
		if r.Forwards() {
			routes = append(routes, &r.Route)
		}
	}
	return routes
}

// RouteOf returns the one of Routes that a URL takes when asked for on its own port, or nil.
func (s *Setup) RouteOf(url string) *engine.Route {
	if u, err := remap.ParseURL(url); err == nil {
		if r := s.match(u, u.Port); r != nil && r.Forwards() {
			return &r.Route
		}
	}
	return nil
}

// authoritySet is a tls_ca file. The zero value stands for the system's authorities.
type authoritySet struct {
	pool   *x509.CertPool
	digest [sha256.Size]byte
}

type authoritySets map[string]authoritySet

func (a authoritySets) load(path string) (authoritySet, error) {
	set, loaded := a[path]
	if loaded || path == "" {
		return set, nil
	}
	text, err := textfile.Read(path, maxCAFile)
	if err != nil {
		return set, fmt.Errorf("tls_ca: %w", err)
	}
	set = authoritySet{x509.NewCertPool(), sha256.Sum256([]byte(text))}
	if !set.pool.AppendCertsFromPEM([]byte(text)) {
		return set, fmt.Errorf("tls_ca: %s holds no PEM certificate", path)
	}
	a[path] = set
	return set, nil
}
