package lua_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// site is a server with all three protocols in front of real origins.
type site struct {
	*harness.Hearth
	t                           *testing.T
	nsd                         *harness.NSD
	redis                       *harness.Redis
	nginx                       *harness.Nginx
	dnsPort, respPort           int
	url, adminURL, commonConfig string
}

// startSite gives hooks a long deadline unless they set their own, so that a busy machine skips none.
func startSite(t *testing.T, config string, options ...harness.Option) *site {
	t.Helper()
	s := &site{
		t: t, dnsPort: harness.Port(t), respPort: harness.Port(t),
		nsd:   harness.StartNSD(t, map[string]string{"example.com.": "* A 192.0.2.1\n* AAAA 2001:db8::1"}),
		redis: harness.StartRedis(t),
		nginx: harness.StartNginx(t, `location / { add_header Cache-Control max-age=600; return 200 "$request_uri $http_x_tenant"; }`),
	}
	httpPort, adminPort := harness.Port(t), harness.Port(t)
	s.url, s.adminURL = "http://"+harness.Addr(httpPort), "http://"+harness.Addr(adminPort)
	s.commonConfig = fmt.Sprintf(`net.listen('127.0.0.1', %d) policy.add(policy.all(policy.STUB('%s')))
		net.listen('127.0.0.1', %d, { kind = 'resp' }) resp.upstream('%s')
		net.listen('127.0.0.1', %d, { kind = 'http' }) remap.add('/', '%s/')
		net.listen('127.0.0.1', %d, { kind = 'webmgmt' })
		`, s.dnsPort, s.nsd.Target, s.respPort, s.redis.Addr, httpPort, s.nginx.URL, adminPort)
	s.Hearth = harness.Start(t, s.commonConfig+config+`
		for _, name in ipairs(modules.list()) do
			if _G[name] and rawget(_G[name], 'hooks') then _G[name].deadline = _G[name].deadline or 10000 end
		end`, options...)
	return s
}

func module(body string) harness.Option {
	return harness.File("modules/m.lua", "local M = { hooks = {} } "+body+"\nreturn M")
}

func (s *site) dig(args ...string) string { return harness.Kdig(s.t, s.dnsPort, args...) }

func (s *site) cli(args ...string) string { return harness.RedisCLI(s.t, s.respPort, args...) }

func (s *site) get(path string, args ...string) harness.Response {
	return harness.Curl(s.t, append(args, s.url+path)...)
}

// askEach asks for word.example.com, the key word and the path /word.
func (s *site) askEach(word string, times int) {
	for range times {
		s.dig(word + ".example.com")
		s.cli("get", word)
		s.get("/" + word)
	}
}

// fetches says how often the DNS and HTTP origins were asked for word, and Redis for any key.
func (s *site) fetches(word string) string {
	return fmt.Sprintf("dns %d, resp %d, http %d", s.nsd.Count(word+".example.com"), s.redis.Calls("get"), s.nginx.Count("/"+word))
}

func (s *site) expect(what, got, want string) {
	s.t.Helper()
	if got != want {
		s.t.Errorf("%s: got %q, want %q", what, got, want)
	}
}

func (s *site) expectIn(got string, parts ...string) {
	s.t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			s.t.Errorf("%q is not in:\n%s", part, got)
		}
	}
}

func (s *site) waitFor(expression string) {
	s.t.Helper()
	harness.Eventually(s.t, expression, func() bool { return s.Eval("not not ("+expression+")") == "true" })
}

func TestTenLineModuleSeesAndVetoesOnEveryProtocol(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'veto', query_cache = { enabled = 1, mode = 1, expire = 60000 } }`, harness.File("modules/veto.lua", `
local M = { hooks = {}, seen = { dns = 0, resp = 0, http = 0 } }
function M.hooks.request(req)
  if req.name ~= '' then M.seen[req.protocol] = M.seen[req.protocol] + 1 end
end
function M.hooks.admit(req)
  if not req.name:find('secret') then return end
  stats.add('veto.refused')
  return false, 'it is a secret'
end
return M`))
	s.redis.CLI("mset", "open", "1", "secret", "2")
	s.askEach("open", 3)
	s.expect("admitted", s.fetches("open"), "dns 1, resp 1, http 1")
	s.askEach("secret", 3)
	s.expect("vetoed", s.fetches("secret"), "dns 3, resp 4, http 3")
	s.expect("seen", s.Eval("tojson(veto.seen)"), `'{"dns":6,"http":6,"resp":6}'`)
	s.expectIn(harness.Curl(t, s.adminURL+"/metrics").Body, "\nhearth_veto_refused 9\n")

	for _, name := range []string{"%s.example.com", "%s", s.url + "/%s"} {
		s.expectIn(s.Eval("cache.explain('"+fmt.Sprintf(name, "open")+"').summary"), "cached, fresh for")
		s.expectIn(s.Eval("cache.explain('"+fmt.Sprintf(name, "secret")+"').summary"), "not cached: it is a secret (veto, ")
	}
}

func TestAnswerDenyAndBypassOnEveryProtocol(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'm' }`, module(`
		function M.hooks.request(req)
			if req.name:find('denied') then req:deny()
			elseif req.name:find('bypassed') then req:bypass()
			elseif req.name:find('missing') then
				req:answer(({ dns = { rcode = 'NXDOMAIN' }, resp = { err = 'GONE for good' }, http = { status = 410 } })[req.protocol])
			elseif not req.name:find('answered') then
			elseif req.protocol == 'dns' then req:answer({ '192.0.2.7', '192.0.2.8', ttl = 77 })
			elseif req.protocol == 'resp' then req:answer({ req.command, req.db, req.args })
			else req:answer(418, req.method .. ' ' .. req:header('x-name'), { ['X-By'] = 'Lua' }) end
		end`))
	s.expectIn(strings.Join(strings.Fields(s.dig("answered.example.com", "+noall", "+answer")), " "), // in either order
		"answered.example.com. 77 IN A 192.0.2.7", "answered.example.com. 77 IN A 192.0.2.8")
	s.expect("RESP", s.cli("-n", "2", "set", "answered", "x"), "SET\n2\nanswered\nx")
	response := s.get("/answered", "-H", "X-Name: Ada")
	s.expect("HTTP", fmt.Sprint(response.Status, " ", response.Header.Get("X-By"), " ", response.Body), "418 Lua GET Ada")

	s.expectIn(s.dig("missing.example.com")+s.cli("get", "missing")+fmt.Sprint(s.get("/missing").Status), "NXDOMAIN", "GONE for good410")
	s.expectIn(s.dig("denied.example.com")+s.cli("get", "denied")+fmt.Sprint(s.get("/denied").Status), "REFUSED", "ERR ", "403")
	if asked := len(s.nsd.Queries()) + len(s.nginx.Requests()) + s.redis.Calls("get") + s.redis.Calls("set"); asked != 0 {
		t.Errorf("the origins were asked %d times", asked)
	}
	s.askEach("bypassed", 2)
	s.expect("bypassed", s.fetches("bypassed"), "dns 2, resp 2, http 2")
}

func TestLaterHooksDecideOnEveryProtocol(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'm' }`, module(`
		local answers = { dns = '192.0.2.7', resp = 'scripted', http = 'scripted' }
		local function decide(req, hook)
			if M.deny == hook then req:deny() elseif M.answer == hook then req:answer(answers[req.protocol]) end
		end
		function M.hooks.hit(req) decide(req, 'hit') end
		function M.hooks.miss(req) decide(req, 'miss') end
		function M.hooks.admit(req) decide(req, 'admit') return true end
		function M.hooks.store(req, entry) entry.ttl = 200 end`))
	s.redis.CLI("set", "hit", "1")
	s.askEach("hit", 1)
	for _, hook := range []string{"hit", "miss", "admit"} {
		s.Do("m.deny, m.answer = '" + hook + "', nil")
		s.expectIn(s.dig(hook+".example.com")+s.cli("get", hook)+fmt.Sprint(s.get("/"+hook).Status), "REFUSED", "ERR ", "403")
		s.Do("m.deny, m.answer = nil, '" + hook + "'")
		s.expect(hook, s.dig(hook+".example.com", "+short")+s.cli("get", hook)+s.get("/"+hook).Body, "192.0.2.7scriptedscripted")
	}
	s.expect("origin requests", fmt.Sprint(len(s.nsd.Queries()), s.redis.Calls("get"), len(s.nginx.Requests())), "1 1 1")
}

func TestEntriesOnEveryProtocol(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'm' }`, module(`M.evicted = {}
		function M.hooks.admit() return true end
		function M.hooks.store(req, entry) entry.ttl = 200 entry:tag('mine') end
		function M.hooks.hit(req, entry) if M.refresh then entry:refresh() end end
		function M.hooks.evict(entry, reason) if reason == 'purged' then M.evicted[entry.protocol] = entry.name end end`))
	s.redis.CLI("set", "a", "1")
	targets := []string{"'a.example.com'", "'a', { protocol = 'resp' }", "'" + s.url + "/a'"}
	for _, target := range targets {
		s.Do("assert(cache.prefetch(" + target + "))")
		s.waitFor("cache.get(" + target + ")")
		s.expect(target, s.Eval("cache.get("+target+").ttl"), "200")
	}
	s.askEach("a", 1)
	s.expect("prefetched", s.fetches("a"), "dns 1, resp 1, http 1")
	var name string
	var ttl int
	if _, err := fmt.Sscan(s.dig("a.example.com", "+noall", "+answer"), &name, &ttl); err != nil || ttl > 200 || ttl < 100 {
		t.Errorf("the client sees a TTL of %d: %v", ttl, err)
	}

	s.Do("m.refresh = true")
	s.askEach("a", 1)
	s.waitFor("stats['dns.stores'] + stats['resp.stores'] + stats['http.stores'] == 6")
	s.expect("refreshed", s.fetches("a"), "dns 2, resp 2, http 2")

	s.expect("purged", s.Eval("cache.clear({ tag = 'mine' }).count"), "3")
	s.waitFor("m.evicted.dns and m.evicted.resp and m.evicted.http")
	s.expect("evicted", s.Eval("tojson(m.evicted)"), `'{"dns":"a.example.com.","http":"`+s.url+`/a","resp":"a"}'`)
}

func TestVarySplitsTheKeyOnEveryProtocol(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'm' }`, module(`
		function M.hooks.request(req) req:vary(M.group) end
		function M.hooks.admit() return true end
		function M.hooks.store(req, entry) entry.ttl = 200 end`))
	s.redis.CLI("set", "a", "1")
	for _, group := range []string{"red", "blue", "red", "blue"} {
		s.Do("m.group = '" + group + "'")
		s.askEach("a", 1)
	}
	s.expect("split", s.fetches("a"), "dns 2, resp 2, http 2")
	for _, target := range []string{"'a.example.com'", "'a', { protocol = 'resp' }", "'" + s.url + "/a'"} {
		s.expect(target, s.Eval("cache.explain("+target+").cached"), "true")
		s.expect(target, s.Eval("cache.clear("+target+").count"), "2")
	}
}

func TestBrokenHooksNeverTakeTheServerDown(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'm' }`, module(`M.deadline = 50
		function M.hooks.request() while true do end end
		function M.hooks.miss() os.exit(1) end
		function M.hooks.finish() M.hooks.finish() end`))
	s.redis.CLI("set", "a", "stored")
	for s.Stat("lua.hook_suspensions") == 0 && !t.Failed() {
		s.expectIn(s.dig("a.example.com")+s.cli("get", "a")+s.get("/a").Body, "192.0.2.1", "stored/a")
	}
	s.expectIn(s.Log(), "hook request of module m", "is suspended for 30s")
}

func TestSlowCommandDoesNotStallTraffic(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'm' }`, module(`M.deadline = 50 function M.hooks.request(req) req:deny() end`))
	harness.Spawn(t, harness.Command(t, "ctl", "-s", s.Socket, "log('busy') while not io.open('release') do end"))
	s.WaitLog("busy")
	s.expect("the request whose hook is skipped", s.get("/a").Body, "/a ")
	s.WriteFile("release", "")
	s.WaitStat("lua.hook_skips", 1)
}

func TestLoadUnloadAndReloadUnderTraffic(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'm' }`, module(`M.deadline = 10000
		for _, name in ipairs{ 'request', 'hit', 'miss', 'admit', 'store', 'finish' } do
			M.hooks[name] = function(req) stats.add('m.' .. name, #req.protocol > 0 and 1) end
		end`))
	var clients sync.WaitGroup
	var done atomic.Bool
	var answered atomic.Int64
	for range 3 {
		clients.Go(func() {
			client := &http.Client{Transport: &http.Transport{}}
			defer client.CloseIdleConnections()
			for !done.Load() {
				path := fmt.Sprint("/", answered.Load()%50)
				response, err := client.Get(s.url + path)
				if err != nil {
					t.Error(err)
					return
				}
				body, _ := io.ReadAll(response.Body)
				s.expect("under change", string(body), path+" ")
				answered.Add(1)
			}
		})
	}
	for range 5 {
		for _, change := range []string{"modules.unload('m')", "modules.load('m')", "modules.load('m')", "reload()"} {
			before := answered.Load()
			s.Do(change)
			harness.Eventually(t, "more answers", func() bool { return answered.Load() > before+5 || t.Failed() })
		}
	}
	done.Store(true)
	clients.Wait()
	if s.Stat("m.hit") == 0 || s.Stat("lua.hook_errors") != 0 {
		t.Errorf("the module's metrics are %s and %s", s.Eval("stats.list('m.')"), s.Eval("stats.list('lua.')"))
	}
}
