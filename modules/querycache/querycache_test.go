package querycache

import (
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// bench is the module on a virtual clock, with a cache of each kind of admission.
type bench struct {
	*engine.Engine
	t     *testing.T
	clock *engine.VirtualClock
}

type named string

func (n named) Name() string                                           { return string(n) }
func (named) Field(string) (engine.Value, bool)                        { return engine.Value{}, false }
func (named) Method(string) func([]engine.Value) (engine.Value, error) { return nil }

func set(name string, value engine.Value) engine.Field { return engine.Field{Name: name, Value: value} }

func newBench(t *testing.T, changes ...engine.Field) *bench {
	t.Helper()
	b := &bench{t: t, clock: engine.NewVirtualClock(time.Unix(1e9, 0))}
	b.Engine = engine.New(engine.Config{Protocols: []string{"resp", "http"}, Clock: b.clock})
	t.Cleanup(b.Close)
	b.Cache("resp").Attach(nil, engine.AdmitInvited)
	if err := b.LoadModule(Spec(), append(changes, set("enabled", engine.Bool(true)))...); err != nil {
		t.Fatal(err)
	}
	return b
}

func (b *bench) configure(changes ...engine.Field) {
	b.t.Helper()
	if err := b.EditModules(func(l *engine.Lineup) error { return l.Configure(moduleName, changes) }); err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) ask(protocol, key string, draft engine.Draft) engine.Outcome {
	cache, req := b.Cache(protocol), &engine.Request{Key: []byte(key), Detail: named(key)}
	if result := cache.Lookup(req); result.Status == engine.Lead {
		result.Fill.Complete(req, &draft)
	}
	cache.Finish(req)
	return req.Outcome
}

func unstated() engine.Draft { return engine.Draft{Value: make([]byte, 100), Unstated: true} }

// run asks for a key at an even rate, and counts the outcomes.
func (b *bench) run(protocol, key string, draft engine.Draft, perSecond, seconds int) map[engine.Outcome]int {
	outcomes := map[engine.Outcome]int{}
	for range perSecond * seconds {
		outcomes[b.ask(protocol, key, draft)]++
		b.clock.Advance(time.Second / time.Duration(perSecond))
	}
	return outcomes
}

func TestHotKeyIsFetchedOncePerExpire(t *testing.T) {
	b := newBench(t, set("hot_qps", engine.Number(100)), set("expire", engine.Number(500)))
	if hits := b.run("resp", "k", unstated(), 50, 5)[engine.OutcomeHit]; hits != 0 {
		t.Errorf("a key at half the rate had %d hits", hits)
	}
	if b.run("resp", "k", unstated(), 200, 1)[engine.OutcomeHit] == 0 {
		t.Error("a key at twice the rate was not cached within a second")
	}
	if misses := b.run("resp", "k", unstated(), 200, 10)[engine.OutcomeMiss]; misses != 20 {
		t.Errorf("%d fetches in 20 lifetimes", misses)
	}
	m, _ := engine.FindModule[*module](b.Engine)
	if puts, gets, hits := m.Rates("resp"); math.Round(puts) != 2 || math.Round(gets) != 200 || math.Round(hits) != 198 {
		t.Errorf("rates: %v puts, %v gets, %v hits", puts, gets, hits)
	}
	hot, _ := m.listHot(nil)
	if rows := hot.Items(); len(rows) != 1 || rows[0].Get("key").Text() != "k" || math.Abs(rows[0].Get("qps").Number()-200) > 20 {
		t.Errorf("hot keys: %s", hot)
	}
	b.run("resp", "k", unstated(), 10, 5)
	if hits := b.run("resp", "k", unstated(), 10, 2)[engine.OutcomeHit]; hits != 0 {
		t.Errorf("a key that has cooled had %d hits", hits)
	}
}

func TestOtherProtocolsKeepTheirOwnRules(t *testing.T) {
	b := newBench(t, set("hot_qps", engine.Number(10)), set("protocols", engine.Texts("http")), set("exclude", engine.Texts("/live")))
	for _, c := range []struct {
		protocol, key string
		draft         engine.Draft
		misses        int
	}{
		{"http", "/unstated", unstated(), 4},
		{"http", "/live/feed", unstated(), 200},
		{"http", "/forbidden", engine.Draft{}, 200},
		{"http", "/stated", engine.Draft{Lifetime: time.Hour}, 0},
		{"resp", "k", unstated(), 200},
	} {
		b.run(c.protocol, c.key, c.draft, 50, 1)
		if misses := b.run(c.protocol, c.key, c.draft, 50, 4)[engine.OutcomeMiss]; misses != c.misses {
			t.Errorf("%s: %d misses, want %d", c.key, misses, c.misses)
		}
	}
	b.run("http", "/unstated", unstated(), 30, 1)
	b.configure(set("enabled", engine.Number(0)))
	if cache := b.Cache("http"); len(cache.Peek("/unstated")) != 0 || len(cache.Peek("/stated")) != 1 {
		t.Error("disabling must drop the module's entries, and only those")
	}
}

func TestEveryKeyModeEvictsTheLeastRecentlyUsed(t *testing.T) {
	b := newBench(t, set("mode", engine.Number(1)), set("max_size", engine.Number(4000)))
	for i := range 100 {
		b.ask("resp", strconv.Itoa(i), unstated())
		if outcome := b.ask("resp", "0", unstated()); outcome != engine.OutcomeHit {
			t.Fatalf("after %d keys, the one in use was a %s", i, outcome)
		}
	}
	cache := b.Cache("resp")
	if usage := cache.Usage(); usage.Bytes > 4000 || usage.Limits.Eviction != engine.LRU || len(cache.Peek("1")) != 0 || len(cache.Peek("99")) != 1 {
		t.Errorf("usage: %+v", usage)
	}
}

func TestChangesDropOnlyWhatTheyOutlaw(t *testing.T) {
	for _, c := range []struct {
		change engine.Field
		want   engine.Outcome
	}{
		{set("hot_qps", engine.Number(9)), engine.OutcomeHit},
		{set("expire", engine.Number(2000)), engine.OutcomeHit},
		{set("expire", engine.Number(900)), engine.OutcomeMiss},
		{set("mode", engine.Number(0)), engine.OutcomeMiss},
		{set("include", engine.Texts("x")), engine.OutcomeMiss},
		{set("protocols", engine.Texts("http")), engine.OutcomeMiss},
	} {
		b := newBench(t, set("mode", engine.Number(1)))
		b.ask("resp", "k", unstated())
		if b.configure(c.change); b.ask("resp", "k", unstated()) != c.want {
			t.Errorf("%s = %s: want a %s", c.change.Name, c.change.Value, c.want)
		}
	}
}

func TestLimitsLetTheirRateThrough(t *testing.T) {
	for option, value := range map[string]int{"qps_limit": 50, "bandwidth_limit": 50 * 100} {
		b := newBench(t, set("mode", engine.Number(1)), set("expire", engine.Number(60000)), set(option, engine.Number(value)))
		if denied := b.run("resp", "k", unstated(), 40, 3)[engine.OutcomeDenied]; denied != 0 {
			t.Errorf("%s refused %d reads below the limit", option, denied)
		}
		b.run("resp", "k", unstated(), 500, 1)
		if hits := b.run("resp", "k", unstated(), 500, 4)[engine.OutcomeHit]; hits != 200 {
			t.Errorf("%s let %d reads through in 4 s, want 200", option, hits)
		}
	}
}
