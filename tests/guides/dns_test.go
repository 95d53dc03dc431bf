package guides_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/hierarchy"
	"github.com/hearthcache/hearth/tests/internal/internet"
)

func dig(t *testing.T, server string, args ...string) string {
	t.Helper()
	return run(t, "kdig", append([]string{"@" + server, "+timeout=20", "+retry=0"}, args...)...)
}

// serveTLS puts TLS in front of a TCP server, on port 853 of every address.
func serveTLS(t *testing.T, cert *harness.Cert, target string) {
	t.Helper()
	listener, err := tls.Listen("tcp", ":853", &tls.Config{Certificates: []tls.Certificate{cert.Pair}})
	assert.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	relay := func(client net.Conn) {
		defer client.Close()
		server, err := net.Dial("tcp", target)
		if err != nil {
			return
		}
		go func() {
			defer server.Close()
			_, _ = io.Copy(server, client)
		}()
		_, _ = io.Copy(client, server)
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client)
		}
	}()
}

func TestResolverBlocksAndCaches(t *testing.T) {
	const address = "192.168.1.2"
	if !isolated(t, address) {
		return
	}
	cert := harness.NewCert(t, "dns.quad9.net", "127.0.0.1")
	origin := harness.StartNSD(t, map[string]string{"example.com": "www A 192.0.2.7\nads A 192.0.2.8\nshop A 192.0.2.9"})
	serveTLS(t, cert, origin.Addr)
	lists := harness.StartNginx(t, fmt.Sprintf("listen 127.0.0.1:443 ssl; ssl_certificate %s; ssl_certificate_key %s;", cert.CertFile, cert.KeyFile))
	lists.WriteFile("hosts.txt", "0.0.0.0 ads.example.com\n0.0.0.0 shop.example.com\n")
	config := block(t, "resolver.md", "lua", "lists.example", "127.0.0.1", "9.9.9.9", "127.0.0.2", "149.112.112.112", "127.0.0.3")
	h := harness.Start(t, config, harness.Env("SSL_CERT_FILE="+cert.CAFile))
	h.WaitStat("dns.listed_names", 1)

	assert.Contains(t, dig(t, address, "nas.home.arpa"), "192.168.1.7")
	assert.Contains(t, dig(t, address, "ads.example.com"), "NXDOMAIN")
	assert.Contains(t, h.Eval(`cache.explain("ads.example.com").summary`), "blocked by")
	assert.Contains(t, dig(t, address, "shop.example.com"), "192.0.2.9")
	assert.Contains(t, dig(t, address, "www.example.com"), "192.0.2.7")
	h.Do("assert(reload())")
	assert.Contains(t, dig(t, address, "www.example.com"), "192.0.2.7")
	// The second upstream may get a copy, to measure it.
	if asked := origin.Count("www.example.com"); asked < 1 || asked > 2 {
		t.Errorf("the upstreams were asked %d times", asked)
	}
	assert.Equal(t, "hits", h.Stat("dns.requests.hit"), 1)
	assert.Equal(t, "queries for blocked and local names", origin.Count("ads.example.com")+origin.Count("nas.home.arpa"), 0)

	h.Do("cache.clear{ name = 'www.example.com', soft = true }")
	origin.Stop()
	assert.Contains(t, dig(t, address, "www.example.com"), "192.0.2.7")
	assert.Equal(t, "stale answers", h.Stat("dns.requests.stale"), 1)
}

func TestKresdConfigResolvesAndValidates(t *testing.T) {
	const address, guest, authority = "10.0.0.2", "10.9.0.7", "192.0.2.1"
	if !isolated(t, address, guest) {
		return
	}
	var asked atomic.Int32
	count := func(query, _ *dns.Msg, _ bool) bool {
		if question := query.Question[0]; question.Qtype == dns.TypeA && strings.EqualFold(question.Name, "www.example.com.") {
			asked.Add(1)
		}
		return true
	}
	zones := internet.Start(t, []hierarchy.Zone{
		{Name: ".", Servers: []string{authority}},
		{Name: "com.", Servers: []string{authority}, Records: "www.example A 198.51.100.1\n"},
	}, func(string) internet.Script { return count })
	company := harness.StartNSD(t, map[string]string{"corp.example": "wiki A 10.0.0.80"})

	config := block(t, "kresd.md", "lua", "10.0.0.53", company.Target)
	if result := harness.Check(t, config, harness.Args("--knot")); result.Code != 0 || result.Stderr != "" {
		t.Errorf("the config does not pass without a warning: %s", result.Output())
	}
	privateRoot := fmt.Sprintf("hints.root_file('%[1]s/root.hints') trust_anchors.add_file('%[1]s/root.ds', true)", zones.Dir)
	h := harness.Start(t, config+privateRoot, harness.Args("--knot"))

	for range 3 {
		answer := dig(t, address, "+dnssec", "www.example.com")
		assert.Contains(t, answer, "198.51.100.1")
		assert.Contains(t, answer, " ad;")
		assert.Contains(t, dig(t, address, "wiki.corp.example"), "10.0.0.80")
	}
	assert.Contains(t, dig(t, address, "-b", guest, "wiki.corp.example"), "REFUSED")
	assert.Equal(t, "queries to the company's server", company.Count("wiki.corp.example"), 1)
	assert.Equal(t, "hits", h.Stat("dns.requests.hit"), 4)
	assert.Equal(t, "queries to the name's own server", asked.Load(), 1)
	assert.Contains(t, h.Eval(`resolver.trace("www.example.com")`), "matches the trust anchor")
}
