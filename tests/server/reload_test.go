package server_test

import (
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

func TestReloadsUnderLoadFailNoRequestAndLoseNoEntry(t *testing.T) {
	t.Parallel()
	const keys = 20
	s, ports := site.Start(t), site.NewPorts(t)
	config := func(round int) string {
		return site.Config(ports, s.Ports()) + fmt.Sprintf(`
			round = %d
			cache.size = (100 + round) * MB
			remap.add('http://round' .. round .. '.test/', 'http://127.0.0.1:1/')
			policy.add(policy.suffix(policy.DENY, { todname('round' .. round .. '.test') }))
			if round %% 2 == 1 then modules = { 'predict', 'counter' } end`, round)
	}
	h := harness.Start(t, config(0), harness.File("modules/counter.lua", "local n = 0 return { hooks = { request = function() n = n + 1 end } }"))
	client := site.NewClient(t, ports, harness.Patience)
	harness.Eventually(t, "RESP replies are cached", func() bool { return client.RESP(100) == nil && h.Stat("resp.requests.hit") > 0 })
	var answered atomic.Int64
	var stop atomic.Bool
	var load sync.WaitGroup
	for _, ask := range client.Protocols() {
		load.Go(func() {
			for i := 0; i < keys || !stop.Load(); i++ {
				if err := ask(2 * (i % keys)); err != nil {
					t.Error(err)
					return
				}
				answered.Add(1)
			}
		})
	}
	for round := 1; round <= 10 && !t.Failed(); round++ {
		before := answered.Load()
		harness.Eventually(t, "traffic flows", func() bool { return answered.Load() > before+30 || t.Failed() })
		if h.WriteConfig(config(round)); round%3 == 0 {
			h.Do("reload()")
		} else {
			h.Signal(syscall.SIGHUP)
		}
		harness.Eventually(t, "the new config runs", func() bool { return h.Eval("round") == fmt.Sprint(round) })
	}
	stop.Store(true)
	load.Wait()
	for i := range keys {
		s.ExpectFetches(t, 2*i, 1)
	}
	if lost := h.Stat("resp.evictions.purged") + h.Stat("resp.evictions.size"); lost != 0 {
		t.Errorf("%d RESP entries were lost", lost)
	}
}

func TestABadReloadChangesNothingAndSaysWhy(t *testing.T) {
	t.Parallel()
	s, ports, spare := site.Start(t), site.NewPorts(t), harness.Port(t)
	h := harness.Start(t, site.Config(ports, s.Ports())+"modules = { predict = { window = 7 } } mark = 'kept'")
	client := site.NewClient(t, ports, harness.Patience)
	changed := site.Config(ports, site.Ports{DNS: 1, RESP: 1, HTTP: 1}) +
		fmt.Sprintf("modules = { predict = { window = 9 } } cache.clear() net.listen('127.0.0.1', %d, { kind = 'http' })\n", spare)
	client.Must(t, 2)
	for ending, cause := range map[string]string{
		"error('at the very end')": "at the very end",
		fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'http' })", s.Nginx.Port): "in use",
	} {
		h.WriteConfig(changed + ending)
		if reply := h.Eval("reload()"); !strings.Contains(reply, "config.lua:10:") || !strings.Contains(reply, cause) {
			t.Errorf("reload() gave %s", reply)
		}
		h.WaitLog(cause)
	}
	if state := h.Eval("mark .. predict.window"); state != "'kept7'" {
		t.Errorf("the state is %s", state)
	}
	if conn, err := net.Dial("tcp", harness.Addr(spare)); err == nil {
		_ = conn.Close()
		t.Error("a listener of the rejected config is open")
	}
	client.Must(t, 2, 4)
	s.ExpectFetches(t, 2, 1)
}

func TestAReloadReadsCertificatesAndTheRemapFileAgain(t *testing.T) {
	t.Parallel()
	origin, port := harness.StartNginx(t, `return 200 "$uri";`), harness.Port(t)
	files := func(cert *harness.Cert, folder string) map[string]string {
		certPEM, _ := os.ReadFile(cert.CertFile)
		keyPEM, _ := os.ReadFile(cert.KeyFile)
		return map[string]string{
			"cert.pem": string(certPEM), "key.pem": string(keyPEM),
			"remap.config": fmt.Sprintf("map https://localhost:%d/ %s/%s/\n", port, origin.URL, folder),
		}
	}
	expect := func(cert *harness.Cert, body string) {
		t.Helper()
		response := harness.Curl(t, "--cacert", cert.CAFile, "--resolve", fmt.Sprintf("localhost:%d:127.0.0.1", port), fmt.Sprintf("https://localhost:%d/x", port))
		if response.Body != body {
			t.Fatalf("got %d %q, want %q", response.Status, response.Body, body)
		}
	}
	old, renewed := harness.NewCert(t), harness.NewCert(t)
	config := fmt.Sprintf("net.tls('cert.pem', 'key.pem') net.listen('127.0.0.1', %d, { kind = 'http', tls = true }) remap.load('remap.config')", port)
	h := harness.Start(t, config, harness.Files(files(old, "old")))
	expect(old, "/old/x")
	open, err := tls.Dial("tcp", harness.Addr(port), &tls.Config{RootCAs: old.Pool})
	if err != nil {
		t.Fatal(err)
	}
	defer open.Close()
	harness.WriteFiles(t, h.Dir, files(renewed, "new"))
	h.Do("reload()")
	expect(renewed, "/new/x")
	_, _ = fmt.Fprintf(open, "GET /x HTTP/1.1\r\nHost: localhost:%d\r\n\r\n", port)
	status := make([]byte, 12)
	if _, err := open.Read(status); err != nil || string(status) != "HTTP/1.1 200" {
		t.Fatalf("a connection from before the reload got %q, %v", status, err)
	}
}

func TestAReloadCanMoveAPortToAnotherKind(t *testing.T) {
	t.Parallel()
	redis, port := harness.StartRedis(t), harness.Port(t)
	h := harness.Start(t, fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'http' })", port))
	h.WriteConfig(fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'resp' }) resp.upstream(%q)", port, redis.Addr))
	h.Do("reload()")
	if reply := harness.RedisCLI(t, port, "echo", "moved"); reply != "moved" {
		t.Fatalf("got %s", reply)
	}
}

func TestAnAddressThatWasJustClosedCanBeUsedAgain(t *testing.T) {
	t.Parallel()
	h := harness.Start(t, base(t))
	h.Do(fmt.Sprintf(`for i = 1, 5 do
		net.listen('extra.sock', nil, { kind = 'control' }) net.close('extra.sock')
		net.listen('127.0.0.1', %d, { kind = 'http' }) net.close('127.0.0.1', %[1]d)
	end`, harness.Port(t)))
}
