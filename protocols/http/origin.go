package http

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// origin is the server as the engine sees it.
type origin struct{ *Server }

var errRouteChanged = errors.New("no rule leads to this key any more")

// ownAgent is the User-Agent of a request that repeats no client's.
const ownAgent = "Mozilla/5.0 (compatible; Hearth)"

// longestRepeated bounds a field that a recipe keeps only to look like its client.
const longestRepeated = 512

// recipe returns Draft.Extra: the public URL, then a line for each field that a refresh sends. A request
// that cannot be repeated without what may be a credential, or without a hook's choice, is made once only.
func (q *request) recipe(vary string) (extra string, once bool) {
	if q.rewritten || q.carries("Authorization") || len(q.edits) > 0 && q.personal() {
		return q.Name(), true
	}
	lines := []byte(q.Name())
	for name := range strings.SplitSeq(vary, ",") {
		value, present := q.forwardedField(name)
		_, byHook := q.edits.Find(name)
		switch _, byRule := q.route.requestHeaders.Find(name); {
		case byHook, present && !byRule && !field.Impersonal(name) && !isClaim(name):
			return q.Name(), true
		case byRule, isClaim(name):
		case present:
			lines = append(append(append(append(lines, '\n'), name...), ": "...), value...)
		case name == "User-Agent":
			lines = append(lines, "\nUser-Agent"...) // it must stay absent
		}
	}
	for _, name := range [...]string{"User-Agent", "Accept", "Accept-Encoding", "Accept-Language"} {
		if value, present := q.clientField(name); present && len(value) <= longestRepeated && !field.Has(vary, name) {
			lines = append(append(append(append(lines, '\n'), name...), ": "...), value...)
		}
	}
	if q.claims || q.forwardedScheme() != "" && q.scheme != q.url.Scheme {
		lines = q.appendClaims(append(lines, schemeLine+q.scheme...))
	}
	return string(lines), false
}

const schemeLine = "\nX-Forwarded-Proto: "

// ports returns the listening ports on which a request for the URL may have come.
func (o origin) ports(u remap.URL) []int {
	var ports []int
	for _, port := range o.listeningPorts.Range {
		ports = append(ports, port.(int))
	}
	slices.Sort(ports)
	if ports = slices.Compact(ports); slices.Contains(ports, u.Port) || len(ports) == 0 {
		return append([]int{u.Port}, ports...)
	}
	return ports
}

// routes returns the routes that may take the URL to an origin, likeliest first.
func (o origin) routes(setup *Setup, u remap.URL) (routes []*route) {
	for _, port := range o.ports(u) {
		if r := setup.match(u, port); r != nil && r.Forwards() && !slices.Contains(routes, r) {
			routes = append(routes, r)
		}
	}
	return routes
}

// rebuild makes the request of a recipe under the rules in force.
func (o origin) rebuild(recipe engine.Recipe) (*request, error) {
	lines := strings.Split(recipe.Extra, "\n")
	scheme, rest, _ := strings.Cut(lines[0], "://")
	host, path, _ := strings.Cut(rest, "/")
	u, valid := remap.RequestURL(scheme, host, "/"+path)
	if !valid {
		return nil, fmt.Errorf("%s is not a URL", engine.Text(lines[0]))
	}
	q := o.newRequest()
	q.setup, q.method, q.url, q.header = o.setup.Load(), http.MethodGet, u, http.Header{"User-Agent": {ownAgent}}
	// The recipe has only claims that were believed.
	q.sender, q.unattended = sender{scheme: u.Scheme, ownScheme: u.Scheme, port: o.ports(u)[0], proxied: true}, true
	for _, line := range lines[1:] {
		if name, value, present := strings.Cut(line, ": "); !present {
			delete(q.header, name)
		} else if field.Impersonal(name) || isClaim(name) {
			q.header[name] = []string{value}
		}
	}
	q.readClaims()
	for _, q.route = range o.routes(q.setup, u) {
		rewritten, scheme := string(q.route.appendURL(nil, &u)), q.forwardedScheme()
		if recipe.Key == q.route.prints.of(scheme)+rewritten || recipe.Key == q.route.formerPrints.of(scheme)+rewritten {
			return q, nil
		}
	}
	return nil, errRouteChanged
}

// parseURL reads a public URL as a user gives it. Behind a proxy that ends TLS, the rule for an https URL may say http.
func (o origin) parseURL(setup *Setup, name string) (u remap.URL, clientScheme string, err error) {
	if u, err = remap.ParseURL(name); err != nil {
		return u, "", fmt.Errorf("%s %w", engine.Text(name), err)
	}
	if routes := o.routes(setup, u); u.Scheme == "https" && len(setup.proxies) > 0 && (len(routes) == 0 || routes[0].From.Scheme == "") {
		plain, _ := remap.RequestURL("http", u.Authority, u.Path)
		if routes = o.routes(setup, plain); len(routes) > 0 && routes[0].From.Scheme != "" {
			return plain, u.Scheme, nil
		}
	}
	return u, u.Scheme, nil
}

func (o origin) Repeat(ctx context.Context, job *engine.Job) error {
	q, err := o.rebuild(job.Recipe)
	if err != nil {
		return err
	}
	q.lookup.Job = job
	result := q.begin()
	defer o.cache.Finish(q.lookup)
	if result.Status == engine.Paused {
		result = q.noteKeyed(o.cache.Resume(ctx, q.lookup))
	}
	if result.Status != engine.Lead {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, q.route.unattendedTimeout())
	defer cancel()
	q.fetch(ctx, "1.1", result.Fill, result.Entry).discard()
	<-result.Fill.Done()
	if _, err = result.Fill.Result(); err == nil || errors.Is(err, engine.ErrNotShared) || errors.Is(err, errBackingOff) {
		return nil
	}
	q.lookup.Outcome = engine.OutcomeError
	return err
}

func (origin) Describe(recipe engine.Recipe) (name, kind string) {
	if name, _, _ = strings.Cut(recipe.Extra, "\n"); name == "" {
		_, name, _ = strings.Cut(recipe.Key, " ")
	}
	return name, ""
}

func (o origin) Locate(name, _ string) (recipes []engine.Recipe, err error) {
	setup := o.setup.Load()
	u, scheme, err := o.parseURL(setup, name)
	if err != nil {
		return nil, err
	}
	for _, r := range o.routes(setup, u) {
		add := func(forwardedScheme, lines string) {
			recipe := engine.Recipe{Key: string(r.appendKey(nil, &u, forwardedScheme)), Extra: u.String() + lines}
			if former := r.formerPrints.of(forwardedScheme); former != "" && len(o.cache.Peek(recipe.Key)) == 0 && len(o.cache.Peek(former+recipe.Key[printSize:])) > 0 {
				recipe.Key = former + recipe.Key[printSize:]
			}
			recipes = append(recipes, recipe)
		}
		if len(setup.proxies) > 0 {
			add(scheme, schemeLine+scheme)
		} else if r.forwardedProto {
			add(scheme, "")
		}
		if !r.forwardedProto {
			add("", "")
		}
	}
	if len(recipes) == 0 {
		return nil, fmt.Errorf("no rule maps %s", engine.Text(name))
	}
	return recipes, nil
}

func (o origin) Select(selector engine.Selector) ([]engine.Purge, error) {
	setup := o.setup.Load()
	u, _, err := o.parseURL(setup, selector.Name)
	if err != nil {
		return nil, err
	}
	purges := setup.purgesFor(u, selector.Below, o.ports(u)...)
	if len(purges) == 0 {
		return nil, fmt.Errorf("no rule maps %s", engine.Text(selector.Name))
	}
	return purges, nil
}

// Matcher takes a pattern to be the start of a key.
func (origin) Matcher(pattern string) (func(key []byte) bool, error) {
	prefix := []byte(pattern)
	return func(key []byte) bool { return bytes.HasPrefix(key, prefix) }, nil
}

func (o origin) Upstreams() []engine.Upstream { return o.origins.Report() }
