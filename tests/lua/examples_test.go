package lua_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func readExample(t *testing.T, name string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(harness.Root(t), "examples", name))
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

func example(t *testing.T, name string) harness.Option {
	t.Helper()
	return harness.File("modules/"+name+".lua", readExample(t, "modules/"+name+".lua"))
}

func TestRateLimitExample(t *testing.T) {
	t.Parallel()
	s := startSite(t, `time = 1000 function now() return time end
		modules = { rate_limit = { rate = 0.001, burst = 3 } }`, example(t, "rate_limit"))
	s.expectIn(s.dig("a.example.com")+s.cli("ping")+s.get("/a").Body, "NOERROR", "PONG/a")
	limited := s.get("/a")
	s.expect("HTTP", fmt.Sprint(limited.Status, " ", limited.Header.Get("Retry-After")), "429 1000")
	s.expectIn(s.dig("a.example.com")+s.cli("ping"), "REFUSED", "ERR ")
	s.expectIn(s.dig("-b", "127.0.0.2", "a.example.com"), "NOERROR")

	s.Do("time = time + 1000")
	s.expect("one more is allowed", fmt.Sprint(s.get("/a").Status, s.get("/a").Status), "200 429")
	s.Do("rate_limit.config({ exempt = { '127.0.0.1' } })")
	s.expect("exempt", s.cli("ping"), "PONG")
	s.expect("counted", s.Eval("stats['rate_limit.limited']"), "4")
}

func TestStripTrackingExample(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { strip_tracking = { also = { 'ref' } } }`, example(t, "strip_tracking"))
	for _, query := range []string{"?id=1&utm_source=mail", "?fbclid=x&id=1&ref=y", "?id=1"} {
		s.expect(query, s.get("/a"+query).Body, "/a?id=1 ")
	}
	s.expect("only tracking", s.get("/a?gclid=1").Body+s.get("/a").Body, "/a /a ")
	s.expect("a similar name", s.get("/a?refer=1").Body, "/a?refer=1 ")
	s.expect("origin requests", fmt.Sprint(len(s.nginx.Requests())), "3")
}

func TestWarmExample(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { warm = { per_second = 20 } }`, example(t, "warm"),
		harness.File("warm.txt", "\ufeff# names\r\na.example.com\r\n\r\n  b.example.com aaaa # six\r\nc.example.com NOSUCHTYPE\r\n"))
	s.waitFor("cache.get('a.example.com') and cache.get('b.example.com', 'AAAA')")
	s.WaitLog("warm: c.example.com: ")
	s.WriteFile("warm.txt", "a.example.com\n"+s.url+"/a\n")
	s.expect("list length", s.Eval("warm.run()"), "2")
	s.waitFor("cache.get('" + s.url + "/a')")
	s.askEach("a", 1)
	s.expect("warmed", s.fetches("a"), "dns 1, resp 1, http 1")
	s.expect("hits", s.Eval("stats['dns.requests.hit'] + stats['http.requests.hit']"), "2")
}

func TestPopularExample(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { popular = { hits = 3, window = 600, redis_ttl = 600, protocols = { 'dns', 'resp', 'http' } } }`, example(t, "popular"))
	s.redis.CLI("set", "a", "1")
	s.askEach("a", 2)
	s.expect("why", s.Eval("cache.explain('"+s.url+"/a').reason"), "'asked for 2 of 3 times'")
	s.askEach("a", 3)
	s.expect("stored at the third", s.fetches("a"), "dns 3, resp 3, http 3")
	s.expect("counted", s.Eval("stats['popular.admitted']"), "3")
}

func TestExamplesRejectBadOptions(t *testing.T) {
	t.Parallel()
	for name, cases := range map[string]map[string]string{
		"rate_limit":     {"rat = 1": "has no option rat", "rate = 'fast'": "rate must be"},
		"strip_tracking": {"too = {}": "has no option too"},
		"warm":           {"file = 'absent.txt'": "absent.txt", "every = 10": "every must be"},
		"popular":        {"hits = 0": "hits must be", "protocols = { 'ftp' }": "protocols"},
	} {
		for options, want := range cases {
			got := harness.Check(t, fmt.Sprintf("modules = { %s = { %s } }", name, options), example(t, name))
			if got.Code != 1 || !strings.Contains(got.Stderr, want) {
				t.Errorf("%s with %s gives %+v", name, options, got)
			}
		}
	}
}
