package harness_test

import (
	"fmt"
	"net"
	"os"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestNSDCountsQueriesAcrossAStop(t *testing.T) {
	t.Parallel()
	origin := harness.StartNSD(t, map[string]string{"example.test": "www A 127.0.0.7"})
	for _, transport := range []string{"+notcp", "+tcp"} {
		if got := harness.Kdig(t, origin.Port, transport, "+short", "WWW.example.test"); got != "127.0.0.7" {
			t.Errorf("%s: got %q", transport, got)
		}
		origin.Stop()
		origin.Start()
	}
	if got := origin.Count("www.example.test"); got != 2 {
		t.Errorf("counted %d queries, want 2", got)
	}
}

func TestRedisCountsCallsUntilARestart(t *testing.T) {
	t.Parallel()
	origin := harness.StartRedis(t)
	origin.CLI("set", "k", "v")
	if got := harness.RedisCLI(t, origin.Port, "get", "k"); got != "v" || origin.Calls("GET") != 1 {
		t.Errorf("got %q after %d calls", got, origin.Calls("GET"))
	}
	origin.Restart()
	if got := origin.Calls("GET"); got != 0 {
		t.Errorf("%d calls after a restart", got)
	}
}

func TestNginxCountsRequestsOverPlainTextAndTLS(t *testing.T) {
	t.Parallel()
	cert, secure := harness.NewCert(t), harness.Addr(harness.Port(t))
	origin := harness.StartNginx(t, fmt.Sprintf("listen %s ssl; ssl_certificate %s; ssl_certificate_key %s; expires 60s;",
		secure, cert.CertFile, cert.KeyFile))
	origin.WriteFile("a", "hello")
	for _, base := range []string{origin.URL, "https://" + secure} {
		got := harness.Curl(t, "--cacert", cert.CAFile, base+"/a?b")
		if got.Status != 200 || got.Body != "hello" || got.Header.Get("Cache-Control") != "max-age=60" {
			t.Errorf("%s: got %+v", base, got)
		}
		origin.Stop()
		origin.Start()
	}
	if got := origin.Count("/a?b"); got != 2 {
		t.Errorf("counted %d requests, want 2", got)
	}
}

func TestNamespaceHasOnlyLoopback(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	addresses, err := net.InterfaceAddrs()
	if err != nil || len(addresses) == 0 {
		t.Fatalf("addresses %v, error %v", addresses, err)
	}
	for _, address := range addresses {
		if network, ok := address.(*net.IPNet); !ok || !network.IP.IsLoopback() {
			t.Errorf("%v is not loopback", address)
		}
	}
	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"file": "old"})
	harness.ReplaceFile(t, dir+"/file", "new")
	if got, _ := os.ReadFile(dir + "/file"); string(got) != "new" {
		t.Errorf("the replaced file holds %q", got)
	}
}
