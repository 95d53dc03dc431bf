package http

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/field"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// origin is the server as the engine sees it.
type origin struct{ *Server }

var errRouteChanged = errors.New("no rule leads to this key any more")

// recipe returns Draft.Extra: the public URL, then a line for each field that the response varies
// by. A request that cannot be repeated without what may be a credential is made once only.
func (q *request) recipe(vary string) (extra string, once bool) {
	extra = q.Name()
	for name := range strings.SplitSeq(vary, ",") {
		value, present := q.forwardedField(name)
		if present && !field.Impersonal(name) {
			return q.Name(), true
		} else if present {
			extra += "\n" + name + ": " + value
		}
	}
	return extra, q.has("Authorization")
}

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
	q.setup, q.method, q.url, q.header = o.setup.Load(), http.MethodGet, u, http.Header{}
	for _, line := range lines[1:] {
		if name, value, _ := strings.Cut(line, ": "); field.Impersonal(name) {
			q.header.Set(name, value)
		}
	}
	for _, q.route = range o.routes(q.setup, u) {
		if string(q.route.appendKey(nil, &u)) == recipe.Key {
			return q, nil
		}
	}
	return nil, errRouteChanged
}

func (o origin) Repeat(ctx context.Context, job *engine.Job) error {
	q, err := o.rebuild(job.Recipe)
	if err != nil {
		return err
	}
	q.lookup.Job = job
	result := q.begin(netip.Addr{}, false)
	defer o.cache.Finish(q.lookup)
	if result.Status == engine.Paused {
		result = o.cache.Resume(ctx, q.lookup)
	}
	if result.Status != engine.Lead {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, q.route.unattendedTimeout())
	defer cancel()
	q.fetch(ctx, "1.1", result.Fill, result.Entry).discard()
	<-result.Fill.Done()
	if _, err = result.Fill.Result(); err == nil || errors.Is(err, engine.ErrNotShared) {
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
	u, err := remap.ParseURL(name)
	if err != nil {
		return nil, fmt.Errorf("%s %w", engine.Text(name), err)
	}
	for _, r := range o.routes(o.setup.Load(), u) {
		recipes = append(recipes, engine.Recipe{Key: string(r.appendKey(nil, &u)), Extra: u.String()})
	}
	if len(recipes) == 0 {
		return nil, fmt.Errorf("no rule maps %s", engine.Text(name))
	}
	return recipes, nil
}

func (o origin) Select(selector engine.Selector) ([]engine.Purge, error) {
	u, err := remap.ParseURL(selector.Name)
	if err != nil {
		return nil, fmt.Errorf("%s %w", engine.Text(selector.Name), err)
	}
	purges := o.setup.Load().purgesFor(u, selector.Below, o.ports(u)...)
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

func (o origin) Upstreams() (upstreams []engine.Upstream) {
	for _, h := range o.setup.Load().origins {
		upstreams = append(upstreams, engine.Upstream{
			Address: h.address, Healthy: h.restsUntil.Load() == 0, RoundTrip: time.Duration(h.roundTrip.Load()),
			Requests: h.requests.Load(), Failures: h.failures.Load(),
		})
	}
	return upstreams
}
