package cache

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// bindEntries adds the functions that concern one cached thing.
func (b *Binding) bindEntries() {
	b.functionByName("get", "(name, options)",
		"Returns what is cached for a domain, key or URL as { name, type, protocol, ttl, remaining, fresh, size, tags }, or nil. Options: protocol, type.",
		b.getCached)
	b.functionByName("prefetch", "(name, options)",
		"Fetches a domain, key or URL in the background, unless it is cached. Options: protocol, type, refresh. Returns true, or false and why.",
		b.prefetch)
	b.functionByName("explain", "(name, options)",
		"Says whether a domain, key or URL is cached, for how long, and if not, why, or which rule blocks it. Options: protocol, type, client.",
		b.explainCached)
}

// target is something that a script has named.
type target struct {
	name, kind string
	// caches are those that the name may be meant for, likeliest first.
	caches   []*engine.Cache
	settings engine.Settings
}

// checkTarget reads (name, type), (name, options) or a lone table that holds the name too.
func (b *Binding) checkTarget(L *glua.LState, function string, more ...engine.Option) target {
	options := append(engine.Options{b.rt.ProtocolOption(), {Name: "name", Type: engine.TextOption}, {Name: "type", Type: engine.TextOption}}, more...)
	settings, positional := options.Defaults(), L.NewTable()
	for i, name := range []string{"name", "type"} {
		if argument := L.Get(i + 1); argument.Type() == glua.LTTable {
			settings = core.CheckSettings(L, function, options, settings, argument)
		} else {
			positional.RawSetString(name, argument)
		}
	}
	if settings = core.CheckSettings(L, function, options, settings, positional); !settings.Given("name") {
		core.Raisef(L, "%s needs a name: a domain, a key or a URL", function)
	}
	t := target{name: settings.Text("name"), kind: settings.Text("type"), settings: settings}
	protocols := []string{cmp.Or(settings.Text("protocol"), protocolOfName(t.name))}
	if !settings.Given("protocol") && protocols[0] == "dns" { // any domain could be a Redis key
		switch servesDNS, servesRESP := b.net.Serves("dns"), b.net.Serves("resp"); {
		case servesRESP && !servesDNS:
			protocols = []string{"resp"}
		case servesRESP:
			protocols = append(protocols, "resp")
		}
	}
	for _, protocol := range protocols {
		t.caches = append(t.caches, b.rt.Engine.Cache(protocol))
	}
	return t
}

// located is one of the usual requests for a target.
type located struct {
	cache  *engine.Cache
	recipe engine.Recipe
}

// locate fails only if no protocol can make sense of the name.
func (t target) locate() (found []located, firstFailure error) {
	for _, c := range t.caches {
		if c.Origin() == nil {
			continue
		}
		recipes, err := c.Origin().Locate(t.name, t.kind)
		firstFailure = cmp.Or(firstFailure, err)
		for _, recipe := range recipes {
			found = append(found, located{c, recipe})
		}
	}
	if len(found) > 0 {
		return found, nil
	}
	return nil, cmp.Or(firstFailure, errors.New("no request is known for it"))
}

// cachedElsewhere reports whether any cache but the likeliest holds the target.
func (t target) cachedElsewhere() bool {
	t.caches = t.caches[1:]
	places, _ := t.locate()
	return slices.ContainsFunc(places, func(l located) bool { return l.longestLived() != nil })
}

// longestLived returns the variant that expires last, or nil.
func (l located) longestLived() (best *engine.Entry) {
	for _, entry := range append(l.cache.Peek(l.recipe.Key), l.cache.Splits(l.recipe.Key)...) {
		if best == nil || entry.Expires() > best.Expires() {
			best = entry
		}
	}
	return best
}

func (b *Binding) getCached(L *glua.LState) int {
	places, err := b.checkTarget(L, "cache.get").locate()
	if err != nil {
		return core.Results(L, glua.LNil, glua.LString(err.Error()))
	}
	for _, place := range places {
		entry := place.longestLived()
		if entry == nil {
			continue
		}
		draft := entry.Draft(b.rt.Engine.Clock().Now())
		name, kind := core.Describe(place.cache, entry.Recipe())
		fields := []engine.Field{
			core.Field("name", engine.Text(name)), core.Field("type", engine.Text(kind)), core.Field("protocol", engine.Text(place.cache.Name())),
			core.Field("fresh", engine.Bool(draft.Age < draft.Lifetime)),
		}
		for _, name := range []string{"ttl", "remaining", "keep_stale", "size", "tags"} {
			fields = append(fields, core.Field(name, core.DraftField(&draft, name)))
		}
		return core.Results(L, core.FromValue(L, engine.Record(fields...)))
	}
	return core.Results(L, glua.LNil)
}

func (b *Binding) prefetch(L *glua.LState) int {
	t := b.checkTarget(L, "cache.prefetch", engine.Option{Name: "refresh", Type: engine.BoolOption})
	if !b.rt.Served() { // front ends do not know the config's rules yet
		b.rt.WhenLive(func() {
			if err := b.queuePrefetch(t); err != nil {
				b.rt.Warn(nil, "cache.prefetch(%s): %v", engine.Text(t.name), err)
			}
		})
	} else if err := b.queuePrefetch(t); err != nil {
		return core.Results(L, glua.LFalse, glua.LString(err.Error()))
	}
	return core.Results(L, glua.LTrue)
}

func (b *Binding) queuePrefetch(t target) error {
	places, err := t.locate()
	if err != nil {
		return err
	}
	job := &engine.Job{Recipe: places[0].recipe}
	if t.settings.Bool("refresh") {
		job.FreshUntil = b.rt.Engine.Clock().Now().Add(engine.Forever)
	}
	if !places[0].cache.Prefetch(job) {
		return errors.New("the refresh queue is full")
	}
	return nil
}

// Explainer returns all that cache.explain says of a name that a protocol's own rules
// block or answer for a client, which may be unset. It reports false if they do neither.
type Explainer func(name, kind string, client netip.Addr) (fields []engine.Field, ruled bool)

// OnExplain has cache.explain ask explain first, for the names of a protocol.
func (b *Binding) OnExplain(protocol string, explain Explainer) {
	if b.explainers == nil {
		b.explainers = map[string]Explainer{}
	}
	b.explainers[protocol] = explain
}

func (b *Binding) explainCached(L *glua.LState) int {
	t := b.checkTarget(L, "cache.explain", engine.Option{Name: "client", Type: engine.TextOption})
	client, err := netip.ParseAddr(t.settings.Text("client"))
	if err != nil && t.settings.Given("client") {
		core.Raisef(L, "cache.explain: client %s is not an IP address", t.settings.Value("client"))
	}
	// A name that is cached as a Redis key is not meant as a domain.
	if explain := b.explainers[t.caches[0].Name()]; explain != nil && b.rt.Live() && !t.cachedElsewhere() {
		if fields, ruled := explain(t.name, t.kind, client.Unmap()); ruled {
			return core.Results(L, core.FromValue(L, engine.Record(fields...)))
		}
	}
	places, err := t.locate()
	if err != nil {
		return core.Results(L, core.FromValue(L, explanation(t.caches[0], t.name, t.kind, false, "not cached: "+err.Error())))
	}
	now := b.rt.Engine.Clock().Now()
	for _, place := range places {
		if explained, found := b.explainPlace(place); found {
			return core.Results(L, core.FromValue(L, explained))
		}
	}
	return core.Results(L, core.FromValue(L, b.explainAbsence(places, now)))
}

func explanation(c *engine.Cache, name, kind string, cached bool, summary string, more ...engine.Field) engine.Value {
	more = append(more,
		core.Field("protocol", engine.Text(c.Name())), core.Field("name", engine.Text(name)),
		core.Field("cached", engine.Bool(cached)), core.Field("summary", engine.Text(summary)))
	if kind != "" {
		more = append(more, core.Field("type", engine.Text(kind)))
	}
	return engine.Record(more...)
}

func explainEntry(c *engine.Cache, entry *engine.Entry, now engine.Instant, where string, more ...engine.Field) engine.Value {
	name, kind := core.Describe(c, entry.Recipe())
	draft := entry.Draft(now)
	left := draft.Lifetime - draft.Age
	summary := fmt.Sprintf("cached, fresh for %s more of %s", roughly(left), roughly(draft.Lifetime))
	if left <= 0 {
		summary = fmt.Sprintf("expired %s ago, and kept for %s more to revalidate or serve stale", roughly(-left), roughly(draft.Stale+left))
	}
	more = append(more, core.Field("ttl", core.DraftField(&draft, "ttl")), core.Field("remaining", core.DraftField(&draft, "remaining")))
	return explanation(c, name, kind, left > 0, summary+where, more...)
}

func (b *Binding) explainAbsence(places []located, now engine.Instant) engine.Value {
	place, refusal, when := places[0], engine.Refusal{}, engine.Instant(0)
	for _, candidate := range places {
		if last, at, known := candidate.cache.LastRefusal(candidate.recipe.Key); known && at > when {
			place, refusal, when = candidate, last, at
		}
	}
	name, kind := core.Describe(place.cache, place.recipe)
	if refusal.Reason == "" {
		summary := "not cached, and no refusal is remembered: it was not asked for, or has expired, been evicted or been purged"
		if !b.net.Serves(place.cache.Name()) {
			summary = "not cached: there is no listener for " + place.cache.Name()
		}
		if place.cache.Name() == "dns" && strings.Contains(name, "/") {
			summary += "; for a URL, write http://host/path in full"
		}
		return explanation(place.cache, name, kind, false, summary)
	}
	more := []engine.Field{core.Field("reason", engine.Text(string(refusal.Reason)))}
	summary := fmt.Sprintf("not cached: %s (%s ago)", refusal.Reason, roughly(now.Sub(when)))
	if refusal.Module != "" {
		more = append(more, core.Field("module", engine.Text(refusal.Module)))
		summary = fmt.Sprintf("not cached: %s (%s, %s ago)", refusal.Reason, refusal.Module, roughly(now.Sub(when)))
	}
	return explanation(place.cache, name, kind, false, summary, more...)
}

func roughly(d time.Duration) time.Duration {
	if d < 10*time.Second {
		return d.Round(time.Millisecond)
	}
	return d.Round(time.Second)
}

// functionByName declares a function that takes a name, whose key depends on the latest rules.
func (b *Binding) functionByName(name, usage, help string, call glua.LGFunction) {
	b.Object.Function(name, usage, help, func(L *glua.LState) int {
		b.rt.VM.Flush()
		return call(L)
	})
}
