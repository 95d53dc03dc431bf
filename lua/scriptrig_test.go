package lua

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/console"
)

// scriptRig is a host without front ends, on a virtual clock. Its keys are their own names.
type scriptRig struct {
	testing.TB
	host   *Host
	engine *engine.Engine
	clock  *engine.VirtualClock
	dir    string

	mu      sync.Mutex
	log     strings.Builder
	fetches []string
}

// newScriptRig loads a config, beside which lie modules given as name, source, name, source.
func newScriptRig(t testing.TB, config string, modules ...string) *scriptRig {
	t.Helper()
	r := &scriptRig{TB: t, dir: t.TempDir(), clock: engine.NewVirtualClock(time.Unix(1.8e9, 0))}
	r.engine = engine.New(engine.Config{Protocols: []string{"dns", "resp", "http"}, Clock: r.clock, Log: slog.New(slog.NewTextHandler(r, nil))})
	for _, c := range r.engine.Caches() {
		c.Attach(rigOrigin{rig: r, cache: c}, engine.AdmitAll)
	}
	r.host = NewHost(Options{Engine: r.engine, Offline: true})
	t.Cleanup(func() {
		r.host.Close(context.Background())
		r.engine.Close()
	})
	for i := 0; i < len(modules); i += 2 {
		r.writeModule(modules[i], modules[i+1])
	}
	r.write("config.lua", config)
	if err := r.host.Load(Source{Path: filepath.Join(r.dir, "config.lua")}); err != nil {
		t.Fatal(err)
	}
	r.engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: engine.DefaultSize}})
	return r
}

// writeModule keeps the body's line numbers. The deadline is long unless the body sets it,
// so that a busy machine does not skip hooks.
func (r *scriptRig) writeModule(name, body string) {
	r.write("modules/"+name+".lua", "local M = { hooks = {}, deadline = 10000 } "+body+"\nreturn M")
}

func (r *scriptRig) write(name, content string) {
	path := filepath.Join(r.dir, name)
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)); err != nil {
		r.Fatal(err)
	}
}

func (r *scriptRig) Write(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(p)
}

func (r *scriptRig) logged(text string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Count(r.log.String(), text)
}

func (r *scriptRig) wantLogged(text string, times int) {
	r.Helper()
	if got := r.logged(text); got != times {
		r.Errorf("%q is logged %d times, want %d:\n%s", text, got, times, r.log.String())
	}
}

func (r *scriptRig) eval(source string) console.Reply {
	return r.host.commands().Evaluate(source, console.JSON)
}

func (r *scriptRig) do(source string) {
	r.Helper()
	if reply := r.eval(source); reply.Failed {
		r.Fatalf("%s: %s", source, reply.Text)
	}
}

func (r *scriptRig) want(source, json string) {
	r.Helper()
	if reply := r.eval(source); reply.Failed || reply.Text != json {
		r.Errorf("%s gives %s, want %s", source, reply.Text, json)
	}
}

func (r *scriptRig) wantError(source, part string) {
	r.Helper()
	if reply := r.eval(source); !reply.Failed || !strings.Contains(reply.Text, part) {
		r.Errorf("%s gives %s, want an error with %q", source, reply.Text, part)
	}
}

// ask makes a DNS request whose answer lives for a minute.
func (r *scriptRig) ask(name string) engine.Outcome { return r.askOn("dns", name) }

func (r *scriptRig) askOn(protocol, name string) engine.Outcome {
	return r.serve(r.engine.Cache(protocol), &engine.Request{Key: []byte(name), Client: netip.MustParseAddr("::ffff:192.0.2.9")})
}

func (r *scriptRig) serve(c *engine.Cache, req *engine.Request) engine.Outcome {
	result := c.Lookup(req)
	if result.Status == engine.Paused {
		result = c.Resume(context.Background(), req)
	}
	if result.Status == engine.Lead {
		r.mu.Lock()
		r.fetches = append(r.fetches, string(req.Key))
		r.mu.Unlock()
		result.Fill.Complete(req, &engine.Draft{Value: []byte("value"), Lifetime: time.Minute})
	}
	c.Finish(req)
	return req.Outcome
}

func (r *scriptRig) wantOutcomes(name string, outcomes ...string) {
	r.Helper()
	for i, want := range outcomes {
		if got := r.ask(name).String(); got != want {
			r.Errorf("request %d for %s ends as %s, want %s\n%s", i+1, name, got, want, r.log.String())
		}
	}
}

type rigOrigin struct {
	engine.Origin
	rig   *scriptRig
	cache *engine.Cache
}

func (o rigOrigin) Repeat(_ context.Context, job *engine.Job) error {
	o.rig.serve(o.cache, &engine.Request{Key: []byte(job.Recipe.Key), Job: job})
	return nil
}

func (rigOrigin) Describe(recipe engine.Recipe) (name, kind string) { return recipe.Key, "" }

func (rigOrigin) Locate(name, _ string) ([]engine.Recipe, error) {
	return []engine.Recipe{{Key: name}}, nil
}

func (rigOrigin) Select(selector engine.Selector) ([]engine.Purge, error) {
	return []engine.Purge{{Kind: engine.PurgeKey, Text: selector.Name}}, nil
}
