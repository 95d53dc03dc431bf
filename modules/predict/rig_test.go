package predict

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/stats"
)

const day = 24 * time.Hour

// rig is an engine with predict and stats, on a virtual clock, in front of an origin that answers at once.
type rig struct {
	engine.Origin // what is not defined here is never called

	t      testing.TB
	clock  *engine.VirtualClock
	start  engine.Instant
	engine *engine.Engine
	cache  *engine.Cache
	spec   *engine.ModuleSpec

	ttl time.Duration
	// draft, if set, adjusts each response.
	draft func(key string, draft *engine.Draft)
	down  bool
	// language is that of the request being fetched.
	language string
	random   *rand.Rand

	mu         sync.Mutex
	fetches    int
	prefetches []prefetch
}

type prefetch struct {
	key string
	at  time.Duration // since the start
}

func monday() time.Time { return time.Date(2024, time.January, 1, 0, 0, 0, 0, time.UTC) }

// newRig takes predict's options as names and numbers in turn.
func newRig(t testing.TB, ttl time.Duration, options ...any) *rig {
	t.Helper()
	return newRigAt(t, monday(), ttl, options...)
}

func newRigAt(t testing.TB, start time.Time, ttl time.Duration, options ...any) *rig {
	t.Helper()
	r := &rig{t: t, clock: engine.NewVirtualClock(start), ttl: ttl, spec: Spec(), random: rand.New(rand.NewPCG(1, 2))}
	r.start, r.engine = r.clock.Now(), engine.New(engine.Config{Protocols: []string{"dns"}, Clock: r.clock})
	t.Cleanup(r.engine.Close)
	r.cache = r.engine.Cache("dns")
	r.cache.Attach(r, engine.AdmitAll)
	if err := r.engine.LoadModule(stats.Spec()); err != nil {
		t.Fatal(err)
	}
	r.configure(options...)
	return r
}

func (r *rig) configure(options ...any) {
	r.t.Helper()
	var changes []engine.Field
	for i := 0; i < len(options); i += 2 {
		changes = append(changes, engine.Field{Name: options[i].(string), Value: engine.Text(fmt.Sprint(options[i+1]))})
	}
	if err := r.engine.LoadModule(r.spec, changes...); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) module() *module {
	m, _ := engine.FindModule[*module](r.engine)
	return m
}

func (r *rig) elapsed() time.Duration { return r.clock.Now().Sub(r.start) }

// at moves the clock on to a time since the start.
func (r *rig) at(when time.Duration) *rig {
	r.clock.Advance(when - r.elapsed())
	return r
}

// ask reports whether a client's request was a hit.
func (r *rig) ask(key string) bool { return r.lookup(&engine.Request{Key: []byte(key)}) == engine.Hit }

func (r *rig) lookup(req *engine.Request) engine.Status {
	result := r.cache.Lookup(req)
	defer r.cache.Finish(req)
	if result.Status != engine.Lead {
		return result.Status
	}
	r.mu.Lock()
	if r.fetches++; req.Job != nil {
		r.prefetches = append(r.prefetches, prefetch{string(req.Key), r.elapsed()})
	}
	r.mu.Unlock()
	draft := engine.Draft{Value: []byte("value"), Lifetime: r.ttl}
	if r.draft != nil {
		if detail, varies := req.Detail.(language); varies {
			r.language = detail.value
		}
		r.draft(string(req.Key), &draft)
	}
	if r.down {
		result.Fill.Fail(req, errors.New("the origin is down"))
	} else {
		result.Fill.Complete(req, &draft)
	}
	return result.Status
}

func (r *rig) Repeat(_ context.Context, job *engine.Job) error {
	r.lookup(&engine.Request{Key: []byte(job.Recipe.Key), Job: job, Detail: language{value: job.Recipe.Extra}})
	return nil
}

func (*rig) Describe(recipe engine.Recipe) (name, kind string) { return recipe.Key, "A" }

func (*rig) Locate(name, _ string) ([]engine.Recipe, error) { return []engine.Recipe{{Key: name}}, nil }

// language is the detail of a request whose response varies.
type language struct {
	engine.Detail
	value string
}

func (l language) AppendVariant(dst []byte, _ string) []byte { return append(dst, l.value...) }

func (r *rig) metric(name string) int {
	r.t.Helper()
	value, exists := r.engine.Metrics().Get("predict." + name)
	if !exists {
		r.t.Fatalf("there is no metric predict.%s", name)
	}
	return int(value)
}

func (r *rig) wantMetrics(want map[string]int) {
	r.t.Helper()
	for name, value := range want {
		if got := r.metric(name); got != value {
			r.t.Errorf("at %v predict.%s is %d, want %d", r.elapsed(), name, got, value)
		}
	}
}

func (r *rig) wantHit(key string) {
	r.t.Helper()
	if !r.ask(key) {
		r.t.Errorf("%s missed at %v; prefetches: %v", key, r.elapsed(), r.prefetches[max(len(r.prefetches)-10, 0):])
	}
}

func (r *rig) wantMiss(key string) {
	r.t.Helper()
	if r.ask(key) {
		r.t.Errorf("%s hit at %v", key, r.elapsed())
	}
}

func (r *rig) upcoming() []engine.Value {
	r.t.Helper()
	list, err := r.module().listUpcoming(nil)
	if err != nil {
		r.t.Fatal(err)
	}
	return list.Items()
}

// mostPrefetchesWithin returns the most prefetches, from a time on, in any span of that length.
func (r *rig) mostPrefetchesWithin(span, from time.Duration) (most int) {
	first := 0
	for i, p := range r.prefetches {
		for first <= i && (r.prefetches[first].at < from || p.at-r.prefetches[first].at >= span) {
			first++
		}
		most = max(most, i+1-first)
	}
	return most
}
