package promote

import (
	"bytes"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// bench is an engine with the module loaded, and an origin whose responses have 100 bytes.
type bench struct {
	t      *testing.T
	engine *engine.Engine
	cache  *engine.Cache
	log    bytes.Buffer
}

// fields reads "policy=lru hits=3" as option changes.
func fields(text string) (changes []engine.Field) {
	for pair := range strings.FieldsSeq(text) {
		name, value, _ := strings.Cut(pair, "=")
		changes = append(changes, engine.Field{Name: name, Value: engine.Text(value)})
	}
	return changes
}

func newBench(t *testing.T, settings string) *bench {
	t.Helper()
	b := &bench{t: t}
	b.engine = engine.New(engine.Config{Protocols: []string{"dns", "http"}, Log: slog.New(slog.NewTextHandler(&b.log, nil))})
	t.Cleanup(b.engine.Close)
	b.cache = b.engine.Cache("http")
	if err := b.engine.LoadModule(Spec(), fields(settings)...); err != nil {
		t.Fatal(err)
	}
	return b
}

func (b *bench) configure(changes ...engine.Field) {
	b.t.Helper()
	if err := b.engine.EditModules(func(l *engine.Lineup) error { return l.Configure(moduleName, changes) }); err != nil {
		b.t.Fatal(err)
	}
}

// routes installs a route for each text of settings; "-" stands for a route without any.
func (b *bench) routes(settings ...string) []*engine.Route {
	b.t.Helper()
	var routes []*engine.Route
	for i, text := range settings {
		route := &engine.Route{Name: fmt.Sprintf("r%d", i)}
		if text != "-" {
			own, err := options().Apply(engine.Settings{}, fields(text))
			if err != nil {
				b.t.Fatal(err)
			}
			route.Options = map[string]engine.Settings{moduleName: own}
		}
		routes = append(routes, route)
	}
	b.cache.SetRoutes(routes)
	return routes
}

// send returns H for a hit, S for a miss that was stored, and O for any other trip to the origin.
func (b *bench) send(req engine.Request) string { return b.sendSized(req, 100) }

func (b *bench) sendSized(req engine.Request, size int) string {
	result := b.cache.Lookup(&req)
	defer b.cache.Finish(&req)
	if result.Status == engine.Hit || result.Status == engine.Join {
		return "H"
	}
	req.Length = int64(size)
	if result.Status == engine.Lead {
		if _, stored := result.Fill.Complete(&req, &engine.Draft{Value: make([]byte, size), Lifetime: time.Hour}); stored {
			return "S"
		}
	}
	return "O"
}

// expect sends a request per letter. A capital asks for its lower-case key without being able to store it, as a HEAD does.
func (b *bench) expect(route *engine.Route, requests, want string) {
	b.t.Helper()
	var got strings.Builder
	for _, letter := range strings.Split(requests, "") {
		req := engine.Request{Key: []byte(strings.ToLower(letter)), Route: route}
		if letter != string(req.Key) {
			req.Access = engine.ReadOnly
		}
		got.WriteString(b.send(req))
	}
	if got.String() != want {
		b.t.Errorf("%s gave %s, want %s", requests, got.String(), want)
	}
}

// expectStats takes the values in the order of the stat constants; those left out must not exist.
func (b *bench) expectStats(id string, want ...int) {
	b.t.Helper()
	var got []int
	for s := range statCount {
		if value, exists := b.engine.Metrics().Get(s.metric(id).Name); exists {
			got = append(got, int(value))
		}
	}
	if !slices.Equal(got, want) {
		b.t.Errorf("stats of %s are %v, want %v", id, got, want)
	}
}

func TestPolicies(t *testing.T) {
	for _, c := range []struct {
		settings, requests, pattern string
		stats                       []int
	}{
		{"policy=LRU", "aaaaaaaaaaa", "OOOOOOOOOSH", []int{11, 1, 1, 9, 1, 0, 0, 1}},
		{"policy=lru hits=0", "aaa", "OSH", []int{3, 1, 1, 1, 1, 0, 0, 1}},
		{"policy=lru hits=2 buckets=1", "abcdefghijkaaa", "OOOOOOOOOOOOSH", []int{14, 1, 1, 1, 12, 2, 9, 1}},
		{"policy=lru hits=3 buckets=10", "abcdefghijakab", "OOOOOOOOOOOOSO", []int{14, 0, 1, 2, 12, 1, 10, 0}},
		{"policy=lru hits=100 bytes=200", "aaaaa", "OOOSH", []int{5, 1, 1, 3, 1, 0, 0, 1}},
		{"policy=lru hits=100 bytes=199", "aaaa", "OOSH", []int{4, 1, 1, 2, 1, 0, 0, 1}},
		{"policy=lru hits=2 bytes=5000", "aaa", "OSH", []int{3, 1, 1, 1, 1, 0, 0, 1}},
		{"policy=lru hits=2", "AAAaA", "OOOSH", []int{5, 1, 1, 3, 1, 0, 0, 1}},
		{"policy=chance", "Aaa", "OSH", []int{3, 1, 2}},
		{"policy=chance sample=0", "aa", "SH", []int{2, 1, 1}},
	} {
		t.Run(c.settings, func(t *testing.T) {
			b := newBench(t, c.settings+" stats_enable_with_id=x")
			b.expect(nil, c.requests, c.pattern)
			b.expectStats("x", c.stats...)
		})
	}
}

func TestSampleIsAPercentage(t *testing.T) {
	const requests = 20000
	// The margins are over six standard deviations.
	for sample, want := range map[string][2]float64{"10%": {1730, 2270}, "10": {1730, 2270}, "0.5": {35, 165}} {
		for policy, counted := range map[string]stat{policyChance: statPromoted, policyLRU: statLRUMiss} {
			b := newBench(t, "stats_enable_with_id=x policy="+policy+" sample="+sample)
			for i := range requests {
				b.send(engine.Request{Key: fmt.Append(nil, i)})
			}
			if got, _ := b.engine.Metrics().Get(counted.metric("x").Name); got < want[0] || got > want[1] {
				t.Errorf("%s with sample %s considered %v of %d misses", policy, sample, got, requests)
			}
		}
	}
}

func TestInternalRequests(t *testing.T) {
	prefetch := func() engine.Request { return engine.Request{Key: []byte("a"), Job: &engine.Job{}} }
	b := newBench(t, "policy=lru hits=2 stats_enable_with_id=x")
	if got := b.send(prefetch()); got != "S" {
		t.Errorf("an exempt prefetch gave %s", got)
	}
	b.expectStats("x", 0, 0, 0, 0, 0, 0, 0, 0)

	b = newBench(t, "policy=lru hits=2 stats_enable_with_id=x internal_enabled=true")
	if got := b.send(prefetch()) + b.send(prefetch()); got != "OS" {
		t.Errorf("counted prefetches gave %s", got)
	}
	b.expectStats("x", 2, 0, 1, 1, 1, 0, 0, 1)
}

func TestPromotionInvitesNothing(t *testing.T) {
	b := newBench(t, "policy=chance")
	b.cache.Attach(nil, engine.AdmitInvited)
	b.expect(nil, "aa", "OO")
}

func TestRouteSettingsReplaceTheModules(t *testing.T) {
	b := newBench(t, "policy=lru hits=3")
	routes := b.routes("-", "policy=lru hits=2", "")
	b.expect(routes[0], "aaaa", "OOSH")
	b.expect(routes[1], "bbb", "OSH")
	b.expect(routes[2], "cc", "SH")
}

func TestSharingByLabel(t *testing.T) {
	const lru = "policy=lru hits=2 "
	for _, c := range []struct{ first, second, pattern, warning string }{
		{"", "", "O", ""},
		{"label=x", "label=y", "O", ""},
		{"label=x", "label=x", "S", ""},
		{"label=x", "label=x sample=0.000001", "S", "its sample is ignored"},
		{"label=x", "label=x hits=1", "O", "differ in hits"},
		{"label=x", "label=x buckets=20 bytes=1", "O", "rule r1: cannot share label 'x' with rule r0, because they differ in bytes, buckets"},
		{"label=x", "label=x internal_enabled=1", "O", "differ in internal_enabled"},
		{"label=x", "label=x stats_enable_with_id=s", "O", "differ in stats_enable_with_id"},
	} {
		b := newBench(t, "")
		routes := b.routes(lru+c.first, lru+c.second)
		b.expect(routes[0], "a", "O")
		b.expect(routes[1], "a", c.pattern)
		if log := b.log.String(); !strings.Contains(log, c.warning) || c.warning == "" && log != "" {
			t.Errorf("%q and %q logged %q, want %q", c.first, c.second, log, c.warning)
		}
	}
}

func TestRulesWithOneIDAddUp(t *testing.T) {
	b := newBench(t, "")
	routes := b.routes("policy=lru hits=2 stats_enable_with_id=x", "policy=lru hits=5 stats_enable_with_id=x")
	b.expect(routes[0], "abb", "OOS")
	b.expect(routes[1], "cd", "OO")
	b.expectStats("x", 5, 0, 1, 1, 4, 0, 3, 1)
}

func TestTrackersOutliveAReloadUnlessRetuned(t *testing.T) {
	const kept, changed = "policy=lru hits=3 stats_enable_with_id=kept", "policy=lru hits=2 stats_enable_with_id=old"
	b := newBench(t, "")
	before := b.routes(kept, changed)
	b.expect(before[0], "a", "O")
	b.expect(before[1], "b", "O")
	after := b.routes(kept, "policy=lru hits=2 buckets=50")
	b.expect(before[0], "a", "O") // a request that matched its route before the reload
	b.expect(after[0], "a", "S")
	b.expect(after[1], "bb", "OS")
	b.expectStats("kept", 3, 0, 1, 2, 1, 0, 0, 1)
	b.expectStats("old")
	slot, _ := b.engine.Modules().Slot(moduleName)
	rules, _ := slot.Spec.Functions[0].Call(slot.Module, nil)
	if got, want := rules.Items()[0].String(), "{ rule = 'r0', protocol = 'http', policy = 'lru', promoted = 1, refused = 2, tracked = 0 }"; got != want {
		t.Errorf("listed %s, want %s", got, want)
	}

	b.engine.Close()
	b.expectStats("kept")
}

func TestProtocolsAreTrackedApart(t *testing.T) {
	b := newBench(t, "policy=lru hits=2 stats_enable_with_id=x")
	b.expect(nil, "a", "O")
	web := b.cache
	b.cache = b.engine.Cache("dns")
	b.expect(nil, "z", "S")
	b.configure(engine.Field{Name: "protocols", Value: engine.Texts("dns", "http")})
	b.expect(nil, "ab", "OO")
	b.cache = web
	b.expect(nil, "a", "S")
	b.expectStats("x", 4, 0, 1, 1, 3, 0, 2, 1)
	b.configure(engine.Field{Name: "protocols", Value: engine.Texts("http")})
	b.expectStats("x", 4, 0, 1, 1, 3, 0, 0, 1)
}

func TestSurprisesAreLoggedOnce(t *testing.T) {
	for settings, want := range map[string]string{
		"policy=lru buckets=3":                "buckets = 3 is raised",
		"policy=lru sample=0":                 "sample = 0 means every miss",
		"policy=chance hits=3":                "hits is ignored",
		"policy=chance disable_on_redirect=1": "disable_on_redirect has no effect",
	} {
		b := newBench(t, settings)
		b.configure(engine.Field{Name: "protocols", Value: engine.Texts("dns", "http")})
		if got := strings.Count(b.log.String(), want); got != 1 {
			t.Errorf("%s logged %q %d times:\n%s", settings, want, got, &b.log)
		}
	}
}

func TestBadSettingsAreNamed(t *testing.T) {
	b := newBench(t, "")
	for settings, want := range map[string]string{
		"hits=3":                           "hits needs a policy",
		"policy=fifo":                      "policy must be one of 'lru', 'chance'",
		"policy=lru sample=abc":            "sample must be a percentage",
		"policy=lru sample=101":            "sample must be a percentage",
		"policy=lru bytes=1K":              "bytes must be a whole number",
		"policy=lru hits=-1":               "hits must be a whole number",
		"policy=lru hits=2.5":              "hits must be a whole number",
		"policy=lru stats_enable_with_id=": "stats_enable_with_id is not valid",
	} {
		if err := b.engine.LoadModule(Spec(), fields(settings)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", settings, err, want)
		}
	}
}

func TestCountsStayExactUnderConcurrentReloads(t *testing.T) {
	const settings, clients, each = "policy=lru hits=1000000 stats_enable_with_id=x", 4, 2000
	b := newBench(t, "")
	route := b.routes(settings)[0]
	var group sync.WaitGroup
	for range clients {
		group.Go(func() {
			for i := range each {
				b.send(engine.Request{Key: fmt.Append(nil, i%50), Route: route})
			}
		})
	}
	for range 50 {
		b.routes(settings)
	}
	group.Wait()
	b.expectStats("x", clients*each, 0, 0, clients*each-50, 50, 0, 50, 0)
}

func TestAHitAllocatesNothing(t *testing.T) {
	b := newBench(t, "")
	route := b.routes("policy=lru hits=2 stats_enable_with_id=x")[0]
	b.expect(route, "aaa", "OSH")
	req := &engine.Request{Key: []byte("a"), Route: route}
	if allocations := testing.AllocsPerRun(100, func() {
		b.cache.Lookup(req)
		b.cache.Finish(req)
	}); allocations != 0 {
		t.Errorf("a hit allocates %v times", allocations)
	}
}
