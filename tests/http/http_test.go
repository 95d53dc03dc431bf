package http_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

// proxy is Hearth with one HTTP listener.
type proxy struct {
	*harness.Hearth
	t       *testing.T
	port    int
	url     string
	listens string
}

func start(t *testing.T, config string, options ...harness.Option) *proxy {
	t.Helper()
	p := &proxy{t: t, port: harness.Port(t)}
	p.url, p.listens = "http://"+harness.Addr(p.port), fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'http' })\n", p.port)
	p.Hearth = harness.Start(t, p.listens+config, options...)
	return p
}

func mapAll(origin string) string { return fmt.Sprintf("remap.add('/', '%s/')\n", origin) }

func (p *proxy) curl(path string, args ...string) harness.Response {
	p.t.Helper()
	return harness.Curl(p.t, append(args, p.url+path)...)
}

// fetch is for when there are too many requests to start curl for each.
func fetch(client *http.Client, url string) string {
	response, err := client.Get(url)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(response.StatusCode, " ", string(body))
}

func newClient(t *testing.T) *http.Client {
	client := &http.Client{Transport: &http.Transport{}, Timeout: harness.Patience}
	t.Cleanup(client.CloseIdleConnections)
	return client
}

func startSite(t *testing.T, files ...string) *harness.Nginx {
	site := harness.StartNginx(t, `add_header Cache-Control max-age=600; add_header Surrogate-Key "all $uri";`)
	for _, name := range files {
		site.WriteFile(name, "text of "+name)
	}
	return site
}

// startHeld starts an origin that answers once it is released.
func startHeld(t *testing.T) (url string, asked *atomic.Int64, release func()) {
	released, asked := make(chan struct{}), new(atomic.Int64)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		asked.Add(1)
		<-released
		w.Header().Set("Cache-Control", "max-age=600")
		_, _ = io.WriteString(w, "held")
	}))
	release = sync.OnceFunc(func() { close(released) })
	t.Cleanup(origin.Close)
	t.Cleanup(release)
	return origin.URL, asked, release
}

func TestCachesNginx(t *testing.T) {
	t.Parallel()
	site := startSite(t, "a", "b")
	secure, cert := harness.Port(t), harness.NewCert(t)
	p := start(t, mapAll(site.URL)+fmt.Sprintf("net.tls(%q, %q) net.listen('127.0.0.1', %d, { kind = 'http', tls = true }) remap.access_log = 'access.log'",
		cert.CertFile, cert.KeyFile, secure))

	assert.Equal(t, "a cold range", p.curl("/a", "-r", "0-3").Body, "text")
	first := p.curl("/a")
	assert.Equal(t, "the whole", first.Body, "text of a")
	assert.Equal(t, "a cached range", p.curl("/a", "-r", "-4").Body, "of a")
	assert.Equal(t, "a conditional request", p.curl("/a", "-H", "If-None-Match: "+first.Header.Get("Etag")).Status, 304)
	assert.Equal(t, "a reload", p.curl("/a", "-H", "Cache-Control: no-cache").Header.Get("Cache-Status"), "hearth; fwd=request; fwd-status=304; stored")
	for flag, protocol := range map[string]string{"--http1.1": "HTTP/1.1", "--http2": "HTTP/2"} {
		got := harness.Curl(t, flag, "--cacert", cert.CAFile, "https://"+harness.Addr(secure)+"/a")
		assert.Equal(t, "over TLS", got.Proto+" "+got.Body, protocol+" text of a")
	}
	assert.Equal(t, "the origin's log", fmt.Sprint(site.Requests()), "[{GET /a 206} {GET /a 304}]")
	assert.Equal(t, "hits in the lane", p.Stat("http.lane_hits"), 2)

	p.Restart()
	assert.Contains(t, p.curl("/a").Header.Get("Cache-Status"), "hearth; hit")
	p.Stop()
	log, _ := os.ReadFile(filepath.Join(p.Dir, "access.log"))
	assert.Equal(t, "lines in the access log", strings.Count(string(log), "\n"), 8)

	moved := startSite(t)
	moved.WriteFile("a", "moved")
	p.WriteConfig(p.listens + mapAll(moved.URL))
	p.Start()
	assert.Equal(t, "after the route has changed", p.curl("/a").Body, "moved")
}

func TestPurgeFromLuaAndCurl(t *testing.T) {
	t.Parallel()
	site := startSite(t, "a", "b/1", "b/2", "c", "d")
	p := start(t, fmt.Sprintf("remap.add('http://cdn.test/', '%s/')", site.URL))
	for _, path := range []string{"/a", "/b/1", "/b/2", "/c", "/d"} {
		p.curl(path, "-H", "Host: cdn.test")
	}
	assert.Equal(t, "by URL", p.Eval("cache.clear('http://cdn.test/a').count"), "1")
	assert.Equal(t, "by prefix", p.Eval("cache.clear('http://cdn.test/b/', { prefix = true }).count"), "2")
	assert.Equal(t, "by tag", p.Eval("cache.clear({ tag = '/c' }).count"), "1")
	assert.Contains(t, p.Eval("cache.clear('http://other.test/')"), "no rule maps 'http://other.test/'")
	assert.Equal(t, "PURGE", p.curl("/d", "-X", "PURGE", "-H", "Host: cdn.test").Status, 200)
	assert.Equal(t, "PURGE again", p.curl("/d", "-X", "PURGE", "-H", "Host: cdn.test").Status, 404)
	assert.Equal(t, "entries", p.Stat("http.cache_entries"), 0)
}

func TestUnixSocketAndExplanations(t *testing.T) {
	t.Parallel()
	site := harness.StartNginx(t, "add_header Cache-Control private; return 200 mine;")
	socket := filepath.Join(harness.TempDir(t), "http.sock")
	p := start(t, mapAll(site.URL)+fmt.Sprintf("net.listen(%q, nil, { kind = 'http' })", socket))
	assert.Equal(t, "body", p.curl("/a", "--unix-socket", socket).Body, "mine")
	assert.Contains(t, p.Eval(fmt.Sprintf("cache.explain('%s/a')", p.url)), "the response says private")
}

func TestServeStale(t *testing.T) {
	t.Parallel()
	site := startSite(t, "a")
	p := start(t, mapAll(site.URL)+"modules = { serve_stale = { protocols = 'http' } }")
	p.curl("/a")
	assert.Equal(t, "soft purge", p.curl("/a", "-X", "PURGE", "-H", "Soft-Purge: 1").Status, 200)
	site.Stop()
	for range 3 {
		assert.Equal(t, "body", p.curl("/a").Body, "text of a")
	}
	assert.Equal(t, "stale answers", p.Stat("http.requests.stale"), 3)
}

func TestHundredMissesMakeOneFetch(t *testing.T) {
	t.Parallel()
	origin, asked, release := startHeld(t)
	p := start(t, mapAll(origin)+`
		seen = 0
		package.preload['kres_modules.count'] = function() return { hooks = { request = function() seen = seen + 1 end } } end
		modules.load('count')`)
	client := newClient(t)
	var clients sync.WaitGroup
	for range 100 {
		clients.Go(func() { assert.Equal(t, "answer", fetch(client, p.url), "200 held") })
	}
	p.WaitStat("http.connections", 100)
	harness.Eventually(t, "requests wait for the fetch", func() bool { return len(p.Eval("seen")) > 1 })
	release()
	clients.Wait()
	assert.Equal(t, "requests to the origin", asked.Load(), 1)
	p.WaitStat("http.requests.hit", 99)
}

func TestDeadOrigin(t *testing.T) {
	t.Parallel()
	hung, _, _ := startHeld(t)
	p := start(t, fmt.Sprintf("remap.add('/hung', '%s', { origin_timeout = 50 })", hung)+mapAll("http://"+harness.Addr(harness.Port(t))))
	assert.Equal(t, "refused", p.curl("/").Status, 502)
	assert.Equal(t, "hung", p.curl("/hung").Status, 504)
	assert.Equal(t, "errors", p.Stat("http.requests.error"), 2)
	p.WaitLog("connection refused")
}

func TestLibrariesLogThroughTheLogger(t *testing.T) {
	t.Parallel()
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if conn, _, err := w.(http.Hijacker).Hijack(); err == nil {
			_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok, and more")
			_ = conn.Close()
		}
	}))
	defer origin.Close()
	p := start(t, mapAll(origin.URL), harness.Args("-v"))
	p.Do(fmt.Sprintf("assert(require('hearth.http').get(%q))", origin.URL)) // which uses net/http's client
	p.WaitLog("Unsolicited response")
	assert.Contains(t, p.Log(), " debug: Unsolicited response")
}

func TestTerminationDrains(t *testing.T) {
	t.Parallel()
	origin, asked, release := startHeld(t)
	p := start(t, mapAll(origin))
	answer, client := make(chan string), newClient(t)
	go func() { answer <- fetch(client, p.url) }()
	harness.Eventually(t, "the origin is asked", func() bool { return asked.Load() == 1 })
	p.Signal(syscall.SIGTERM)
	harness.Eventually(t, "the port is closed", func() bool {
		conn, err := net.Dial("tcp", harness.Addr(p.port))
		if err == nil {
			_ = conn.Close()
		}
		return err != nil
	})
	release()
	assert.Equal(t, "answer", <-answer, "200 held")
	assert.Equal(t, "exit code", p.Wait(), 0)
}

func TestReloadUnderLoad(t *testing.T) {
	t.Parallel()
	site := startSite(t, "a", "b")
	p := start(t, "remap.load('remap.config')", harness.File("remap.config", "map / "+site.URL))
	p.curl("/a")
	var done atomic.Bool
	var dials atomic.Int64
	var clients sync.WaitGroup
	for _, path := range []string{"/a", "/a", "/b?"} {
		client := newClient(t)
		client.Transport = &http.Transport{DialContext: func(_ context.Context, network, address string) (net.Conn, error) {
			dials.Add(1)
			return net.Dial(network, address)
		}}
		clients.Go(func() {
			for i := 0; !done.Load() && !t.Failed(); i++ {
				assert.Equal(t, "answer", fetch(client, p.url+strings.Replace(path, "?", fmt.Sprint("?", i), 1)), "200 text of "+path[1:2])
			}
		})
	}
	for i := range 5 {
		p.WriteFile("remap.config", fmt.Sprintf("redirect http://old.test/ http://new.test/%d\nmap http://x.test/ %s\nmap /%s %[2]s/%[3]s\nmap /b %[2]s/b", i, site.URL, "a"))
		p.Do("reload()")
		harness.Eventually(t, "the new rules apply", func() bool {
			return p.curl("/", "-H", "Host: old.test").Header.Get("Location") == fmt.Sprint("http://new.test/", i)
		})
	}
	p.WriteFile("remap.config", "map / "+site.URL+"\nmapp")
	p.Signal(syscall.SIGHUP)
	p.WaitLog("remap.config:2: unknown rule type 'mapp'")
	assert.Equal(t, "the old rules", p.curl("/", "-H", "Host: old.test").Status, 301)
	done.Store(true)
	clients.Wait()
	assert.Equal(t, "connections", dials.Load(), 3)
	assert.Equal(t, "fetches of the cached page", site.Count("/a"), 1)
}

func TestHooks(t *testing.T) {
	t.Parallel()
	site := startSite(t, "a")
	p := start(t, fmt.Sprintf("remap.add('/a', '%s/a') remap.add('/split', '%[1]s/split') modules.load('edge')", site.URL), harness.File("modules/edge.lua", `
		local M = { hooks = {} }
		function M.hooks.request(req)
			if req.path == '/ping' then return req:answer(201, req.method .. ' ' .. req.query, { ['X-From'] = { 'a', 'b' } }) end
			if req.path == '/split' then return req:answer(200, '', { X = 'a\r\nY: b' }) end
			if req:header('x-block') then return req:deny() end
			req:ignore_query('utm_*', 'ref')
			if req:header('X-Team') then req:vary(req:header('X-Team')) end
		end
		function M.hooks.finish(req) M.last = req.name .. ' ' .. req.status end
		return M`))
	got := p.curl("/ping?x=1")
	assert.Equal(t, "answer", fmt.Sprint(got.Status, " ", got.Body, got.Header["X-From"]), "201 GET x=1[a b]")
	assert.Equal(t, "a header with a line break", p.curl("/split").Status, 404)
	p.WaitLog("holds a character that HTTP forbids")
	assert.Equal(t, "a hook and no rule", p.curl("/ping", "-H", "Host: other.test").Status, 201)
	assert.Equal(t, "deny", p.curl("/a", "-H", "X-Block: 1").Status, 403)
	for _, query := range []string{"utm_source=a&id=1", "id=1&r%65f=b&utm_x", "id=1"} {
		assert.Equal(t, query, p.curl("/a?"+query).Body, "text of a")
	}
	assert.Equal(t, "finish", p.Eval("edge.last"), "'"+p.url+"/a?id=1 200'")
	for _, team := range []string{"red", "blue", "red"} {
		p.curl("/a", "-H", "X-Team: "+team)
	}
	assert.Equal(t, "the origin's log", fmt.Sprint(site.Requests()), "[{GET /split 404} {GET /a?id=1 200} {GET /a 200} {GET /a 200}]")
}

func TestPromotionInRemapConfig(t *testing.T) {
	t.Parallel()
	const chance = `map http://cdn.example.com/ http://some-server.example.com \
@plugin=cache_promote.so @pparam=--policy=chance @pparam=--sample=10%`
	const lru = `map http://cdn.example.com/ http://some-server.example.com \
@plugin=cache_promote.so @pparam=--policy=lru \
@pparam=--hits=10 @pparam=--buckets=10000`
	for file, allowed := range map[string][2]int{chance: {1, 300}, lru: {10, 10}} {
		assert.Equal(t, "check", harness.Check(t, "remap.load('remap.config')", harness.File("remap.config", file)).Code, 0)
		site := startSite(t, "a")
		p := start(t, "remap.load('remap.config')", harness.File("remap.config", strings.Replace(file, "http://some-server.example.com", site.URL, 1)))
		misses := 0
		for misses <= allowed[1] && !strings.Contains(p.curl("/a", "-H", "Host: cdn.example.com").Header.Get("Cache-Status"), "hit") {
			misses++
		}
		if misses < allowed[0] || misses > allowed[1] || site.Count("/a") != misses {
			t.Errorf("%s: %d misses, %d fetches", file, misses, site.Count("/a"))
		}
		assert.Equal(t, "the module has the rule", p.Eval("#cache_promote.rules()"), "1")
	}
}

func TestManyRulesInOneCommand(t *testing.T) {
	t.Parallel()
	site := startSite(t, "a", "first")
	p := start(t, "")
	p.Do(fmt.Sprintf(`for i = 1, 100 do remap.add('/' .. i .. '/', '%s/') end
		assert(not pcall(remap.add, '/bad/', '%[1]s/', { health_check = { interval = '1s' } }))
		assert(cache.prefetch('http://cdn.test/100/a'))
		for _, name in ipairs{ 'x', 'y' } do remap.add('/' .. name .. '/', '%[1]s/') end`, site.URL))
	for path, want := range map[string]int{"/1/a": 200, "/100/a": 200, "/y/a": 200, "/bad/a": 404} {
		if got := p.curl(path).Status; got != want {
			t.Errorf("%s gives %d, want %d", path, got, want)
		}
	}
}

func TestConsoleChangesRules(t *testing.T) {
	t.Parallel()
	site := startSite(t, "a")
	p := start(t, "", harness.File("bad.config", "map /x "+site.URL+"\nmap /y"))
	assert.Equal(t, "with no rule", p.curl("/a").Status, 404)
	p.Do(mapAll(site.URL))
	assert.Equal(t, "with a rule", p.curl("/a").Status, 200)
	for code, want := range map[string]string{
		"remap.load('bad.config')":                                                "bad.config:2: a rule is TYPE FROM TO",
		"remap.load('none.config')":                                               "no such file",
		"remap.add('/', 'http://o/')":                                             "an earlier rule already has FROM /",
		"remap.add('/z')":                                                         "the origin must be",
		"remap.add('/z', { 'http://o/a', 'http://p/b' })":                         "must have the path of the first origin",
		"remap.add('/z', 'http://o/', { cache_promte = {} })":                     "did you mean 'cache_promote'?",
		"remap.add('/z', 'http://o/', { cache_promote = { hits = 2 } })":          "cache_promote: hits needs a policy",
		"remap.add('/z', 'http://o/', { tls_ca = 'bad.config' })":                 "holds no PEM certificate",
		"remap.add('/z', 'http://o/', { action = 'deny', method = 'PUT, POST' })": "'PUT, POST' is not a method",
		"remap.add('/z', 'http://o/', { src_ip = {} })":                           "src_ip is empty",
		"remap.add('/z', 'http://o/', { idle_timeout = 1 })":                      "unknown option 'idle_timeout'",
		"remap.config({ fast_lane = false, purge_from = { '10.0.0/8' } })":        "'10.0.0/8' is not an address",
		"remap.access_log = 'none/access.log'":                                    "no such file",
		"remap.origin_timout = 5":                                                 "did you mean 'origin_timeout'?",
	} {
		assert.Contains(t, p.Eval(code), want)
	}
	assert.Equal(t, "what failed changed nothing", p.Eval("#remap.list() .. tostring(remap.fast_lane)"), "'1true'")
	p.Do("remap.clear() remap.add('/', 'https://new.test/', { type = 'redirect' })")
	assert.Equal(t, "redirect", p.curl("/a").Header.Get("Location"), "https://new.test/a")
}
