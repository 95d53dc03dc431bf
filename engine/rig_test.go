package engine

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"time"
)

// rig is a front end and its origin in one, on a virtual clock.
type rig struct {
	t      testing.TB
	engine *Engine
	cache  *Cache
	clock  *VirtualClock
	// answer is the origin; asked counts by key.
	answer func(key string) (Draft, error)
	asked  map[string]int
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t, clock: NewVirtualClock(time.Date(2026, 1, 5, 12, 0, 0, 0, time.UTC)), asked: map[string]int{}}
	r.engine = New(Config{Protocols: []string{"test"}, Clock: r.clock})
	r.cache = r.engine.Cache("test")
	r.cache.Attach(r, AdmitAll)
	r.answer = func(key string) (Draft, error) { return Draft{Value: []byte(key), Lifetime: time.Minute}, nil }
	t.Cleanup(r.engine.Close)
	return r
}

func (r *rig) get(key string) Outcome { return r.do(&Request{Key: []byte(key)}) }

func (r *rig) do(req *Request) Outcome {
	result := r.cache.Lookup(req)
	defer r.cache.Finish(req)
	if result.Status == Lead || result.Status == Pass && req.Job == nil {
		r.asked[string(req.Key)]++
	}
	if result.Status == Lead {
		if draft, err := r.answer(string(req.Key)); err != nil {
			req.Outcome = OutcomeError
			result.Fill.Fail(req, err)
		} else {
			result.Fill.Complete(req, &draft)
		}
	}
	return req.Outcome
}

// open leaves a fill for the test to end.
func (r *rig) open(req *Request) *Fill {
	r.t.Helper()
	result := r.cache.Lookup(req)
	if result.Status != Lead {
		r.t.Fatalf("%s has status %d, want Lead", req.Key, result.Status)
	}
	return result.Fill
}

func (r *rig) expect(key string, want Outcome) {
	r.t.Helper()
	if got := r.get(key); got != want {
		r.t.Fatalf("%s is a %s, want a %s", key, got, want)
	}
}

func (r *rig) metric(name string) int {
	value, _ := r.engine.Metrics().Get("test." + name)
	return int(value)
}

func (r *rig) limit(limits Limits) { r.engine.Resize(Sizing{Limits: limits}) }

func (r *rig) hook(name string, hooks Hooks) {
	r.t.Helper()
	if err := r.engine.LoadModule(&ModuleSpec{Name: name, New: func(*Engine) Module { return hookModule(hooks) }}); err != nil {
		r.t.Fatal(err)
	}
}

type hookModule Hooks

func (hookModule) Configure(Settings)   {}
func (m hookModule) Hooks(*Cache) Hooks { return Hooks(m) }
func (hookModule) Close()               {}

func (r *rig) Repeat(_ context.Context, job *Job) error {
	r.do(&Request{Key: []byte(job.Recipe.Key), Job: job})
	return nil
}

func (*rig) Describe(recipe Recipe) (name, kind string) { return recipe.Key, "" }
func (*rig) Locate(name, _ string) ([]Recipe, error)    { return []Recipe{{Key: name}}, nil }
func (*rig) Select(Selector) ([]Purge, error)           { return nil, errors.ErrUnsupported }
func (*rig) Upstreams() []Upstream                      { return nil }

// Matcher reads a pattern as a prefix.
func (*rig) Matcher(pattern string) (func([]byte) bool, error) {
	return func(key []byte) bool { return bytes.HasPrefix(key, []byte(pattern)) }, nil
}

// language is the detail of a request whose responses vary by one value.
type language string

func (language) Name() string                                { return "" }
func (language) Field(string) (Value, bool)                  { return Value{}, false }
func (language) Method(string) func([]Value) (Value, error)  { return nil }
func (l language) AppendVariant(dst []byte, _ string) []byte { return append(dst, l...) }

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
