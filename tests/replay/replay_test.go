// Package replay_test tests `hearth replay` in the built binary, on generated logs.
package replay_test

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

type figures struct {
	Requests, Hits, Misses, Bypassed, Answered, Prefetches, Stores float64

	Fetches      float64 `json:"origin_fetches"`
	Used         float64 `json:"prefetches_used"`
	Late         float64 `json:"prefetches_late"`
	HitRatio     float64 `json:"hit_ratio"`
	ByteHitRatio float64 `json:"byte_hit_ratio"`
}

type report struct {
	figures
	Plain    figures
	Metrics  map[string]float64
	Protocol string
	Notes    []string
	Sweep    []struct {
		figures
		Settings json.RawMessage
	}
}

func replay(t *testing.T, config, log string, args ...string) harness.Result {
	t.Helper()
	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"config.lua": config, "log": log})
	command := harness.Command(t, append([]string{"replay", "-c", "config.lua", "log"}, args...)...)
	if len(log) > 100_000 { // the short logs take the same code through the race detector
		command.Path = harness.PlainBinary(t)
	}
	// Not harness.Exec: under the race detector, on a loaded machine, a week of timers can outlast its patience.
	var stdout, stderr strings.Builder
	command.Dir, command.Stdout, command.Stderr = dir, &stdout, &stderr
	if err := command.Run(); command.ProcessState == nil || strings.Contains(stderr.String(), "goroutine ") {
		t.Fatal(err, stderr.String())
	}
	return harness.Result{Stdout: stdout.String(), Stderr: stderr.String(), Code: command.ProcessState.ExitCode()}
}

func replayJSON(t *testing.T, config, log string, args ...string) (r report) {
	t.Helper()
	result := replay(t, config, log, append(args, "--json")...)
	if err := json.Unmarshal([]byte(result.Stdout), &r); err != nil || result.Code != 0 {
		t.Fatalf("exit code %d, %v:\n%s", result.Code, err, result.Output())
	}
	return r
}

// luaModule is the part of a config that loads a module M with that body.
func luaModule(name, body string) string {
	return fmt.Sprintf("package.preload['kres_modules.%s'] = function() local M = { hooks = {} }\n%s\nreturn M end\nmodules.load('%[1]s')\n", name, body)
}

func accessLog(requests ...string) string {
	var log strings.Builder
	for i, request := range requests {
		words := strings.Fields(request)
		fmt.Fprintf(&log, "192.0.2.1 - - [10/Oct/2020:13:55:%02d +0000] \"%s %s HTTP/1.1\" %s %s\n", i, words[0], words[1], words[2], words[3])
	}
	return log.String()
}

func TestFiguresAndTheirText(t *testing.T) {
	t.Parallel()
	const config, log = "print('hello') modules = { predict = { period = 0 } }", "0 a 300\n1 b 100\nnonsense\n57 a 300\n61 a 300\n"
	r := replayJSON(t, config, log, "--ttl", "60")
	if want := (figures{Requests: 4, Hits: 2, Misses: 2, Prefetches: 1, Used: 1, Stores: 3, Fetches: 3, HitRatio: 0.5, ByteHitRatio: 0.6}); r.figures != want {
		t.Errorf("got %+v, want %+v", r.figures, want)
	}
	const want = `4 DNS requests over 61 s (format: trace)

                  plain cache   this config         change
hits                        1             2        +100.0%
misses                      3             2         -33.3%
hit ratio               25.0%         50.0%   +25.0 points
byte hit ratio          30.0%         60.0%   +30.0 points
origin fetches              3             3
prefetches                  0             1
prefetches used             0             1
stores                      3             3

1 line could not be read:
  line 3: not in the log's format: "nonsense"
`
	if got := replay(t, config, log, "--ttl", "1m"); got.Stdout != want || got.Stderr != "hello\n" {
		t.Errorf("got\n%s", got.Output())
	}
}

func TestStandardInputAndTheBuiltInConfig(t *testing.T) {
	t.Parallel()
	command := harness.Command(t, "replay", "-")
	command.Stdin = strings.NewReader("- a -\n- a -\n")
	if got := harness.Exec(t, command); !regexp.MustCompile(`hits +1 +1\n(?s:.*)has no times`).MatchString(got.Stdout) {
		t.Errorf("got\n%s", got.Output())
	}
}

func TestAccessLogFollowsMethodsStatusesAndRules(t *testing.T) {
	t.Parallel()
	r := replayJSON(t, `remap.add('/video/', 'http://127.0.0.1:1/video/', { cache_promote = { policy = 'lru', hits = 3 } })
		remap.add('/', 'http://127.0.0.1:1/')`, accessLog(
		"GET /a 200 10", "HEAD /a 200 0", "POST /a 200 1", "GET /a 200 10", "GET /a 304 -", // two hits
		"GET /broken 500 1", "GET /broken 500 1",
		"GET /video/1 200 9", "GET /video/1 200 9", "GET /video/1 200 9", "GET /video/1 200 9", // one hit, or three unpromoted
	))
	if r.Protocol != "http" || r.Hits != 3 || r.Plain.Hits != 5 || r.Stores != 3 || r.Fetches != 8 {
		t.Errorf("%+v", r)
	}
}

func TestRealMonitorOutputThroughQueryCache(t *testing.T) {
	t.Parallel()
	redis := harness.StartRedis(t)
	monitor := harness.Spawn(t, exec.Command(harness.Need(t, "redis-cli"), "-p", fmt.Sprint(redis.Port), "MONITOR"))
	monitor.WaitLog("OK")
	for _, command := range [][]string{{"-r", "3", "GET", "a \"b\"\n"}, {"SET", "a \"b\"\n", "1"}, {"GET", "a \"b\"\n"}, {"-n", "0", "ECHO", "end"}} {
		harness.RedisCLI(t, redis.Port, command...)
	}
	monitor.WaitLog("\"end\"\n")
	r := replayJSON(t, "modules = { query_cache = { enabled = 1, mode = 1, expire = 60000 } }", monitor.Log(), "--sweep", "query_cache.invalidate=proxy")
	if r.Protocol != "resp" || r.Requests != 6 || r.Bypassed != 2 || r.Hits != 3 || r.Sweep[0].Hits != 2 {
		t.Errorf("%+v", r)
	}
	if r := replayJSON(t, "", monitor.Log()); r.Hits != 0 || r.Plain.Hits != 2 || !strings.Contains(fmt.Sprint(r.Notes), "query_cache is not loaded") {
		t.Errorf("with no module: %+v", r)
	}
}

func TestHotKeysExpireAndArePrefetchedOnTheVirtualClock(t *testing.T) {
	t.Parallel()
	var log strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&log, "%.2f [0 192.0.2.1:5] \"GET\" \"hot\"\n", 1700000000+float64(i)/100)
	}
	const config = "modules = { query_cache = { enabled = 1, hot_qps = 20 } }"
	if r := replayJSON(t, config, log.String()); r.Stores != 10 || r.Misses > 32 {
		t.Errorf("%+v", r.figures)
	}
	if r := replayJSON(t, config+" modules = { predict = { protocols = 'resp' } }", log.String()); r.Misses > 22 || r.Used < 9 {
		t.Errorf("with predict: %+v", r.figures)
	}
}

func TestLuaSeesTheLogsRequestsAndItsTime(t *testing.T) {
	t.Parallel()
	config := luaModule("spy", `
		function M.hooks.request(req)
			if req.internal then return end
			print(os.date('!%H:%M:%S'), req.client, req.name, req.qtype)
			if req.name:match('^ads') then req:deny() end
		end`) + "event.after(90 * sec, function() cache.prefetch('www.example.com') end)"
	log := "[1700000000] unbound[1:0] info: 192.0.2.1 ads.example.com. AAAA IN\n[1700000100] unbound[1:0] info: 192.0.2.2 www.example.com. A IN\n"
	if r := replayJSON(t, config, log); r.Answered != 1 || r.Hits != 1 || r.Used != 1 || r.Plain.Misses != 2 {
		t.Errorf("%+v", r)
	}
	if got := replay(t, config, log).Stderr; got != "22:13:20\t192.0.2.1\tads.example.com.\tAAAA\n22:15:00\t192.0.2.2\twww.example.com.\tA\n" {
		t.Errorf("the module printed\n%s", got)
	}

	config = luaModule("clean", "function M.hooks.request(req) if req.path == '/a' then req:ignore_query('utm_*') end end")
	if r := replayJSON(t, config, accessLog("GET /a?x=1&utm_id=1 200 1", "GET /a?utm_id=2&x=1 200 1", "GET /a?x=2 200 1")); r.Hits != 1 || r.Plain.Hits != 0 {
		t.Errorf("with ignore_query: %+v", r)
	}
}

func TestNothingIsBoundOrSent(t *testing.T) {
	t.Parallel()
	redis, nsd := harness.StartRedis(t), harness.StartNSD(t, map[string]string{"example.com": "* A 192.0.2.1"})
	commands := func() string {
		return regexp.MustCompile(`total_commands_processed:\d+`).FindString(redis.CLI("INFO", "stats"))
	}
	redis.CLI("CONFIG", "RESETSTAT")
	r := replayJSON(t, fmt.Sprintf(`net.listen('127.0.0.1', %d)
		policy.add(policy.all(policy.FORWARD('%s'))) resp.upstream('%s')
		modules = { 'predict', shared_cache = { address = '%[3]s' }, query_cache = { enabled = 1, invalidate = 'tracking' } }
		event.after(1, function() resolve('www.example.com') end)`, nsd.Port, nsd.Target, redis.Addr), "0 a -\n9 a -\n", "--ttl", "10")
	if r.Prefetches != 1 || len(nsd.Queries()) > 0 || commands() != "total_commands_processed:1" {
		t.Errorf("%+v; nsd saw %v; Redis has %s", r.figures, nsd.Queries(), commands())
	}
}

func TestTraceIsOfTheProtocolThatTheModulesActOn(t *testing.T) {
	t.Parallel()
	const config, log = "modules = { cache_promote = { policy = 'lru', hits = 2 } }", "0 a -\n1 a -\n2 a -\n"
	if r := replayJSON(t, config, log); r.Protocol != "http" || r.Hits != 1 {
		t.Errorf("%+v", r)
	}
	if r := replayJSON(t, config, log, "--protocol", "resp"); r.Hits != 2 || !strings.Contains(fmt.Sprint(r.Notes), "cache_promote does not act on resp") {
		t.Errorf("%+v", r)
	}
}

func TestSweepTriesEveryCombination(t *testing.T) {
	t.Parallel()
	r := replayJSON(t, "modules = { predict = { period = 2 } }", "0 a -\n600 a -\n", "--ttl", "60",
		"--sweep", "predict.window=5,15", "--sweep", "cache.size=1MB, 2MB")
	var got []string
	for _, s := range r.Sweep {
		got = append(got, strings.Join(strings.Fields(fmt.Sprintf("%s%v", s.Settings, s.Hits)), ""))
	}
	const want = `{"cache.size":"1MB","predict.window":5}1 {"cache.size":"2MB","predict.window":5}1 ` +
		`{"cache.size":"1MB","predict.window":15}0 {"cache.size":"2MB","predict.window":15}0`
	if strings.Join(got, " ") != want {
		t.Errorf("got %v", got)
	}
}

func TestSizesCountAgainstTheCache(t *testing.T) {
	t.Parallel()
	log := strings.Repeat("- a 400000\n- b 400000\n- c 400000\n", 3)
	r := replayJSON(t, "cache.eviction = 'lru'", log, "--sweep", "cache.size=1MB,2MB")
	if r.Sweep[0].Hits != 0 || r.Sweep[1].Hits != 6 {
		t.Errorf("%+v", r.Sweep)
	}
}

func TestPageIsSelfContained(t *testing.T) {
	t.Parallel()
	for _, log := range []string{traceOf(skewedTraffic(2000)), "- a -\n- a -\n"} {
		path := filepath.Join(harness.TempDir(t), "report.html")
		result := replay(t, "modules = { 'predict' }", log+"<script>alert(1)</script>\n", "--ttl", "60", "--sweep", "predict.budget=0", "--html", path)
		page, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err, result.Output())
		}
		lines := regexp.MustCompile(`<path d="M[\d. hLM]+">`).FindAll(page, -1)
		if len(lines) != 4*3 || !strings.Contains(string(page), "&lt;script&gt;") || regexp.MustCompile(`<script|src=|https?:|url\(|NaN|ZgotmplZ`).Match(page) {
			t.Errorf("%d lines in\n%s", len(lines), page)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	t.Parallel()
	const log = "0 a -\n"
	for _, c := range []struct {
		config, log, args string
		code              int
		cause             string
	}{
		{"", "", "", 1, "log: it holds no request"},
		{"", "a,b,c\n", "", 1, `line 1: not in any known format: "a,b,c"`},
		{"\nmodules = { predict = { windw = 5 } }", log, "", 1, "config.lua:2: predict: unknown option 'windw'"},
		{"", accessLog("GET / 200 1"), "--protocol dns", 1, "of http and not of dns"},
		{"", log, "--protocol ftp", 2, "--protocol must be"},
		{"", log, "--ttl soon", 2, "--ttl must be a number of seconds"},
		{"", log, "--ttl -1", 2, "--ttl must be a number of seconds"},
		{"", log, "--entries 0", 2, "--entries must be at least 1"},
		{"", log, "--html log", 2, "would overwrite log"},
		{"", log, "--html missing/page.html", 1, "no such file or directory"},
		{"", log, "--sweep window", 2, "must look like predict.window=5,15,30"},
		{"", log, "--sweep predict.window=5", 1, "the config does not load predict"},
		{"modules = { 'predict' }", log, "--sweep predict.windw=5", 1, "did you mean"},
		{"modules = { 'predict' }", log, "--sweep predict.window=5,soon", 1, "window must be a duration"},
		{"", log, "--latency soon", 2, "--latency must be a number of milliseconds"},
		{"", log, "--latency -1", 2, "--latency must be a number of milliseconds"},
	} {
		if got := replay(t, c.config, c.log, strings.Fields(c.args)...); got.Code != c.code || !strings.Contains(got.Stderr, c.cause) {
			t.Errorf("%s: exit code %d with %q, want %d with %q", c.args, got.Code, got.Stderr, c.code, c.cause)
		}
	}
}
