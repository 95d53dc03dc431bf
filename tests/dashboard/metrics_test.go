package dashboard

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func expectLines(t *testing.T, page string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains("\n"+page, "\n"+want) {
			t.Errorf("no line starts with %q in:\n%s", want, page)
		}
	}
}

func TestMetricsPassPromtool(t *testing.T) {
	t.Parallel()
	s := start(t, "modules.load('serve_stale') modules.load('hints')")
	s.traffic()
	s.Do(`stats.set('my.queue', 7) stats.set('my queue', 8) stats.set('Zażółć "x"\n', 9)`)
	s.WaitStat("resp.requests.hit", 1)
	s.WaitStat(`plugin.cache_promote.a"b.total_requests`, 3)
	s.WaitStat("dns.requests.hit", 2)
	page := harness.Curl(t, s.url+"/metrics").Body

	promtool := exec.Command(harness.Need(t, "promtool"), "check", "metrics")
	promtool.Stdin = strings.NewReader(page)
	if result := harness.Exec(t, promtool); result.Code != 0 {
		t.Errorf("promtool:\n%s", result.Output())
	}
	expectLines(t, page,
		`hearth_requests_total{protocol="dns",outcome="hit"} 2`+"\n",
		`hearth_origin_fetches_total{protocol="http"} 2`+"\n",
		`# TYPE hearth_request_duration_seconds histogram`,
		`hearth_request_duration_seconds_bucket{protocol="dns",le="30"} 3`+"\n",
		`hearth_request_duration_seconds_bucket{protocol="resp",le="0.001"} `,
		`hearth_request_duration_seconds_count{protocol="http"} 3`+"\n",
		`hearth_cache_promote_promoted_total{id="a\"b"} 1`+"\n",
		`hearth_upstream_up{protocol="resp",address="`+s.redis.Addr+`"} 1`+"\n",
		"hearth_predict_queue ", "hearth_my_queue 7\n", `hearth_custom{name="my queue"} 8`, "go_goroutines ",
		"go_memstats_heap_inuse_bytes ", "process_num_threads ", "# HELP process_open_fds Open file descriptors.\n")

	var stats map[string]float64
	if err := json.Unmarshal([]byte(harness.Curl(t, s.url+"/stats").Body), &stats); err != nil {
		t.Fatal(err)
	}
	for name := range s.Stats() {
		if _, listed := stats[name]; !listed {
			t.Errorf("/stats lacks %s, which stats.list() has", name)
		}
	}
	if stats["dns.requests.hit"] != 2 {
		t.Errorf("/stats: %v", stats)
	}
}

func TestKnotsSpellingOfTheSettings(t *testing.T) {
	t.Parallel()
	s := start(t, `modules = { 'stats', 'http' }
		http.config({ tls = false }, 'webmgmt')
		http.prometheus.namespace = 'resolver_'`)
	s.traffic()
	s.WaitStat("answer.cached", 2)
	expectLines(t, harness.Curl(t, s.url+"/metrics").Body,
		"resolver_predict_queue ", "resolver_answer_total 3\n", "resolver_answer_cached 2\n", "resolver_request_udp 3\n", "resolver_query_edns ",
		`resolver_latency_bucket{le="1"} `, `resolver_latency_bucket{le="1500"} `, "resolver_latency_count 3\n")
}

func TestTokenAndHostsFollowAReload(t *testing.T) {
	t.Parallel()
	port := harness.Port(t)
	listen := fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'webmgmt' })\n", port)
	h := harness.Start(t, listen)
	expect := func(want int, path string, args ...string) {
		t.Helper()
		if got := harness.Curl(t, append(args, "http://"+harness.Addr(port)+path)...).Status; got != want {
			t.Errorf("%s %q: got %d, want %d", path, args, got, want)
		}
	}
	expect(http.StatusOK, "/metrics")
	expect(http.StatusForbidden, "/metrics", "-H", "Host: cache.test")
	expect(http.StatusNotFound, "/debug/pprof/heap")

	h.WriteConfig(listen + "modules = { http = { token = 'correct-horse', hosts = { 'cache.test' }, pprof = true } }")
	h.Do("reload()")
	expect(http.StatusUnauthorized, "/metrics")
	expect(http.StatusOK, "/health")
	expect(http.StatusOK, "/metrics", "-H", "Host: cache.test", "-H", "Authorization: Bearer correct-horse")
	expect(http.StatusOK, "/debug/pprof/profile?seconds=1", "-u", "any:correct-horse", "-o", "/dev/null")
}

func TestMetricsOverTLS(t *testing.T) {
	t.Parallel()
	port, cert := harness.Port(t), harness.NewCert(t, "127.0.0.1")
	harness.Start(t, fmt.Sprintf("net.tls(%q, %q) net.listen('127.0.0.1', %d, { kind = 'webmgmt', tls = true })", cert.CertFile, cert.KeyFile, port))
	expectLines(t, harness.Curl(t, "--cacert", cert.CAFile, "https://"+harness.Addr(port)+"/metrics").Body, "go_goroutines ")
}

func TestDashboardBeyondLoopbackWantsAToken(t *testing.T) {
	t.Parallel()
	listen := func(address string) string {
		return fmt.Sprintf("net.listen(%q, 8453, { kind = 'webmgmt' })\n", address)
	}
	for config, warned := range map[string]bool{
		listen("0.0.0.0"): true, listen("::"): true, listen("192.0.2.1") + "modules = { 'http' }": true,
		listen("127.0.0.1"): false, listen("::1"): false, listen("0.0.0.0") + "modules = { http = { token = 'correct-horse' } }": false,
	} {
		if result := harness.Check(t, config); result.Code != 0 || strings.Contains(result.Output(), "has no token") != warned {
			t.Errorf("%s\ngave: %s", config, result.Output())
		}
	}
}

func TestPushFollowsTheConfigAndTheConsole(t *testing.T) {
	t.Parallel()
	collector := harness.StartNginx(t, "return 204;")
	h := harness.Start(t, fmt.Sprintf("net.metrics_push{ url = '%s/first', interval = '100ms', labels = { instance = 'a' } }", collector.URL))
	harness.Eventually(t, "the metrics arrive twice", func() bool { return collector.Count("/first") >= 2 })
	h.Do(fmt.Sprintf("net.metrics_push{ url = '%s/second' }", collector.URL))
	harness.Eventually(t, "the metrics arrive at the new place", func() bool { return collector.Count("/second") >= 1 })
	before := collector.Count("/first")
	harness.Eventually(t, "they go on arriving", func() bool { return collector.Count("/second") >= 3 })
	if got := collector.Count("/first"); got != before {
		t.Errorf("the old place got %d more", got-before)
	}
	collector.Stop()
	h.WaitLog("cannot push the metrics")
	if got := h.Eval("net.metrics_push(false).url"); got != "nil" {
		t.Errorf("after false, the url is %s", got)
	}
}
