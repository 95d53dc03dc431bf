package dns_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestBlocklistFromAURL(t *testing.T) {
	t.Parallel()
	var downloads atomic.Int32
	release := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		downloads.Add(1)
		select {
		case <-release:
			_, _ = w.Write([]byte("||www.example.com^\n||other.example.com^\n"))
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(server.Close)
	origin := startExample(t)
	config := fmt.Sprintf("policy.add(policy.blocklist(policy.DENY, '%s/ads.txt?key=1', { refresh = '12h', allow = { 'other.example.com' } }))", server.URL) + forwardAll(origin)
	if result := harness.Check(t, listenOn(53)+config); result.Code != 0 || strings.Contains(result.Output(), "warning") || downloads.Load() != 0 {
		t.Errorf("check made %d downloads: %s", downloads.Load(), result.Output())
	}
	h := start(t, config)
	h.want("alias.example.com", "www.example.com. 192.0.2.1") // while the download hangs
	close(release)
	h.WaitLog("ads.txt: 2 names")
	h.want("www.example.com", "NXDOMAIN")
	rule := "blocked by policy.blocklist " + server.URL + "/ads.txt"
	h.wantEval("cache.explain('x.www.example.com').summary", "'"+rule+"'")
	h.wantEval("cache.explain('alias.example.com').summary", "'"+rule+", because a CNAME leads to www.example.com.'")
	harness.Eventually(t, "the copy is kept", func() bool {
		kept, _ := filepath.Glob(filepath.Join(h.RunDir, "lists", "*.json"))
		return len(kept) == 1
	})
	h.Restart()
	h.want("alias.example.com", "www.example.com. NXDOMAIN")
	h.want("other.example.com", "192.0.2.2")
	if names := h.Stat("dns.listed_names"); downloads.Load() != 1 || names != 2 {
		t.Errorf("%d downloads gave %d names", downloads.Load(), names)
	}
	wantCount(t, origin, "www.example.com", 0)
}

func TestEmptiedListKeepsItsRulesThroughAReload(t *testing.T) {
	t.Parallel()
	h := start(t, "policy.add(policy.blocklist(policy.REFUSE, 'ads.txt'))"+forwardAll(startExample(t)), harness.File("ads.txt", "0.0.0.0 www.example.com\n"))
	h.WriteFile("ads.txt", "# Title: ads\n")
	h.WaitLog("policy.blocklist keeps its rules")
	h.Do("reload()")
	h.want("www.example.com", "REFUSED")
	h.WaitStat("dns.lists_failing", 1)
	h.WriteFile("ads.txt", "other.example.com\n")
	h.await("www.example.com", "192.0.2.1")
	h.want("other.example.com", "REFUSED")
}

func TestLogAndExplanationNameTheRule(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, `modules = { 'view', 'hints' } hints['nas.lan'] = '10.0.0.7' net.dns_log = 'queries.log'
		view:addr('127.0.0.2', policy.all(policy.REFUSE))
		policy.add(function(req, qry) if qry.stype == kres.type.MX then return policy.DENY end end)`+forwardAll(origin))
	for code, summary := range map[string]string{
		"'nas.lan'": "answered by hints", "'x.onion'": "answered by special-use names", "'a.example', 'MX'": "blocked by the function at config.lua:4",
		"'a.example', { client = '127.0.0.2' }":   "blocked by view 127.0.0.2/32 with policy.all at config.lua:3",
		"'a.example', { client = '203.0.113.1' }": "blocked by net.dns_clients",
	} {
		h.wantEval("cache.explain("+code+").summary", "'"+summary+"'")
	}
	h.wantEval("policy.rules[1].count", "0")
	for _, text := range []string{"www.example.com", "www.example.com +tcp", "www.example.com MX"} {
		h.ask(text)
	}
	h.Stop()
	path := filepath.Join(h.Dir, "queries.log")
	text, err := os.ReadFile(path)
	lines := strings.Split(string(text), "\n")
	if len(lines) != 4 || !strings.Contains(lines[1], `"transport":"tcp","name":"www.example.com.","type":"A","rcode":"NOERROR","outcome":"hit"`) ||
		!strings.HasSuffix(lines[2], `"rule":"the function at config.lua:4"}`) {
		t.Fatalf("%v:\n%s", err, text)
	}
	if result := harness.Run(t, "replay", path); result.Code != 0 || !strings.Contains(result.Output(), "50.0") {
		t.Errorf("replay finds no hit among two requests:\n%s", result.Output())
	}
}

func TestRateLimitAndCookiesWithKdig(t *testing.T) {
	t.Parallel()
	h := start(t, "net.dns_cookies = true net.dns_cookie_secret = 'e5e973e5a6b2a43f48e7dc849e37bfcf'"+forwardAll(startExample(t)))
	_, cookie, _ := strings.Cut(harness.Kdig(t, h.port, "+cookie", "www.example.com"), "COOKIE: ")
	cookie, _, _ = strings.Cut(cookie, "\n")
	h.Restart()
	h.Do("net.dns_rate_limit = 1")
	output := harness.Kdig(t, h.port, append([]string{"+cookie=" + cookie, "+ignore"}, strings.Fields(strings.Repeat("www.example.com ", 5))...)...)
	if strings.Count(output, "192.0.2.1") != 5 || h.Stat("dns.rate_truncated") != 0 {
		t.Errorf("with the cookie %s:\n%s", cookie, output)
	}
	harness.Eventually(t, "a reply is truncated", func() bool { return h.ask("www.example.com").Truncated })
	h.want("www.example.com +tcp", "192.0.2.1")
}

func TestDashboardShowsBlockedNamesUntilTheCacheIsCleared(t *testing.T) {
	t.Parallel()
	port := harness.Port(t)
	h := start(t, fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'webmgmt' }) policy.add(policy.suffix(policy.DENY, { 'ads' }))", port)+forwardAll(startExample(t)))
	shows := func(text string) bool {
		return strings.Contains(harness.Curl(t, "http://"+harness.Addr(port)+"/overview").Body, text)
	}
	if shows(`"Blocked"`) {
		t.Error("the panel is there before anything is blocked")
	}
	h.want("x.ads", "NXDOMAIN")
	harness.Eventually(t, "the name is shown", func() bool { return shows(`["x.ads.",1,"policy.suffix at config.lua:2"]`) })
	h.Do("cache.clear()")
	harness.Eventually(t, "the name is gone", func() bool { return shows(`"Blocked"`) && !shows("x.ads") })
}
