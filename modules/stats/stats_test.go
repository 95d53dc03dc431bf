package stats

import (
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

type rig struct {
	engine.Origin // what is not defined here is never called
	*module
	clock *engine.VirtualClock
	cache *engine.Cache
}

func newRig(t *testing.T) *rig {
	t.Helper()
	r := &rig{clock: engine.NewVirtualClock(time.Unix(1e9, 0))}
	e := engine.New(engine.Config{Protocols: []string{"dns", "idle"}, Clock: r.clock})
	t.Cleanup(e.Close)
	r.cache = e.Cache("dns")
	r.cache.Attach(r, engine.AdmitAll)
	if err := e.LoadModule(Spec()); err != nil {
		t.Fatal(err)
	}
	r.module, _ = engine.FindModule[*module](e)
	return r
}

func (*rig) Describe(recipe engine.Recipe) (name, kind string) { return recipe.Key, "A" }

func (*rig) Upstreams() []engine.Upstream {
	return []engine.Upstream{{Address: "192.0.2.1", RoundTrip: 1500 * time.Microsecond}, {Address: "192.0.2.2"}}
}

func (r *rig) ask(key string) { r.lookup(&engine.Request{Key: []byte(key)}) }

func (r *rig) lookup(req *engine.Request) {
	if result := r.cache.Lookup(req); result.Status == engine.Lead {
		result.Fill.Complete(req, &engine.Draft{Lifetime: time.Hour})
	}
	r.cache.Finish(req)
}

func (r *rig) drain() (keys []string, complete bool) {
	complete = r.DrainDemand(r.cache, func(entry *engine.Entry, _ engine.Instant) { keys = append(keys, string(entry.Key())) })
	return keys, complete
}

func TestFrequentCountsTheSecondsWithDemand(t *testing.T) {
	r := newRig(t)
	r.ask("rare")
	for range 3 {
		r.clock.Advance(time.Second)
		r.ask("often")
		r.ask("often")
	}
	want := "{ { count = 3, name = 'often', type = 'A', protocol = 'dns', idle = 0 }, { count = 1, name = 'rare', type = 'A', protocol = 'dns', idle = 3 } }"
	if got := r.listFrequent().String(); got != want {
		t.Errorf("frequent() is %s", got)
	}
	if r.clearFrequent(); len(r.listFrequent().Items()) > 0 {
		t.Errorf("after clearing, frequent() is %s", r.listFrequent())
	}
}

func TestLookingAndClearingTakeNothingFromTheDrain(t *testing.T) {
	r := newRig(t)
	r.drain()
	r.ask("a")
	r.listFrequent()
	r.ask("b")
	r.clearFrequent()
	r.ask("c")
	r.clock.Advance(time.Second)
	if keys, complete := r.drain(); !complete || !slices.Equal(keys, []string{"a", "b", "c"}) {
		t.Errorf("drained %v, complete %v", keys, complete)
	}
	if keys, _ := r.drain(); keys != nil || len(r.listFrequent().Items()) != 1 {
		t.Errorf("drained %v again; frequent() is %s", keys, r.listFrequent())
	}
}

func TestFloodStaysWithinBounds(t *testing.T) {
	r := newRig(t)
	for range 5 {
		r.ask("often")
		r.clock.Advance(time.Second)
	}
	for i := range ringSize + 10 {
		r.ask(fmt.Sprint(i))
	}
	if keys, complete := r.drain(); complete || len(keys) != ringSize || r.dropped.Value() != 10 {
		t.Errorf("drained %d, complete %v, dropped %d", len(keys), complete, r.dropped.Value())
	}
	if list := r.listFrequent().Items(); len(list) != maxRows || list[0].Get("name").Text() != "often" {
		t.Errorf("%d rows, led by %s", len(list), list[0])
	}
	if _, complete := r.drain(); !complete {
		t.Error("the overflow was reported twice")
	}
}

func TestEverySightingArrivesOnce(t *testing.T) {
	r := newRig(t)
	const clients, each = 4, 3000
	var asking sync.WaitGroup
	for client := range clients {
		asking.Go(func() {
			for i := range each {
				r.ask(fmt.Sprint(client, "-", i))
			}
		})
	}
	var all []string
	for range 100 {
		keys, _ := r.drain()
		all = append(all, keys...)
	}
	asking.Wait()
	rest, _ := r.drain()
	all = slices.Sorted(slices.Values(append(all, rest...)))
	if total, different := len(all), len(slices.Compact(all)); total != clients*each || different != total {
		t.Errorf("%d sightings of %d keys", total, different)
	}
}

func TestASightingAllocatesNothing(t *testing.T) {
	r := newRig(t)
	req := &engine.Request{Key: []byte("a")}
	r.lookup(req)
	allocations := testing.AllocsPerRun(100, func() {
		r.clock.Suspend(time.Second)
		r.lookup(req)
	})
	if keys, _ := r.drain(); allocations != 0 || len(keys) != 102 {
		t.Errorf("%v allocations for each of %d sightings", allocations, len(keys))
	}
}

func TestUpstreams(t *testing.T) {
	if got := newRig(t).listUpstreams().String(); got != "{ 192.0.2.1 = { 1.5 } }" {
		t.Errorf("upstreams() is %s", got)
	}
}
