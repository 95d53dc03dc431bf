// Package server_test covers the life of the process: starting, configuring, reloading and stopping.
package server_test

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

// base is the least config that reaches nothing outside.
func base(t *testing.T) string {
	return fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'http' }) ", harness.Port(t))
}

func serveOnce(t *testing.T, config string) harness.Result {
	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"config.lua": config})
	return harness.Run(t, "-n", "-c", filepath.Join(dir, "config.lua"), filepath.Join(dir, "run"))
}

func expectFailure(t *testing.T, result harness.Result, code int, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if result.Code != code || !strings.Contains(result.Stderr, text) {
			t.Errorf("want exit code %d and %q; got %d and:\n%s", code, text, result.Code, result.Stderr)
		}
	}
}

func TestAConfigErrorNamesFileLineAndCause(t *testing.T) {
	t.Parallel()
	for line, cause := range map[string]string{
		"modules = { predict = { windw = 5 } }":            "did you mean 'window'?",
		"modules = { 'predikt' }":                          "predict",
		"modules = { 'predict > nothing' }":                "nothing",
		"cache.size = 100":                                 "a bare number is bytes",
		"cache.sise = 100 * MB":                            "size",
		"cache.eviction = 'fifo'":                          "'s3fifo', 'lru'",
		"net.listen('127.0.0.1:53')":                       "second argument",
		"net.listen('127.0.0.1', 70000)":                   "65535",
		"net.listen('127.0.0.1', 1, { kind = 'control' })": "socket path",
		"net.tls('missing.pem', 'missing.key')":            "missing.pem",
		"user('no such user')":                             "no such user",
		"modules = { shared_cache = { address = 'x' } }":   "host:port",
		"x = = 1": "'='",
	} {
		config := base(t) + "\n" + line + "\n"
		expectFailure(t, harness.Check(t, config), 1, "config.lua:2:", cause)
	}
	expectFailure(t, serveOnce(t, base(t)+"\nerror('no good')"), 1, "config.lua:2:", "no good")
	expectFailure(t, harness.Run(t, "check", "-c", "absent.lua"), 1, "absent.lua", "no such file")
}

func TestASlipOnTheCommandLineStartsNoServer(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	expectFailure(t, harness.Run(t, "config.lua"), 2, "-c config.lua")
	expectFailure(t, harness.Run(t, "dmeo"), 2, `did you mean "demo"`)
	expectFailure(t, harness.Run(t, "-c", "absent.lua", "stop"), 2, "write `hearth stop`")
	expectFailure(t, harness.Run(t, "-c", "absent.lua", "restart"), 2, "`hearth stop` stops it")
	expectFailure(t, harness.Run(t, "-c", "absent.lua", "check"), 2, "must come before the flags")
	expectFailure(t, harness.Run(t, "--confg", "x"), 2, "--confg")
}

func TestAPortInUseIsNamedButDoesNotFailACheck(t *testing.T) {
	t.Parallel()
	port := harness.Port(t)
	taken, err := net.Listen("tcp", harness.Addr(port))
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	for _, kind := range []string{"dns", "resp", "http", "webmgmt"} {
		config := fmt.Sprintf("resp.upstream('127.0.0.1:1') policy.add(policy.all(policy.FORWARD('127.0.0.1@1')))\nnet.listen('127.0.0.1', %d, { kind = '%s' })", port, kind)
		expectFailure(t, serveOnce(t, config), 1, "config.lua:2:", harness.Addr(port), "in use")
		if result := harness.Check(t, config); result.Code != 0 {
			t.Errorf("check: %s", result.Stderr)
		}
	}
}

func TestASecondServerOnOneRunDirIsRefused(t *testing.T) {
	t.Parallel()
	h := harness.Start(t, base(t))
	expectFailure(t, harness.Run(t, "-n", "-c", h.ConfigPath, h.RunDir), 1, "in use by another Hearth", fmt.Sprint(h.PID()))
	info, err := os.Stat(filepath.Join(h.RunDir, "control", fmt.Sprint(h.PID())))
	if err != nil || info.Mode() != os.ModeSocket|0o600 {
		t.Fatalf("the first server's control socket: %v, %v", info, err)
	}
}

func TestEveryFormOfModulesLoads(t *testing.T) {
	t.Parallel()
	for config, want := range map[string]string{
		"modules = { 'stats', 'cache_promote' }":                                "stats cache_promote",
		"modules = { 'stats', 'cache_promote < stats' }":                        "cache_promote stats",
		"modules = { 'stats', ['cache_promote < stats'] = { policy = 'lru' } }": "cache_promote stats",
		"modules.load('stats') modules.load('serve_stale < cache')":             "stats serve_stale",
		"modules.predict = { period = 0 }":                                      "predict",
		"modules = { 'predict' }":                                               "predict stats",
		"modules = { 'stats', 'serve_stale' } modules.unload('stats')":          "serve_stale",
	} {
		check := fmt.Sprintf("\nlocal list = table.concat(modules.list(), ' ') assert(list == %q, list)", want)
		if result := harness.Check(t, base(t)+config+check); result.Code != 0 {
			t.Errorf("%s: %s", config, result.Stderr)
		}
	}
}

func TestACallbackThatNothingCallsIsNotSilent(t *testing.T) {
	t.Parallel()
	result := harness.Check(t, base(t)+"modules = { 'serve_stale' }\nserve_stale.callback = function() end")
	expectFailure(t, result, 0, "config.lua:2:", "serve_stale takes no callback")
}

func TestOnlyProtocolsInUseShareTheCache(t *testing.T) {
	t.Parallel()
	h := harness.Start(t, base(t)+"cache.size = '9 MB' resp.upstream('127.0.0.1:1') cache.share{ http = 8 }")
	expect := func(resp, http int) {
		t.Helper()
		if got := [...]int{h.Stat("dns.cache_limit_bytes"), h.Stat("resp.cache_limit_bytes"), h.Stat("http.cache_limit_bytes")}; got != [...]int{0, resp << 20, http << 20} {
			t.Fatalf("the shares are %v", got)
		}
	}
	expect(0, 9)
	h.Do(fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'resp' })", harness.Port(t)))
	expect(1, 8)
}

func TestQuitExitsCleanly(t *testing.T) {
	t.Parallel()
	if result := serveOnce(t, base(t)+"quit()"); result.Code != 0 {
		t.Fatalf("exit code %d: %s", result.Code, result.Stderr)
	}
}

func TestSIGTERMLetsRequestsUnderWayEnd(t *testing.T) {
	t.Parallel()
	s, ports := site.Start(t), site.NewPorts(t)
	redis, nginx := site.StartRelay(t, s.Redis.Port), site.StartRelay(t, s.Nginx.Port)
	h := harness.Start(t, site.Config(ports, site.Ports{DNS: s.NSD.Port, RESP: redis.Port, HTTP: nginx.Port}))
	client := site.NewClient(t, ports, harness.Patience)
	if err := client.RESP(100); err != nil { // the handshake is over before the origin hangs
		t.Fatal(err)
	}
	gets := s.Redis.Calls("get")
	s.NSD.Hold()
	redis.Set(site.Hanging)
	nginx.Set(site.Hanging)
	results := make(chan error)
	for _, ask := range client.Protocols() {
		go func() { results <- ask(4) }()
	}
	harness.Eventually(t, "all three origins are asked", func() bool {
		return s.NSD.Count(site.Name(4)) > 0 && s.Redis.Calls("get") > gets && s.Nginx.Count(site.Path(4)) > 0
	})
	h.Signal(syscall.SIGTERM)
	harness.Eventually(t, "new connections are refused", func() bool {
		conn, err := net.Dial("tcp", harness.Addr(ports.HTTP))
		if err == nil {
			_ = conn.Close()
		}
		return err != nil
	})
	s.NSD.Release()
	redis.Set(site.Healthy)
	nginx.Set(site.Healthy)
	for range 3 {
		if err := <-results; err != nil {
			t.Error(err)
		}
	}
	if code := h.Wait(); code != 0 {
		t.Fatalf("exit code %d", code)
	}
}

func TestBlockedLuaCannotKeepTheServerFromStopping(t *testing.T) {
	t.Parallel()
	h := harness.Start(t, base(t))
	harness.Tool(t, "mkfifo", filepath.Join(h.Dir, "pipe"))
	h.Do(`event.after(0, function() log('opening') io.open('pipe') end)`)
	h.WaitLog("opening")
	h.Signal(syscall.SIGHUP)
	h.Signal(syscall.SIGTERM)
	h.Signal(os.Interrupt)
	if code := h.Wait(); code != 1 || !strings.Contains(h.Log(), "blocked") {
		t.Fatalf("exit code %d", code)
	}
	if _, err := os.Stat(filepath.Join(h.RunDir, "snapshot")); err != nil {
		t.Fatal(err)
	}
}
