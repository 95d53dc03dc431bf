package lua_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/respconn"
)

// heldService is an HTTP server whose answers wait until it is released.
type heldService struct {
	*httptest.Server
	requests, connections atomic.Int32
	release               func()
}

func startHeldService(t *testing.T, answer http.HandlerFunc) *heldService {
	released := make(chan struct{})
	s := &heldService{release: sync.OnceFunc(func() { close(released) })}
	s.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		s.requests.Add(1)
		<-released
		answer(w, r)
	}))
	s.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			s.connections.Add(1)
		}
	}
	s.Start()
	t.Cleanup(s.Close)
	t.Cleanup(s.release)
	return s
}

func (s *heldService) awaitRequests(t *testing.T, n int32) {
	t.Helper()
	harness.Eventually(t, fmt.Sprint(n, " requests to the service"), func() bool { return s.requests.Load() >= n })
}

func statusWith(url, token string) int {
	request, _ := http.NewRequest(http.MethodGet, url, nil)
	request.Header.Set("Authorization", "Bearer "+token)
	request.Close = true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0
	}
	defer response.Body.Close()
	return response.StatusCode
}

// The service answers nobody until all 200 are waiting and DNS has been served, so none waits for another.
func TestTokenAuthExample(t *testing.T) {
	t.Parallel()
	const clients = 200
	service := startHeldService(t, func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasSuffix(r.Header.Get("Authorization"), "-good") {
			w.WriteHeader(http.StatusUnauthorized)
		}
		_, _ = io.WriteString(w, "alice")
	})
	s := startSite(t, fmt.Sprintf(`modules = { 'm', token_auth = { service = %q, patience = '1m' } }
		token_auth.deadline = '10s' -- under the race detector, 200 hooks at once wait long for each other`, service.URL),
		example(t, "token_auth"), module(`M.protocols, M.deadline = { 'dns' }, '10s' function M.hooks.request() stats.add('m.seen') end`))
	askAll := func() {
		var all sync.WaitGroup
		for i := range clients {
			all.Go(func() {
				if got, want := statusWith(s.url+"/a", fmt.Sprint(i, []string{"-good", "-bad"}[i%2])), []int{200, 401}[i%2]; got != want {
					t.Errorf("client %d got %d, want %d", i, got, want)
				}
			})
		}
		all.Wait()
	}
	var first sync.WaitGroup
	first.Go(askAll)
	service.awaitRequests(t, clients)
	s.expectIn(s.dig("a.example.com")+s.dig("a.example.com"), "192.0.2.1")
	s.expect("while all wait", s.Eval(`table.concat({ stats['lua.waiting'], stats['m.seen'], stats['lua.hook_skips'] }, ' ')`), "'200 2 0'")
	service.release()
	first.Wait()
	askAll()
	s.expect("verdicts are remembered", fmt.Sprint(service.requests.Load()), "200")
	before := service.connections.Load()
	for i := range 5 {
		statusWith(s.url+"/a", fmt.Sprint("new", i))
	}
	s.expect("new connections to the service", fmt.Sprint(service.connections.Load()-before), "0")
}

func TestWebHeadersExample(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { web_headers = { origins = { 'https://a.example', 'https://b.example' } } }`, example(t, "web_headers"))
	for _, site := range [][2]string{{"https://a.example", "https://a.example"}, {"https://b.example", "https://b.example"}, {"https://c.example", ""}} {
		header := s.get("/a", "-H", "Origin: "+site[0]).Header
		s.expect(site[0], fmt.Sprint(header["Access-Control-Allow-Origin"], header["Vary"], header["X-Content-Type-Options"]), "["+site[1]+"] [Origin] [nosniff]")
	}
	preflight := s.get("/a", "-X", "OPTIONS", "-H", "Origin: https://a.example", "-H", "Access-Control-Request-Method: POST")
	s.expect("preflight", fmt.Sprint(preflight.Status, " ", preflight.Header.Get("Access-Control-Allow-Origin")), "204 https://a.example")
	s.expect("origin requests", fmt.Sprint(len(s.nginx.Requests())), "1")
}

func TestSignedExample(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { signed = { secret = 'sesame' } }`, example(t, "signed"))
	sign := func(secret, text string) []byte {
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write([]byte(text))
		return mac.Sum(nil)
	}
	url := func(secret, target string) int {
		return s.get(fmt.Sprintf("%s&signature=%x", target, sign(secret, "127.0.0.1"+target))).Status
	}
	token := func(secret, claims string) int {
		encode := base64.RawURLEncoding.EncodeToString
		text := encode([]byte(`{"alg":"HS256"}`)) + "." + encode([]byte(claims))
		return statusWith(s.url+"/a", text+"."+encode(sign(secret, text)))
	}
	s.expect("URLs", fmt.Sprint(url("sesame", "/a?expires=4000000000"), url("guess", "/a?expires=4000000000"), url("sesame", "/a?expires=1"), s.get("/a").Status), "200 403 403 403")
	s.expect("tokens", fmt.Sprint(token("sesame", `{"exp":4000000000}`), token("guess", `{}`), token("sesame", `{"exp":1}`)), "200 401 401")
	s.expect("origin requests", fmt.Sprint(s.nginx.Requests()), "[{GET /a 200}]")
}

func TestCanaryExample(t *testing.T) {
	t.Parallel()
	canary := harness.StartNginx(t, `location / { add_header Cache-Control max-age=600; return 200 "new"; }`)
	s := startSite(t, fmt.Sprintf(`modules = { canary = { origin = %q, percent = 100 } }`, canary.URL), example(t, "canary"))
	s.expectIn(s.get("/a").Header.Get("Set-Cookie"), "canary=1")
	for range 3 {
		stable, fresh := s.get("/a", "-b", "canary=0"), s.get("/a", "-H", "Cookie: a=1", "-H", "Cookie: canary=1")
		s.expect("sides", stable.Body+fresh.Body+stable.Header.Get("Set-Cookie")+fresh.Header.Get("Set-Cookie"), "/a new")
	}
	s.expect("origin requests", fmt.Sprint(s.nginx.Count("/a"), canary.Count("/a")), "1 1")
	s.expectIn(harness.Curl(t, s.adminURL+"/metrics").Body, `hearth_canary_requests_total{side="canary"} 4`)
}

func TestKeyPrefixExample(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'key_prefix', query_cache = { enabled = 1, mode = 1, expire = '1m' } }`, example(t, "key_prefix"))
	connect := func(user string) *respconn.Conn {
		s.redis.CLI("acl", "setuser", user, "on", ">secret", "~"+user+":*", "+@all")
		conn := respconn.Dial(t, harness.Addr(s.respPort))
		s.expect("AUTH", conn.Do("AUTH "+user+" secret").Raw, "+OK\r\n")
		return conn
	}
	alice, bob := connect("alice"), connect("bob")
	alice.Do("SET cart apples")
	bob.Do("MULTI")
	bob.Do("MSET cart beans other cart")
	bob.Do("EXEC")
	for range 4 {
		s.expect("carts", alice.Do("GET cart").Raw+bob.Do("GET cart").Raw, "$6\r\napples\r\n$5\r\nbeans\r\n")
	}
	s.expect("reads that reached Redis", fmt.Sprint(s.redis.Calls("get")), "2")
	s.expect("in Redis", strings.Join(strings.Fields(s.redis.CLI("mget", "alice:cart", "bob:cart", "bob:other")), " "), "apples beans cart")
	s.expectIn(alice.Do("KEYS *").Raw, "-NOPERM")
}

func TestReaddressExample(t *testing.T) {
	t.Parallel()
	list := startHeldService(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "\ufeff192.0.2.1 10.0.0.1\r\n") })
	s := startSite(t, fmt.Sprintf(`modules = { readdress = { url = %q } }`, list.URL), example(t, "readdress"))
	list.awaitRequests(t, 1)
	s.expect("during the download", s.dig("+short", "a.example.com"), "192.0.2.1")
	list.release()
	harness.Eventually(t, "the new address", func() bool { return s.dig("+short", "a.example.com") == "10.0.0.1" })
	s.expect("fetches, downloads and skips", fmt.Sprint(s.nsd.Count("a.example.com"), list.requests.Load(), s.Stat("lua.hook_skips")), "1 1 0")
}

func TestHooksRunWhileTimersAndTheConsoleWaitForCommands(t *testing.T) {
	t.Parallel()
	const wait = `'touch %s; until test -e release; do sleep 0.02; done; echo done'`
	s := startSite(t, `modules = { 'm' } event.after(0, function() result = io.popen(`+fmt.Sprintf(wait, "timer")+`):read() end)`,
		module(`function M.hooks.request(req) req:deny() end`))
	console := harness.Spawn(t, harness.Command(t, "ctl", "-s", s.Socket, "os.execute("+fmt.Sprintf(wait, "console")+")"))
	s.waitFor("io.open('timer') and io.open('console')")
	s.expectIn(s.dig("a.example.com"), "REFUSED")
	s.WriteFile("release", "")
	s.waitFor("result == 'done'")
	console.Wait()
	s.expectIn(console.Log(), "done")
}

func TestRedisKeepsItsOrderAroundAWait(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'm' }`, module(`function M.hooks.request(req)
		if req.command == 'SET' then req:wait(function() worker.sleep(0.02) req.args[2] = req.args[2] .. '!' end, '1m') end
	end`))
	conn := respconn.Dial(t, harness.Addr(s.respPort))
	conn.Send("SET a 1", "GET a", "SET a 2", "GET a")
	s.expect("replies", conn.Reply().Raw+conn.Reply().Raw+conn.Reply().Raw+conn.Reply().Raw, "+OK\r\n$2\r\n1!\r\n+OK\r\n$2\r\n2!\r\n")
}

func TestWaitAndItsContextSurviveAReload(t *testing.T) {
	t.Parallel()
	service := startHeldService(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "alice") })
	s := startSite(t, `modules = { 'm' }`, module(fmt.Sprintf(`
		function M.hooks.request(req) req:wait(function() req.ctx.user = require('hearth.http').get(%q, { timeout = '1m' }).body end, '1m') end
		function M.hooks.response(req, res) res:set_header('X-User', req.ctx.user) end`, service.URL)))
	var client sync.WaitGroup
	client.Go(func() { s.expect("the header", s.get("/a").Header.Get("X-User"), "alice") })
	service.awaitRequests(t, 1)
	s.Do("reload()")
	service.release()
	client.Wait()
}

func TestClientsAgainstRealServers(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	redis.CLI("acl", "setuser", "alice", "on", ">secret", "~*", "+@all")
	secure := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "over TLS") }))
	defer secure.Close()
	s := &site{t: t, Hearth: harness.Start(t, idle(t)+fmt.Sprintf(`
		http, url, address = require('hearth.http'), %q, %q
		function connect(password) return require('hearth.redis').connect{ address = address, username = 'alice', password = password, max_size = 100, timeout = '30s' } end
		client = connect('secret')`, secure.URL, redis.Addr),
		harness.File("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: secure.Certificate().Raw}))))}
	s.expectIn(s.Eval(`select(2, http.get(url))`), "certificate")
	s.expect("with ca_file", s.Eval(`http.get(url, { ca_file = 'ca.pem' }).body`), "'over TLS'")

	s.expectIn(s.Eval(`select(2, connect('wrong'):call('PING'))`), "WRONGPASS")
	s.expect("one connection", s.Eval(`client:call('CLIENT', 'ID') == connect('secret'):call('CLIENT', 'ID')`), "true")
	s.expectIn(s.Eval(`select(2, client:call('ECHO', ('x'):rep(200)))`), "larger than max_size")
	s.expect("after a reply that was too large", s.Eval(`client:call('ACL', 'WHOAMI')`), "'alice'")
	redis.CLI("client", "kill", "user", "alice")
	s.expect("after Redis closed the connection", s.Eval(`worker.sleep(0.11) or client:call('PING')`), "'PONG'")
	redis.Stop()
	s.expectIn(s.Eval(`worker.sleep(0.11) return select(2, client:call('PING'))`), "refused")
}
