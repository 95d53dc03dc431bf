package dns_test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestQUICSharesAPortWithTLSAndServesKdigAndHearth(t *testing.T) {
	t.Parallel()
	origin, cert, port := startExample(t), harness.NewCert(t), harness.Port(t)
	far := start(t, fmt.Sprintf(`net.tls(%q, %q) net.listen('127.0.0.1', %d, { kind = 'doq' }) net.listen('127.0.0.1', %[3]d, { kind = 'tls' })`,
		cert.CertFile, cert.KeyFile, port)+forwardAll(origin))
	for _, transport := range []string{"+quic", "+tls"} { // it comes last, since each +tls option makes kdig choose TCP
		if output := harness.Kdig(t, port, "+tls-ca="+cert.CAFile, "+tls-hostname=localhost", transport, "www.example.com"); !strings.Contains(output, "192.0.2.1") {
			t.Errorf("kdig %s:\n%s", transport, output)
		}
	}
	near := start(t, fmt.Sprintf("policy.add(policy.all(policy.QUIC_FORWARD({ '127.0.0.1@%d', hostname = 'localhost', ca_file = %q })))", port, cert.CAFile))
	near.want("www.example.com", "192.0.2.1")
	near.Do(fmt.Sprintf("policy.rules = {} policy.add(policy.all(policy.QUIC_FORWARD({ '127.0.0.1@%d', hostname = 'other.example', ca_file = %q })))", port, cert.CAFile))
	near.want("www.example.com", "SERVFAIL")
	near.WaitLog("not other.example")
	if asked := far.Stat("request.doq"); asked != 2 {
		t.Errorf("request.doq is %d, want 2", asked)
	}
	wantCount(t, origin, "www.example.com", 1)
}

const unboundConfig = `server:
  username: ""
  chroot: ""
  pidfile: ""
  use-syslog: no
  module-config: "iterator"
  do-not-query-localhost: no
  interface: 127.0.0.1@%[1]d
  interface: 127.0.0.1@%[2]d
  interface: 127.0.0.1@%[3]d
  tls-port: %[2]d
  https-port: %[3]d
  tls-service-pem: %[4]q
  tls-service-key: %[5]q
forward-zone:
  name: "."
  forward-addr: %[6]s
`

func TestUnboundAsTheEncryptedUpstream(t *testing.T) {
	t.Parallel()
	unbound := harness.Need(t, "unbound")
	if !harness.InNamespace(t) {
		return
	}
	origin, cert, dir := startExample(t), harness.NewCert(t, "dns.example"), harness.TempDir(t)
	plain, dot, doh := harness.Port(t), harness.Port(t), harness.Port(t)
	harness.WriteFiles(t, dir, map[string]string{"unbound.conf": fmt.Sprintf(unboundConfig, plain, dot, doh, cert.CertFile, cert.KeyFile, origin.Target)})
	serve := func() *harness.Process {
		process := harness.Spawn(t, exec.Command(unbound, "-d", "-c", dir+"/unbound.conf"))
		harness.Eventually(t, "Unbound answers", func() bool {
			if process.Exited() {
				t.Fatalf("unbound: %s", process.Log())
			}
			client := newClient("udp", "")
			client.Timeout = time.Second
			_, _, err := client.Exchange(question("localhost"), harness.Addr(plain))
			return err == nil
		})
		return process
	}
	process := serve()
	h := start(t, fmt.Sprintf(`
		policy.add(policy.suffix(policy.TLS_FORWARD({ '127.0.0.1@%d', hostname = 'dns.example', ca_file = %q }), { 'other.example.com' }))
		policy.add(policy.all(policy.HTTPS_FORWARD({
			{ '127.0.0.1@%d', url = 'https://dns.example/dns-query', ca_file = %[2]q },
			{ '127.0.0.1', url = 'https://dns.example:%[4]d/dns-query{?dns}', ca_file = %[2]q },
		}, { order = 'first' })))`, dot, cert.CAFile, harness.Port(t), doh))
	for range 2 {
		h.want("www.example.com", "192.0.2.1")
		h.want("missing.example.com", "NXDOMAIN")
		h.want("other.example.com", "192.0.2.2")
		process.Kill()
		process = serve()
		h.Do("cache.clear()")
	}
	h.WaitLog("is down: ")
	wantCount(t, origin, "www.example.com", 2)
}
