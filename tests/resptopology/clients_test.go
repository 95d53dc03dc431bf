package resptopology_test

import (
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/rediscluster"
)

func TestClientListOnAClusterShowsHearthsClients(t *testing.T) {
	t.Parallel()
	cluster := rediscluster.Start(t, rediscluster.Options{Args: []string{"--user", "app", "on", ">pw", "~*", "+@read"}})
	p := startProxy(t, "cluster = "+cluster.Lua())
	admin, worker, gone, app := p.dial(t), p.dial(t), p.dial(t), p.dial(t)
	gone.Expect("CLIENT SETNAME gone", "OK")
	_ = gone.Close()
	worker.Expect("CLIENT SETNAME worker; BLPOP a 0", "OK")
	app.Expect("AUTH app pw; CLIENT LIST; CLIENT KILL TYPE normal", "OK; -NOPERM...; -NOPERM...")
	want := regexp.MustCompile(fmt.Sprintf(`^id=\d+ addr=%s .*\nid=(\d+) addr=%s laddr=%s .* name=worker .* flags=b .* cmd=blpop .*\nid=.* user=app .*\n$`,
		admin.LocalAddr(), worker.LocalAddr(), p.addr))
	var match []string
	harness.Eventually(t, "the list has just the three clients", func() bool {
		match = want.FindStringSubmatch(admin.Do("CLIENT LIST").Text)
		return match != nil
	})
	id := admin.Do("CLIENT ID").Text
	admin.Expect("CLIENT LIST ID "+id+"; CLIENT LIST TYPE pubsub; CLIENT LIST BOGUS", "id="+id+" addr="+admin.LocalAddr().String()+"...; ; -ERR syntax error")
	admin.Expect("CLIENT KILL ID "+match[1]+"; CLIENT KILL 192.0.2.1:1; CLIENT KILL ID x; CLIENT KILL USER app", "1; -ERR No such client; -ERR client-id...; 1")
	expectClosed(t, worker)
	expectClosed(t, app)
	admin.Expect("CLIENT KILL ID "+id+"; CLIENT KILL ID "+id+" SKIPME no", "0; 1")
	expectClosed(t, admin)
}

func TestCertificatesOfAClusterThatAnnouncesHostNames(t *testing.T) {
	t.Parallel()
	for _, certified := range []string{"localhost", "127.0.0.1", "elsewhere.test"} {
		t.Run(certified, func(t *testing.T) {
			t.Parallel()
			// The node gives its address for connecting, and beside it a name that is never resolved.
			cert, port := harness.NewCert(t, certified), harness.Port(t)
			node := harness.StartRedis(t, "--cluster-enabled", "yes", "--cluster-announce-hostname", "localhost", "--cluster-announce-ip", "127.0.0.1",
				"--cluster-port", strconv.Itoa(harness.Port(t)), "--tls-port", strconv.Itoa(port), "--tls-cluster", "yes", "--tls-auth-clients", "no",
				"--tls-cert-file", cert.CertFile, "--tls-key-file", cert.KeyFile, "--tls-ca-cert-file", cert.CAFile)
			node.CLI("cluster", "addslotsrange", "0", "16383")
			seed := net.JoinHostPort(strings.Replace(certified, "elsewhere.test", "localhost", 1), strconv.Itoa(port))
			p := startProxy(t, fmt.Sprintf("cluster = { %q }, ca_file = %q", seed, cert.CAFile))
			if certified == "elsewhere.test" {
				p.WaitLog("certificate is valid for elsewhere.test")
			} else {
				p.await(t, "SET k v", "OK")
			}
		})
	}
}
