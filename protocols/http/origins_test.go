package http

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http/internal/http1"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// use maps every request to the origins.
func (r *rig) use(origins []string, changes ...engine.Field) {
	r.t.Helper()
	rule, err := remap.NewRule("map", "/", origins...)
	r.must(err)
	r.apply([]*remap.Rule{rule}, changes...)
}

// serve starts another origin, which arrange may change first.
func (r *rig) serve(handler http.Handler, arrange func(*httptest.Server)) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	if arrange == nil {
		server.Start()
	} else {
		arrange(server)
	}
	r.t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server
}

func (r *rig) originConnections() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	connections := map[string]bool{}
	for _, request := range r.seen {
		connections[request.RemoteAddr] = true
	}
	return len(connections)
}

// rawOrigin answers each request with the bytes that answer returns, in which | stands for CRLF.
// For none it closes the connection. It returns the count of connections.
func (r *rig) rawOrigin(answer func(*http.Request) string) *atomic.Int64 {
	var connections atomic.Int64
	r.handle(func(w http.ResponseWriter, request *http.Request) {
		conn, buffered, err := w.(http.Hijacker).Hijack()
		connections.Add(1)
		for ; err == nil; request, err = http.ReadRequest(buffered.Reader) {
			text := answer(request)
			if _, _ = io.WriteString(conn, strings.ReplaceAll(text, "|", "\r\n")); text == "" {
				break
			}
		}
		_ = conn.Close()
	})
	return &connections
}

func TestConnectionInDoubtIsNotReused(t *testing.T) {
	t.Parallel()
	for answer, connections := range map[string]int64{
		"HTTP/1.1 200 OK|Content-Length: 2||ok":                                      1,
		"HTTP/1.1 200|Transfer-Encoding: chunked||1;x=y|o|1|k|0|X: 1||":              1,
		"HTTP/1.0 200 OK|Connection: keep-alive|Content-Length: 2||ok":               1,
		"HTTP/1.1 100 Continue||HTTP/1.1 200 OK|Content-Length: 2||ok":               1,
		"HTTP/1.0 200 OK|Content-Length: 2||ok":                                      2,
		"HTTP/1.1 200 OK|Connection: X-Hop, close|X-Hop: 1|Content-Length: 2||ok":    2,
		"HTTP/1.1 200 OK|Keep-Alive: timeout=0|Content-Length: 2||ok":                2,
		"HTTP/1.1 200 OK|Content-Length: 2, 2||ok":                                   2,
		"HTTP/1.1 200 OK|Content-Length : 2||ok":                                     2,
		"HTTP/1.1 200 OK|X: a| b|Content-Length: 2||ok":                              2,
		"HTTP/1.1 200 OK|Content-Length: 9|Transfer-Encoding: chunked||2|ok|0||":     2,
		"HTTP/1.1 200 OK|Content-Length: 2||okHTTP/1.1 200 OK|Content-Length: 2||no": 2,
	} {
		r := newRig(t)
		opened := r.rawOrigin(func(*http.Request) string { return answer })
		r.get("/1", "Cache-Control: no-store").is(200, "ok").has("X-Hop:")
		r.get("/2", "Cache-Control: no-store").is(200, "ok")
		expect(t, answer, opened.Load(), connections)
	}
}

func TestBodyThatEndsWithItsConnection(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for i, fields := range []string{"", "Transfer-Encoding: binary\r\nContent-Length: 1\r\n"} {
		r.handle(func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := w.(http.Hijacker).Hijack(); err == nil {
				_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\n"+fields+"\r\nbody")
				_ = conn.Close()
			}
		})
		r.get(fmt.Sprint("/", i)).is(200, "body")
		r.get(fmt.Sprint("/", i)).is(200, "body").has("Content-Length: 4")
	}
	r.expectAsked(2)
}

func TestMalformedResponses(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, answer := range []string{
		"hello||", "HTTP/2.0 200 OK||", "HTTP/1.1 200 OK|Content-Length: 1|Content-Length: 2||ok", "HTTP/1.1 200 OK|Content-Length: -1||",
		"HTTP/1.1 200 OK|no colon||", "HTTP/1.1 200 OK| X: 1||", "HTTP/1.1 200 OK|X: a\rY: b||", "HTTP/1.1 200 OK|Transfer-Encoding: gzip||",
		"HTTP/1.0 200 OK|Transfer-Encoding: chunked||0||", "HTTP/1.1 200 OK|X: " + strings.Repeat("y", http1.MaxHeadSize) + "||",
		strings.Repeat("HTTP/1.1 100 Continue||", 17),
	} {
		r.rawOrigin(func(*http.Request) string { return answer })
		expect(t, fmt.Sprintf("%.60q", answer), r.get("/").StatusCode, 502)
	}
}

func TestMisspeltBanIsHeeded(t *testing.T) {
	t.Parallel()
	for _, ban := range []string{"Cache-Control : private", "cache-control\t: no-store", "Cache-Control: public,| private", "Vary : *", "Pragma: no-cache"} {
		r := newRig(t)
		opened := r.rawOrigin(func(*http.Request) string {
			return "HTTP/1.1 200 OK|Connection: close|Expires: " + r.date(time.Hour) + "|" + ban + "|Content-Length: 2||ok"
		})
		r.get("/").is(200, "ok")
		r.get("/").is(200, "ok")
		expect(t, ban, opened.Load(), 2)
	}
}

func TestOneRetryAtMost(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const idle = 8
	release := r.hold(fixed(200, "ok"))
	var results []<-chan response
	for i := range idle {
		results = append(results, r.getLater(fmt.Sprint("/", i)))
	}
	r.eventually("each has a connection", func() bool { return r.asked() == idle })
	release()
	for _, result := range results {
		<-result
	}
	r.handle(hangUp)
	standby := r.serve(r, nil)
	for _, c := range []struct {
		method, body string
		origins      []string
		sent         int
	}{
		{"GET", "", []string{r.origin.URL}, 2}, {"DELETE", "", []string{r.origin.URL}, 2}, {"POST", "", []string{r.origin.URL}, 1},
		{"PUT", "body", []string{r.origin.URL}, 1}, {"GET", "", []string{r.origin.URL, standby.URL}, 2},
	} {
		r.use(c.origins)
		before := r.asked()
		r.send(r.request(c.method, "/", strings.NewReader(c.body), "Idempotency-Key: 1")).hasStatus(502)
		expect(t, fmt.Sprint(c), r.asked()-before, c.sent)
	}
}

func TestIdleConnectionThatIsNotQuietIsNotUsed(t *testing.T) {
	t.Parallel()
	const idle = 3
	for name, disturb := range map[string]func(*net.TCPConn){
		"closed":      func(c *net.TCPConn) { _ = c.Close() },
		"half closed": func(c *net.TCPConn) { _ = c.CloseWrite() },
		"written to":  func(c *net.TCPConn) { _, _ = io.WriteString(c, "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nstray") },
	} {
		for _, sent := range []struct{ method, body string }{{"GET", ""}, {"POST", ""}, {"POST", "text"}} {
			r, taken := newRig(t), make(chan net.Conn, idle)
			release := r.hold(func(w http.ResponseWriter, _ *http.Request) {
				if conn, _, err := w.(http.Hijacker).Hijack(); err == nil {
					_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
					taken <- conn
				}
			})
			var results []<-chan response
			for i := range idle {
				results = append(results, r.getLater(fmt.Sprint("/", i), "Cache-Control: no-store"))
			}
			r.eventually("each has a connection", func() bool { return r.asked() == idle })
			release()
			for _, result := range results {
				(<-result).is(200, "ok")
			}
			for range idle {
				conn := <-taken
				t.Cleanup(func() { _ = conn.Close() })
				disturb(conn.(*net.TCPConn))
			}
			r.answer(200, "body")
			r.send(r.request(sent.method, "/", strings.NewReader(sent.body))).is(200, "body")
			r.expectAsked(idle + 1)
			expect(t, fmt.Sprint(name, sent, " retries"), r.metric("retries"), 0)
		}
	}
}

func TestConnectionsRetire(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	reused := func(after time.Duration) bool {
		before := r.lastAsked().RemoteAddr
		r.clock.Suspend(after)
		r.do("POST", "/").is(200, "body")
		return r.lastAsked().RemoteAddr == before
	}
	r.answer(200, "body", "Keep-Alive: timeout=5, max=100")
	r.do("POST", "/")
	expect(t, "within Keep-Alive", reused(3*time.Second), true)
	expect(t, "near its end", reused(4*time.Second), false)

	r.answer(200, "body")
	reused(0)
	for range 2 {
		expect(t, "to an address", reused(30*time.Second), true)
	}
	r.use([]string{strings.Replace(r.origin.URL, "127.0.0.1", "localhost", 1)})
	reused(0)
	expect(t, "to a name, at first", reused(30*time.Second), true)
	expect(t, "to a name, which may have moved", reused(30*time.Second), false)
}

func TestConnectionCap(t *testing.T) {
	t.Parallel()
	r := newRig(t, setting("max_origin_connections", engine.Number(2)), setting("max_origin_queue", engine.Number(3)), setting("queue_timeout", engine.Text("1h")))
	release := r.hold(fixed(200, "ok"))
	var results []<-chan response
	for i := range 5 {
		results = append(results, r.getLater(fmt.Sprint("/", i)))
	}
	r.eventually("two are sent and three wait", func() bool { return r.asked() == 2 && r.metric("origin_queue") == 3 })
	r.get("/more").hasStatus(503)
	release()
	for _, result := range results {
		(<-result).is(200, "ok")
	}
	expect(t, "connections", r.originConnections(), 2)

	r.configure(setting("max_origin_connections", engine.Number(1)), setting("queue_timeout", engine.Text("10ms")))
	release = r.hold(fixed(200, "ok"))
	first := r.getLater("/first")
	r.eventually("the origin is asked", func() bool { return r.asked() == 6 })
	r.get("/second").hasStatus(503)
	release()
	(<-first).is(200, "ok")
	expect(t, "overflows", r.metric("origin_overflows"), 2)
	expect(t, "healthy", r.server.cache.Origin().Upstreams()[0].Healthy, true)
}

func TestHealthChecks(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	var status, checks atomic.Int64
	first := r.serve(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if request.RequestURI != "/up" {
			fixed(200, "first")(w, request)
		} else if checks.Add(1); request.Host == "a.test" {
			w.WriteHeader(int(status.Load()))
		}
	}), nil)
	origins, check := []string{first.URL, r.origin.URL}, setting("health_check", table("path", "/up", "interval", "5s", "host", "a.test", "timeout", "30s"))
	status.Store(500)
	r.use(origins, check)
	r.clock.Advance(0)
	r.do("POST", "/").is(200, "first")
	r.clock.Advance(5 * time.Second)
	r.use(origins, check) // a reload keeps what is known
	r.do("POST", "/").is(200, "body")
	expect(t, "healthy", r.server.cache.Origin().Upstreams()[0].Healthy, false)
	status.Store(204)
	r.clock.Advance(5 * time.Second)
	r.do("POST", "/").is(200, "first")
	r.use(origins, setting("health_check", table()))
	r.clock.Advance(time.Minute)
	expect(t, "checks", checks.Load(), 3)
}

func TestUnixSocketOrigin(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	folder, err := os.MkdirTemp("", "s") //nolint:usetesting // the name of TempDir can be too long for a socket
	r.must(err)
	defer os.RemoveAll(folder)
	for _, name := range []string{"a", "b"} {
		socket, err := net.Listen("unix", filepath.Join(folder, name))
		r.must(err)
		r.serve(r, func(s *httptest.Server) {
			_ = s.Listener.Close()
			s.Listener = socket
			s.Start()
		})
		r.answer(200, name, "Cache-Control: max-age=60")
		r.use([]string{"unix:" + folder + "/none:/app/", "unix:" + socket.Addr().String()}[strings.Index("ba", name):])
		r.get("/x").is(200, name)
	}
	r.use([]string{"unix:" + folder + "/a:/app/"})
	r.get("/y")
	expect(t, "request", r.lastAsked().Host+r.lastAsked().RequestURI, "localhost/app/y")
}

func TestStandbyKeepsTheCache(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.get("/")
	r.use([]string{r.origin.URL, "http://127.0.0.1:1"})
	r.get("/").has("Cache-Status: hearth; hit; ttl=60")
}

func TestEntriesKeyedByAllOriginsAreFound(t *testing.T) {
	onEachPath(t, func(t *testing.T, r *rig) {
		origins := []string{r.origin.URL, "http://127.0.0.1:1"}
		rule, err := remap.NewRule("map", "/", origins...)
		r.must(err)
		released, err := Prepare(r.settings, []*remap.Rule{rule})
		r.must(err)
		// The first release digested this text.
		digest := sha256.Sum256(fmt.Appendf(nil, `[%q %q] "" "" false false`, origins[1], origins[0]))
		released.routes[0].prints[0] = hex.EncodeToString(digest[:6]) + " "
		r.server.Apply(released)
		r.answer(200, "old", "Cache-Control: max-age=60", `ETag: "a"`, "Vary: X")
		for _, path := range []string{"/fresh", "/purged", "/stale"} {
			r.get(path)
		}
		r.use(origins)

		r.answer(200, "new")
		r.do("HEAD", "/fresh").has("Cache-Status: hearth; hit; ttl=60")
		r.get("/fresh").is(200, "old").has("Cache-Status: hearth; hit; ttl=60")
		r.get("/fresh", "X: other").is(200, "new")
		r.do("PURGE", "/purged").hasStatus(200)
		r.get("/purged").is(200, "new")
		r.clock.Suspend(time.Minute)
		r.answer(304, "")
		r.get("/stale").is(200, "old")
		expectFields(t, r.lastAsked().Header, `If-None-Match: "a"`)
	})
}

func TestBalanceByHash(t *testing.T) {
	t.Parallel()
	r := newRig(t, behindProxy())
	var origins []string
	for _, name := range []string{"a", "b", "c"} {
		origins = append(origins, r.serve(fixed(200, name), nil).URL)
	}
	for balance, request := range map[string]func(i, round int) response{
		"hash": func(i, _ int) response { return r.do("POST", fmt.Sprint("/", i)) },
		"client": func(i, round int) response {
			return r.do("POST", fmt.Sprint("/", round), fmt.Sprint("X-Forwarded-For: 192.0.2.", i))
		},
	} {
		var chosen [2][]string
		for round := range chosen {
			r.use(origins[:3-round], setting("balance", engine.Text(balance)))
			for i := range 60 {
				chosen[round] = append(chosen[round], request(i, round).text)
			}
		}
		expect(t, balance+" uses every origin", len(slices.Compact(slices.Sorted(slices.Values(chosen[0])))), 3)
		for i, before := range chosen[0] {
			expect(t, balance+" moves only the share of the origin that left", chosen[1][i] != before, before == "c")
		}
	}
}
