package http

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/upstream"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

const testPatience = 30 * time.Second

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// rig is a server on a virtual clock, between a real client and a real origin.
type rig struct {
	t        testing.TB
	clock    *engine.VirtualClock
	engine   *engine.Engine
	server   *Server
	listener engine.Listener
	origin   *httptest.Server
	client   *http.Client
	address  string
	settings engine.Settings

	mu      sync.Mutex
	handler http.HandlerFunc
	seen    []*http.Request
}

// onEachPath runs a test with the lane, with the lane on the portable loop, and without the lane.
func onEachPath(t *testing.T, test func(t *testing.T, r *rig)) {
	t.Parallel()
	for _, path := range []string{"lane", "portable", "no lane"} {
		t.Run(path, func(t *testing.T) {
			r := unstartedRig(t)
			r.server.clients.Buffers.Portable = path == "portable"
			r.start(setting("fast_lane", engine.Bool(path != "no lane")))
			test(t, r)
		})
	}
}

func newRig(t testing.TB, changes ...engine.Field) *rig {
	r := unstartedRig(t)
	r.start(changes...)
	return r
}

func unstartedRig(t testing.TB) *rig {
	r := &rig{t: t, clock: engine.NewVirtualClock(time.Date(2030, 1, 1, 12, 0, 0, 0, time.UTC)), settings: Options().Defaults()}
	r.engine = engine.New(engine.Config{Protocols: []string{"http"}, Clock: r.clock})
	r.server = NewServer(r.engine)
	r.origin = httptest.NewServer(r)
	r.client = &http.Client{
		Transport: &http.Transport{DisableCompression: true}, Timeout: testPatience,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	r.answer(200, "body", "Cache-Control: max-age=60")
	return r
}

func (r *rig) start(changes ...engine.Field) {
	r.configure(changes...)
	r.listener, r.address = r.listen(engine.Endpoint{})
	r.t.Cleanup(func() {
		r.client.CloseIdleConnections()
		r.engine.Close()
		r.server.Close()
		r.origin.CloseClientConnections()
		r.origin.Close()
		r.eventually("no memory is held for fills", func() bool { return r.server.buffered.Load() == 0 && r.server.pins.Bytes.Load() == 0 })
	})
}

func (r *rig) listen(endpoint engine.Endpoint) (engine.Listener, string) {
	endpoint.Address = netip.MustParseAddrPort("127.0.0.1:0")
	bound, err := r.server.Listen(endpoint)
	r.must(err)
	bound.Serve()
	r.t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		bound.Shutdown(ended)
	})
	return bound, bound.(*listener).Addr().String()
}

func setting(name string, value engine.Value) engine.Field {
	return engine.Field{Name: name, Value: value}
}

// configure changes settings, and maps every host to the origin.
func (r *rig) configure(changes ...engine.Field) { r.remap("map / ORIGIN/", changes...) }

// remap applies a remap.config in which ORIGIN stands for the origin's URL.
func (r *rig) remap(text string, changes ...engine.Field) {
	r.t.Helper()
	var list remap.List
	r.must(remap.Reader{Add: list.Add}.Read("remap.config", strings.NewReader(strings.ReplaceAll(text, "ORIGIN", r.origin.URL))))
	r.apply(list.Rules(), changes...)
}

func (r *rig) apply(rules []*remap.Rule, changes ...engine.Field) {
	r.t.Helper()
	var err error
	r.settings, err = Options().Apply(r.settings, changes)
	r.must(err)
	setup, err := Prepare(r.settings, rules)
	r.must(err)
	r.server.Apply(setup)
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

type hookModule struct{ hooks engine.Hooks }

func (hookModule) Configure(engine.Settings)          {}
func (m hookModule) Hooks(*engine.Cache) engine.Hooks { return m.hooks }
func (hookModule) Close()                             {}

func (r *rig) hook(hooks engine.Hooks) {
	r.must(r.engine.LoadModule(&engine.ModuleSpec{Name: "test", New: func(*engine.Engine) engine.Module { return hookModule{hooks} }}))
}

// ServeHTTP is the origin.
func (r *rig) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	r.mu.Lock()
	r.seen = append(r.seen, request)
	handler := r.handler
	r.mu.Unlock()
	w.Header().Set("Date", r.date(0))
	handler(w, request)
}

func (r *rig) date(offset time.Duration) string {
	return r.clock.Wall().Add(offset).Format(http.TimeFormat)
}

func (r *rig) handle(handler http.HandlerFunc) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.handler = handler
}

func addFields(header http.Header, lines ...string) {
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ":")
		header.Add(name, strings.TrimSpace(value))
	}
}

func fixed(status int, body string, fields ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		addFields(w.Header(), fields...)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func (r *rig) answer(status int, body string, fields ...string) {
	r.handle(fixed(status, body, fields...))
}

// hold has the origin wait for release before it runs a handler.
func (r *rig) hold(handler http.HandlerFunc) (release func()) {
	released := make(chan struct{})
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		select {
		case <-released:
			handler(w, request)
		case <-request.Context().Done():
		}
	})
	return sync.OnceFunc(func() { close(released) })
}

func hangUp(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }

func (r *rig) asked() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.seen)
}

func (r *rig) lastAsked() *http.Request {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.seen[len(r.seen)-1]
}

func (r *rig) expectAsked(times int) {
	r.t.Helper()
	expect(r.t, "requests to the origin", r.asked(), times)
}

func (r *rig) metric(name string) int {
	value, _ := r.engine.Metrics().Get("http." + name)
	return int(value)
}

func (r *rig) eventually(what string, holds func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(testPatience); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatal("timed out waiting until " + what)
		}
	}
}

func expect[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

type response struct {
	*http.Response
	t    testing.TB
	text string
	err  error
}

func (r *rig) request(method, target string, body io.Reader, fields ...string) *http.Request {
	request, err := http.NewRequestWithContext(r.t.Context(), method, "http://"+r.address+target, body)
	r.must(err)
	addFields(request.Header, fields...)
	if host := request.Header.Get("Host"); host != "" {
		request.Host = host
	}
	return request
}

func (r *rig) send(request *http.Request) response {
	got, err := r.client.Do(request)
	if err != nil {
		return response{Response: &http.Response{}, t: r.t, err: err}
	}
	return r.collect(got)
}

func (r *rig) collect(got *http.Response) response {
	defer got.Body.Close()
	body, err := io.ReadAll(got.Body)
	return response{got, r.t, string(body), err}
}

func (r *rig) do(method, target string, fields ...string) response {
	return r.send(r.request(method, target, nil, fields...))
}

func (r *rig) get(target string, fields ...string) response {
	return r.do(http.MethodGet, target, fields...)
}

// open returns once the head of the response has come.
func (r *rig) open(target string, fields ...string) *http.Response {
	r.t.Helper()
	got, err := r.client.Do(r.request(http.MethodGet, target, nil, fields...))
	r.must(err)
	r.t.Cleanup(func() { _ = got.Body.Close() })
	return got
}

func (r *rig) getLater(target string, fields ...string) <-chan response {
	result, request := make(chan response, 1), r.request(http.MethodGet, target, nil, fields...)
	go func() { result <- r.send(request) }()
	return result
}

func (got response) is(status int, body string) response {
	got.t.Helper()
	if got.err != nil || got.StatusCode != status || got.text != body {
		got.t.Errorf("got %d %.80q (error %v), want %d %.80q", got.StatusCode, got.text, got.err, status, body)
	}
	return got
}

func (got response) hasStatus(status int) response {
	got.t.Helper()
	return got.is(status, got.text)
}

// has checks fields, of which one with no value must be absent.
func (got response) has(fields ...string) response {
	got.t.Helper()
	expectFields(got.t, got.Header, fields...)
	return got
}

func expectFields(t testing.TB, header http.Header, fields ...string) {
	t.Helper()
	for _, line := range fields {
		name, value, _ := strings.Cut(line, ":")
		expect(t, name, strings.Join(header.Values(name), ", "), strings.TrimSpace(value))
	}
}

// wire is a client that writes its own bytes.
type wire struct {
	net.Conn
	rig    *rig
	reader *bufio.Reader
}

func (r *rig) dial() *wire {
	r.t.Helper()
	conn, err := net.Dial("tcp", r.address)
	r.must(err)
	r.t.Cleanup(func() { _ = conn.Close() })
	r.must(conn.SetDeadline(time.Now().Add(testPatience)))
	return &wire{conn, r, bufio.NewReader(conn)}
}

// say sends text in which | stands for CRLF.
func (w *wire) say(text string) *wire {
	_, _ = fmt.Fprint(w, strings.ReplaceAll(text, "|", "\r\n")) // a failure shows in what is read
	return w
}

func (w *wire) hear() response {
	w.rig.t.Helper()
	got, err := http.ReadResponse(w.reader, nil)
	w.rig.must(err)
	return w.rig.collect(got)
}

func (w *wire) expectClosed() {
	w.rig.t.Helper()
	if rest, err := io.ReadAll(w.reader); len(rest) > 0 || upstream.TimedOut(err) {
		w.rig.t.Errorf("the connection stayed open or said %q (error %v)", rest, err)
	}
}

func (r *rig) expectToRead(from io.Reader, want string) {
	r.t.Helper()
	got := make([]byte, len(want))
	_, err := io.ReadFull(from, got)
	r.must(err)
	expect(r.t, "read", string(got), want)
}
