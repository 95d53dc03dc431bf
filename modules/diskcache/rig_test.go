package diskcache

import (
	"bytes"
	"context"
	"log/slog"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a front end and its origin in one, on a virtual clock.
type rig struct {
	engine.Origin
	t      testing.TB
	path   string
	clock  *engine.VirtualClock
	engine *engine.Engine
	cache  *engine.Cache
	spec   *engine.ModuleSpec
	fail   atomic.Pointer[folder.Intercept]
	// answer is the origin. Its body is the key, the variant and the version, repeated.
	answer  func(key string) engine.Draft
	version atomic.Int64

	mu  sync.Mutex
	log strings.Builder
}

func epoch() time.Time { return time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC) }

func unstartedRig(t testing.TB) *rig {
	r := &rig{t: t, path: t.TempDir(), clock: engine.NewVirtualClock(epoch())}
	r.answer = func(string) engine.Draft { return engine.Draft{Lifetime: time.Minute, Stale: time.Hour, Length: 1000} }
	r.spec = Spec()
	t.Cleanup(func() { r.engine.Close() })
	return r
}

func newRig(t testing.TB) *rig { return unstartedRig(t).start() }

// newFaultyRig has every read wait, as one from the device does.
func newFaultyRig(t testing.TB) *rig {
	r := unstartedRig(t)
	r.spec = newSpec(r.beforeCall, nil)
	return r
}

func (r *rig) beforeCall(op folder.Op, name string) error {
	if fail := r.fail.Load(); fail != nil {
		return (*fail)(op, name)
	}
	return nil
}

func (r *rig) intercept(f folder.Intercept) { r.fail.Store(&f) }

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(line)
}

func (r *rig) errorsLogged() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return strings.Count(r.log.String(), "level=ERROR")
}

func (r *rig) start() *rig {
	r.engine = engine.New(engine.Config{Protocols: []string{"http"}, Clock: r.clock, Log: slog.New(slog.NewTextHandler(r, nil))})
	r.cache = r.engine.Cache("http")
	r.cache.Attach(r, engine.AdmitAll)
	r.must(r.engine.LoadModule(r.spec, engine.Field{Name: "path", Value: engine.Text(r.path)}, engine.Field{Name: "size", Value: engine.Number(16 << 20)}))
	return r
}

// crash goes on from the files as they are, with nothing in memory.
func (r *rig) crash() {
	r.settle()
	path := r.t.TempDir()
	r.must(os.CopyFS(path, os.DirFS(r.path)))
	r.engine.Close()
	r.path = path
	r.start()
}

func (r *rig) settle() {
	if m, real := r.cache.Tier().(*module); real && m.disk.Load() != nil {
		for log := m.disk.Load().log; !log.Await(context.Background(), 0); {
			time.Sleep(time.Millisecond)
		}
	}
}

func (r *rig) forgetMemory() {
	r.settle()
	_, _ = r.cache.Invalidate(engine.Purge{Kind: engine.PurgeAll})
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) purge(purge engine.Purge) int {
	r.t.Helper()
	found, err := r.cache.Purge(purge)
	r.must(err)
	return found
}

func (*rig) Matcher(pattern string) (func([]byte) bool, error) {
	return func(key []byte) bool { return bytes.HasPrefix(key, []byte(pattern)) }, nil
}

func (r *rig) metric(name string) int {
	value, _ := r.engine.Metrics().Get(moduleName + "." + name)
	return int(value)
}

type hookModule engine.Hooks

func (hookModule) Configure(engine.Settings)          {}
func (m hookModule) Hooks(*engine.Cache) engine.Hooks { return engine.Hooks(m) }
func (hookModule) Close()                             {}

func (r *rig) hook(hooks engine.Hooks) {
	r.must(r.engine.LoadModule(&engine.ModuleSpec{Name: "test", New: func(*engine.Engine) engine.Module { return hookModule(hooks) }}))
}

// language is the detail of a request whose responses may vary by one value.
type language struct {
	engine.Detail
	name string
}

func (l language) AppendVariant(dst []byte, _ string) []byte { return append(dst, l.name...) }

// get asks for "key" or "key@variant". It returns where the answer came from, and its version.
func (r *rig) get(name string) (source string, version byte) {
	key, variant, _ := strings.Cut(name, "@")
	req := &engine.Request{Key: []byte(key), Detail: language{name: variant}}
	result := r.cache.Lookup(req)
	if result.Status == engine.Paused {
		result = r.cache.Resume(context.Background(), req)
	}
	defer req.Release()
	defer r.cache.Finish(req)
	result = r.cache.Await(req, result, func(joined engine.Result) bool {
		<-joined.Fill.Done()
		return false
	})
	if result.Status == engine.Hit {
		body := result.Entry.Body()
		if len(body) > 0 && !bytes.Equal(body, bodyOf(name, body[0], len(body))) {
			r.t.Errorf("%s has the body %.40q", name, body)
		}
		if source = "memory"; req.FromTier() {
			source = "disk"
		}
		return source, result.Entry.Value()[0]
	}
	draft, version := r.answer(key), byte(r.version.Load())
	draft.Value, draft.Body = []byte{version}, bodyOf(name, version, int(draft.Length))
	if result.Status == engine.Lead {
		result.Fill.Complete(req, &draft)
	}
	if result.Entry != nil {
		return "stale", version
	}
	return "origin", version
}

func bodyOf(name string, version byte, size int) []byte {
	return bytes.Repeat(append([]byte{version}, name...), size/(len(name)+1)+1)[:size:size]
}

// expect takes pairs of a name and where its answer should come from.
func (r *rig) expect(pairs string) {
	r.t.Helper()
	for pair := range strings.FieldsSeq(pairs) {
		name, want, _ := strings.Cut(pair, "=")
		if got, _ := r.get(name); got != want {
			r.t.Fatalf("in %q, %s came from %s, want %s", pairs, name, got, want)
		}
	}
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
