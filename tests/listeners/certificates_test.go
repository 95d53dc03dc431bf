package listeners_test

import (
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestEveryTLSListenerChoosesByServerName(t *testing.T) {
	t.Parallel()
	first, wild, exact := harness.NewCert(t, "first.test"), harness.NewCert(t, "*.b.test"), harness.NewCert(t, "www.b.test", "127.0.0.1")
	listeners, addresses := localDNS, []string(nil)
	for _, kind := range []string{"http", "tls", "doh2", "resp", "webmgmt"} {
		port := harness.Port(t)
		listeners += fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = %q, tls = true })\n", port, kind)
		addresses = append(addresses, harness.Addr(port))
	}
	h := harness.Start(t, listeners+fmt.Sprintf("net.tls{ %s, %s, %s }", pair(first), pair(wild), pair(exact)))
	expect := func(wanted map[string]*harness.Cert) {
		t.Helper()
		for _, address := range addresses {
			for name, want := range wanted {
				got, err := presented(t, address, name, nil)
				assert.NoError(t, err)
				assert.Equal(t, "the certificate for "+name, got.DNSNames[0], want.Pair.Leaf.DNSNames[0])
			}
		}
	}
	expect(map[string]*harness.Cert{"first.test": first, "X.b.test": wild, "WWW.b.test": exact, "": exact, "x.y.b.test": first, "b.test": first})
	assert.Contains(t, h.Eval("net.tls().certificates[2].names[1]"), "*.b.test")
	assert.Contains(t, h.Eval("net.tls().cert_file"), first.CertFile)

	h.WriteConfig(listeners + "net.tls" + pair(wild))
	h.Do("reload()")
	expect(map[string]*harness.Cert{"first.test": wild})
}

// authority is a pebble that checks ports 80 and 443 of loopback, whatever the name.
type authority struct {
	*harness.Process
	// options are those of acme that lead to it, and roots trusts what it issues.
	options string
	roots   *x509.CertPool
}

func startAuthority(t *testing.T, validSeconds int) authority {
	t.Helper()
	own, dir := harness.NewCert(t), harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"pebble.json": fmt.Sprintf(`{"pebble": {
		"listenAddress": "127.0.0.1:14000", "managementListenAddress": "127.0.0.1:15000", "certificate": %q, "privateKey": %q,
		"httpPort": 80, "tlsPort": 443, "certificateValidityPeriod": %d }}`, own.CertFile, own.KeyFile, validSeconds)})
	harness.Spawn(t, exec.Command(harness.Need(t, "pebble-challtestsrv"), "-http01=", "-https01=", "-tlsalpn01=", "-defaultIPv6=",
		"-dns01=127.0.0.1:8053", "-management=127.0.0.1:8055")).WaitLog("Starting management server")
	cmd := exec.Command(harness.Need(t, "pebble"), "-config", filepath.Join(dir, "pebble.json"), "-dnsserver", "127.0.0.1:8053")
	cmd.Env = append(os.Environ(), "PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0", "PEBBLE_AUTHZREUSE=0")
	a := authority{harness.Spawn(t, cmd), fmt.Sprintf("agree = true, directory = 'https://127.0.0.1:14000/dir', ca_file = %q", own.CAFile), x509.NewCertPool()}
	harness.Eventually(t, "pebble serves its root", func() bool {
		return a.roots.AppendCertsFromPEM([]byte(harness.Tool(t, "curl", "-sk", "https://127.0.0.1:15000/roots/0").Stdout))
	})
	return a
}

func (a authority) await(t *testing.T, address, name string) (certificate *x509.Certificate) {
	t.Helper()
	harness.Eventually(t, "there is a valid certificate for "+name, func() bool {
		certificate, _ = presented(t, address, name, a.roots)
		return certificate != nil
	})
	return certificate
}

func (a authority) issued() int { return strings.Count(a.Log(), "Issued certificate serial") }

func TestCertificatesAreObtainedByEachChallengeAndKept(t *testing.T) {
	t.Parallel()
	harness.Need(t, "pebble")
	if !harness.InNamespace(t) {
		return
	}
	ca, file := startAuthority(t, 86400), harness.NewCert(t, "file.test")
	for _, c := range []struct{ name, listeners, address, challenge string }{
		// A redirect of everything does not keep the authority out.
		{"plain.test", `net.listen('127.0.0.1', 80, { kind = 'http' }) net.listen('127.0.0.1', 6380, { kind = 'resp', tls = true })
			remap.add('/', 'https://plain.test/', { type = 'redirect' })`, "127.0.0.1:6380", "w/ HTTP"},
		{"secure.test", `net.listen('0.0.0.0', 443, { kind = 'http', tls = true, http3 = true })`, "127.0.0.1:443", ""},
		{"dot.test", `net.listen('127.0.0.1', 853)`, "127.0.0.1:853", "w/ HTTP"},
	} {
		before, logged := ca.issued(), len(ca.Log())
		h := harness.Start(t, localDNS+c.listeners+fmt.Sprintf("\nnet.tls{ %s, acme = { hosts = %q, email = 'ops@example.com', %s } }", pair(file), c.name, ca.options))
		obtained := ca.await(t, c.address, c.name)
		h.WaitLog("obtained the certificate for " + c.name)
		assert.Equal(t, "validated over HTTP", strings.Contains(ca.Log()[logged:], "w/ HTTP"), c.challenge != "")
		_, err := presented(t, c.address, "file.test", file.Pool)
		assert.NoError(t, err)
		assert.Contains(t, h.Eval("net.tls().certificates[2].expires"), fmt.Sprint(obtained.NotAfter.Unix()))
		assert.Equal(t, "the metric", int64(h.Stat("tls.expiry_timestamp_seconds")), min(obtained.NotAfter.Unix(), file.Pair.Leaf.NotAfter.Unix()))

		for _, again := range []func(){func() { h.Do("reload()") }, h.Restart} {
			again()
			h.Do("return 1") // the config is live
			got, err := presented(t, c.address, c.name, ca.roots)
			assert.NoError(t, err)
			assert.Equal(t, "the same certificate", got.Equal(obtained), true)
		}
		h.Stop()
		assert.Equal(t, "certificates issued for "+c.name, ca.issued()-before, 1)
	}
}

func TestACertificateIsRenewedWhileServing(t *testing.T) {
	t.Parallel()
	harness.Need(t, "pebble")
	if !harness.InNamespace(t) {
		return
	}
	// A renewal is due five checks before the end at the latest, so this one is due at the first check.
	ca := startAuthority(t, 9)
	h := harness.Start(t, `net.listen('127.0.0.1', 443, { kind = 'http', tls = true })
		net.tls{ acme = { hosts = 'www.a.test', check_interval = '2s', `+ca.options+` } }`)
	serial := func() string {
		got, err := presented(t, "127.0.0.1:443", "", nil) // a client that names nothing gets it too
		assert.NoError(t, err)
		if !strings.Contains(got.Issuer.CommonName, "Pebble") {
			return ""
		}
		return got.SerialNumber.String()
	}
	var first string
	harness.Eventually(t, "the first certificate", func() bool { first = serial(); return first != "" })
	harness.Eventually(t, "another certificate", func() bool {
		now := serial()
		if now == "" {
			t.Fatal("there was a moment without a certificate")
		}
		return now != first
	})
	h.WaitLog("renewed the certificate for www.a.test")
}

func TestOnlyARunningServerAsksTheAuthorityAndAFailureIsLogged(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	directory, err := net.Listen("tcp", "127.0.0.1:14000")
	assert.NoError(t, err)
	defer directory.Close()
	var asked atomic.Int64
	go func() {
		for conn, err := directory.Accept(); err == nil; conn, err = directory.Accept() {
			asked.Add(1)
			_ = conn.Close()
		}
	}()
	const listener = "net.listen('127.0.0.1', 443, { kind = 'http', tls = true })\n"
	const config = listener + "net.tls{ acme = { hosts = 'a.test', agree = true, directory = 'https://127.0.0.1:14000/dir' } }\n"
	assert.Equal(t, "check", harness.Check(t, config).Code, 0)
	h := harness.Start(t, listener)
	h.WriteConfig(config + "error('no good')")
	assert.Contains(t, harness.Run(t, "ctl", "-s", h.Socket, "reload()").Output(), "no good")
	assert.Equal(t, "connections to the authority", asked.Load(), 0)

	h.WriteConfig(config)
	h.Do("reload()")
	h.WaitLog("automatic certificates: ")
	assert.Equal(t, "asked", asked.Load() > 0, true)
	assert.Equal(t, "the metric", h.Eval("stats['tls.expiry_timestamp_seconds'] == 0"), "true")
	assert.Equal(t, "served meanwhile", harness.Curl(t, "-k", "https://127.0.0.1/").Status, 404)
}
