package http

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/tlsclient"
	"github.com/hearthcache/hearth/protocols/http/internal/inbound"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

const leastFillBudget = 64 << 20

// Setup is a checked set of rules and settings. It never changes once it is applied.
type Setup struct {
	table  *remap.Table
	routes []*route // by the rule's index

	limits           inbound.Limits
	fillBudget       int64
	purgers, proxies remap.Addresses
	accessLog        string
}

// route is a rule at work.
type route struct {
	engine.Route
	*remap.Rule
	policy
	origins *upstream.Group // nil unless the rule forwards
	// formerPrints are unset for a rule with one origin. printsInUse are those that a purge must cover.
	prints, formerPrints fingerprints
	printsInUse          []string

	choosing sync.Mutex
	// chosen are the origins that hooks have named, by URL.
	chosen map[string]*destination
}

// Prepare checks rules against settings of Options, and reads the files that they name.
func Prepare(settings engine.Settings, rules []*remap.Rule) (*Setup, error) {
	s := &Setup{
		table: remap.NewTable(rules),
		limits: inbound.Limits{
			HeaderTimeout: settings.Duration("header_timeout"), ClientTimeout: settings.Duration("client_timeout"),
			IdleTimeout: settings.Duration("idle_timeout"), MaxConnections: settings.Int("max_connections"), FastLane: settings.Bool("fast_lane"),
		},
		accessLog: settings.Text("access_log"),
	}
	// The options have checked these.
	s.purgers, _ = remap.ParseAddresses(settings.Texts("purge_from")...)
	s.proxies, _ = remap.ParseAddresses(settings.Texts("trusted_proxies")...)
	if s.accessLog != "" {
		if _, err := os.Stat(filepath.Dir(s.accessLog)); err != nil {
			return nil, fmt.Errorf("access_log: %w", err)
		}
	}
	options, trusted := Options(), authorities{}
	if _, err := trusted.tlsFor(settings); err != nil {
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
		secure, err := trusted.tlsFor(own)
		if err != nil {
			return nil, err
		}
		r, err := s.newRoute(rule, own, secure)
		if err != nil {
			return nil, fmt.Errorf("the rule for %s: %w", rule.Name(), err)
		}
		s.routes = append(s.routes, r)
		// All rules draw on one budget, so each must allow for the largest bodies of the others.
		s.fillBudget = max(s.fillBudget, leastFillBudget, 4*own.Int("max_object"))
	}
	return s, nil
}

func (s *Setup) newRoute(rule *remap.Rule, settings engine.Settings, secure tlsclient.Setup) (r *route, err error) {
	r = &route{Route: engine.Route{Name: rule.Name(), Options: rule.Modules}, Rule: rule, policy: readPolicy(settings)}
	if !rule.Forwards() {
		return r, nil
	}
	r.origins = &upstream.Group{
		Addresses: addressesOf(rule), Rotate: r.balance == balanceRotating, Timeout: r.originTimeout, StreamTimeout: r.streamTimeout,
		Dialing: upstream.Dialing{
			ConnectTimeout: settings.Duration("connect_timeout"), PlainHTTP2: settings.Bool("origin_http2"), TLS: secure,
			MaxConnections: int(settings.Int("max_origin_connections")), MaxQueued: int(settings.Int("max_origin_queue")),
			QueueTimeout: settings.Duration("queue_timeout"),
		},
	}
	r.setFingerprints(len(s.proxies) > 0)
	r.origins.Check, err = r.readCheck(settings)
	return r, err
}

func addressesOf(rule *remap.Rule) (addresses []upstream.Address) {
	for _, to := range rule.To {
		addresses = append(addresses, upstream.Address{Scheme: to.Scheme, Authority: to.Authority, Socket: to.Socket})
	}
	return addresses
}

func (r *route) readCheck(settings engine.Settings) (upstream.Check, error) {
	given := settings.Table("health_check")
	switch {
	case len(settings.Value("health_check").Fields()) == 0:
		return upstream.Check{}, nil
	case given.Text("path") == "":
		return upstream.Check{}, errors.New("health_check needs a path, as in { path = '/up' }")
	case r.Captures():
		return upstream.Check{}, errors.New("health_check cannot test an origin whose host depends on the request; set it to {} for this rule")
	}
	check := upstream.Check{
		Path: given.Text("path"), Host: given.Text("host"), UserAgent: ownAgent,
		Interval: given.Duration("interval"), Timeout: given.Duration("timeout"), Fails: int(given.Int("fails")), Passes: int(given.Int("passes")),
	}
	if host, edited := r.requestHeaders.Find("Host"); edited {
		check.Host = cmp.Or(check.Host, host[0])
	} else if r.pristineHost && r.From.Host != "" && !strings.HasPrefix(r.Type, "regex_") {
		check.Host = cmp.Or(check.Host, r.From.Authority)
	}
	return check, nil
}

// Warnings describes the rules that can never apply, and settings that are unlikely to be meant.
func (s *Setup) Warnings() (warnings []string) {
	for hidden, by := range s.table.Hidden() {
		why := "comes first"
		if by.Index() > hidden.Index() {
			why = "is of a type that is tried first"
		}
		warnings = append(warnings, fmt.Sprintf("the rule %s %s is never used: %s %s %s and takes all its requests", hidden.Type, hidden.Name(), by.Type, by.Name(), why))
	}
	for _, r := range s.routes {
		ttl, asText := r.defaultTTL.Value, engine.Record(r.Rule.Options...).Get("default_ttl").Kind() == engine.TextValue
		if ttl%time.Second != 0 && !asText {
			return append(warnings, fmt.Sprintf("default_ttl is %s, since a bare number counts milliseconds; for seconds, write '%ds'", ttl, ttl.Milliseconds()))
		}
	}
	return warnings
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

// authorities holds the contents of tls_ca files, so that each is read once.
type authorities map[string]string

// tlsFor returns how a rule with the settings checks its origins.
func (a authorities) tlsFor(settings engine.Settings) (tlsclient.Setup, error) {
	path := settings.Text("tls_ca")
	setup := tlsclient.Setup{ServerName: settings.Text("tls_name"), Insecure: !settings.Bool("tls_verify"), Authorities: a[path]}
	if path != "" && setup.Authorities == "" {
		if err := setup.Trust(path); err != nil {
			return setup, fmt.Errorf("tls_ca: %w", err)
		}
		a[path] = setup.Authorities
	}
	return setup, nil
}
