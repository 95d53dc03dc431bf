package dns_test

import (
	"bytes"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestTLSAndHTTPSListeners(t *testing.T) {
	t.Parallel()
	origin, cert, dot, doh := startExample(t), harness.NewCert(t), harness.Port(t), harness.Port(t)
	h := start(t, fmt.Sprintf(`net.tls(%q, %q) modules = { 'nsid' } nsid.name('node-7')
		net.listen('127.0.0.1', %d, { kind = 'tls' }) net.listen('127.0.0.1', %d, { kind = 'doh2' })`, cert.CertFile, cert.KeyFile, dot, doh)+forwardAll(origin))
	for transport, port := range map[string]int{"+tls": dot, "+https": doh, "+https-get": doh} {
		output := harness.Kdig(t, port, transport, "+tls-ca="+cert.CAFile, "+tls-hostname=localhost", "+nsid", "+padding", "www.example.com")
		for _, part := range []string{"192.0.2.1", "node-7", "Received 468 B"} {
			if !strings.Contains(output, part) {
				t.Errorf("kdig %s lacks %q:\n%s", transport, part, output)
			}
		}
	}
	if overTLS, overHTTPS := h.Stat("request.dot"), h.Stat("request.doh"); overTLS != 1 || overHTTPS != 2 {
		t.Errorf("request.dot is %d and request.doh %d", overTLS, overHTTPS)
	}
	wantCount(t, origin, "www.example.com", 1)

	client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: cert.Pool}, ForceAttemptHTTP2: true}}
	defer client.CloseIdleConnections()
	packed, _ := question("missing.example.com").Pack()
	const messageType = "application/dns-message"
	for _, c := range []struct {
		method, path, contentType string
		body                      []byte
		status                    int
	}{
		{"POST", "/dns-query", messageType, packed, 200},
		{"GET", "/doh?dns=" + base64.URLEncoding.EncodeToString(packed), "", nil, 200},
		{"GET", "/", "", nil, 404},
		{"GET", "/dns-query", "", nil, 400},
		{"GET", "/dns-query?dns=!", "", nil, 400},
		{"PUT", "/dns-query", messageType, packed, 405},
		{"POST", "/dns-query", "text/plain", packed, 415},
		{"POST", "/dns-query", messageType, make([]byte, 70000), 413},
	} {
		request, _ := http.NewRequest(c.method, "https://"+harness.Addr(doh)+c.path, bytes.NewReader(c.body))
		request.Header.Set("Content-Type", c.contentType)
		response, err := client.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		body, _ := io.ReadAll(response.Body)
		_ = response.Body.Close()
		if response.StatusCode != c.status || response.ProtoMajor != 2 {
			t.Errorf("%s %s: %s %s", c.method, c.path, response.Proto, response.Status)
		}
		var reply dns.Msg
		if c.status == http.StatusOK && (reply.Unpack(body) != nil || response.Header.Get("Cache-Control") != fmt.Sprint("max-age=", reply.Ns[0].Header().Ttl)) {
			t.Errorf("%v\n%v", response.Header, &reply)
		}
	}
}

// Both Hearth and Knot Resolver serve as the upstream.
func TestTLSForward(t *testing.T) {
	t.Parallel()
	harness.Need(t, "kresd")
	if !harness.InNamespace(t) {
		return
	}
	origin, cert, ports := startExample(t), harness.NewCert(t, "dns.example"), []int{harness.Port(t), harness.Port(t)}
	serving := func(port int) string {
		return fmt.Sprintf("net.tls(%q, %q) net.listen('127.0.0.1', %d, { kind = 'tls' }) policy.add(policy.all(policy.STUB('%s')))", cert.CertFile, cert.KeyFile, port, origin.Target)
	}
	ours := start(t, serving(ports[0]))
	startKnot(t, "modules.unload('priming') "+serving(ports[1]))
	pin := sha256.Sum256(cert.Pair.Leaf.RawSubjectPublicKeyInfo)
	h := start(t, "")
	for _, port := range ports {
		for options, wanted := range map[string]string{
			fmt.Sprintf("hostname = 'DNS.example.', ca_file = %q", cert.CAFile):           "192.0.2.1",
			fmt.Sprintf("pin_sha256 = { %q }", base64.StdEncoding.EncodeToString(pin[:])): "192.0.2.1",
			fmt.Sprintf("hostname = 'other.example', ca_file = %q", cert.CAFile):          "SERVFAIL",
			"hostname = 'dns.example'": "SERVFAIL",
		} {
			h.Do(fmt.Sprintf("cache.clear() policy.rules = {} policy.add(policy.all(policy.TLS_FORWARD({ { '127.0.0.1@%d', %s } })))", port, options))
			h.want("www.example.com", wanted)
		}
	}
	h.WaitLog("not other.example")
	if asked := ours.Stat("request.dot"); asked != 2 {
		t.Errorf("the upstream got %d queries, want 2", asked)
	}
}

func TestSystemResolversInterfacesAndFreebind(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	harness.ReplaceFile(t, "/etc/resolv.conf", "nameserver 127.0.0.1\nnameserver 127.0.0.53\n")
	harness.Start(t, "net.listen('127.0.0.53') policy.add(policy.all(policy.ANSWER({ A = { rdata = '192.0.2.53' } })))")
	h := rig{harness.Start(t, "net = { net.lo } net.listen('192.0.2.200', 53, { freebind = true })"), resolver{t, 53}}
	h.WaitLog("go to the system's resolvers: 127.0.0.53@53\n")
	h.WaitLog("192.0.2.200:53 may be reached from public addresses")
	h.want("www.example.com", "192.0.2.53")
	h.want("localhost", "127.0.0.1")
	h.want("x.test", "NXDOMAIN")
	if strings.Contains(h.Eval("tojson(net.list())"), "::1") {
		if reply, _, err := newClient("udp", "").Exchange(question("www.example.com"), "[::1]:53"); err != nil || summary(reply) != "192.0.2.53" {
			t.Errorf("over IPv6: %v, %v", reply, err)
		}
	}

	harness.ReplaceFile(t, "/etc/resolv.conf", "nameserver 127.0.0.1\n")
	h.Do("reload()")
	h.WaitLog("names no resolver but Hearth itself")
	h.want("www.example.com +edns", "SERVFAIL EDE22")
}
