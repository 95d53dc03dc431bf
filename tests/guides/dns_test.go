package guides_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/hierarchy"
)

func dig(t *testing.T, server string, args ...string) string {
	t.Helper()
	return run(t, "kdig", append([]string{"@" + server, "+timeout=20", "+retry=0"}, args...)...)
}

// serveTLS puts TLS in front of a TCP server, on port 853 of every address.
func serveTLS(t *testing.T, cert *harness.Cert, target string) {
	t.Helper()
	listener, err := tls.Listen("tcp", ":853", &tls.Config{Certificates: []tls.Certificate{cert.Pair}})
	must(t, err)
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

	contains(t, "a local name", dig(t, address, "nas.home.arpa"), "192.168.1.7")
	contains(t, "a listed name", dig(t, address, "ads.example.com"), "NXDOMAIN")
	contains(t, "the explanation", h.Eval(`cache.explain("ads.example.com").summary`), "blocked by")
	contains(t, "an allowed name", dig(t, address, "shop.example.com"), "192.0.2.9")
	contains(t, "a miss", dig(t, address, "www.example.com"), "192.0.2.7")
	h.Do("assert(reload())")
	contains(t, "a hit after a reload", dig(t, address, "www.example.com"), "192.0.2.7")
	// The second upstream may get a copy, to measure it.
	if asked := origin.Count("www.example.com"); asked < 1 || asked > 2 {
		t.Errorf("the upstreams were asked %d times", asked)
	}
	equal(t, "hits", h.Stat("dns.requests.hit"), 1)
	equal(t, "queries for blocked and local names", origin.Count("ads.example.com")+origin.Count("nas.home.arpa"), 0)

	h.Do("cache.clear{ name = 'www.example.com', soft = true }")
	origin.Stop()
	contains(t, "an expired name while the upstreams are down", dig(t, address, "www.example.com"), "192.0.2.7")
	equal(t, "stale answers", h.Stat("dns.requests.stale"), 1)
}

func TestKresdConfigResolvesAndValidates(t *testing.T) {
	const address, guest, authority = "10.0.0.2", "10.9.0.7", "192.0.2.1"
	if !isolated(t, address, guest, authority) {
		return
	}
	harness.Need(t, "ldns-signzone")
	zones, err := hierarchy.Write(harness.TempDir(t), []hierarchy.Zone{
		{Name: ".", Servers: []string{authority}},
		{Name: "com.", Servers: []string{authority}, Records: "www.example A 198.51.100.1\n"},
	})
	must(t, err)
	port := harness.Port(t)
	nsdConfig, err := zones.NSD(authority, fmt.Sprint("127.0.0.1@", port))
	must(t, err)
	harness.Spawn(t, exec.Command(harness.Need(t, "nsd"), "-d", "-c", nsdConfig))
	harness.Eventually(t, "nsd answers", func() bool {
		return harness.Tool(t, "kdig", "@127.0.0.1", "-p", fmt.Sprint(port), "+tcp", "+retry=0", ".", "SOA").Code == 0
	})
	var asked atomic.Int32
	relay := &hierarchy.Relay{Script: func(query, _ *dns.Msg, _ bool) bool {
		if question := query.Question[0]; question.Qtype == dns.TypeA && strings.EqualFold(question.Name, "www.example.com.") {
			asked.Add(1)
		}
		return true
	}}
	must(t, relay.Start(authority, harness.Addr(port)))
	t.Cleanup(relay.Stop)
	company := harness.StartNSD(t, map[string]string{"corp.example": "wiki A 10.0.0.80"})

	config := block(t, "kresd.md", "lua", "10.0.0.53", company.Target)
	if result := harness.Check(t, config, harness.Args("--knot")); result.Code != 0 || result.Stderr != "" {
		t.Errorf("the config does not pass without a warning: %s", result.Output())
	}
	privateRoot := fmt.Sprintf("hints.root_file('%[1]s/root.hints') trust_anchors.add_file('%[1]s/root.ds', true)", zones.Dir)
	h := harness.Start(t, config+privateRoot, harness.Args("--knot"))

	for range 3 {
		answer := dig(t, address, "+dnssec", "www.example.com")
		contains(t, "the address", answer, "198.51.100.1")
		contains(t, "the flags", answer, " ad;")
		contains(t, "a company name", dig(t, address, "wiki.corp.example"), "10.0.0.80")
	}
	contains(t, "a guest", dig(t, address, "-b", guest, "wiki.corp.example"), "REFUSED")
	equal(t, "queries to the company's server", company.Count("wiki.corp.example"), 1)
	equal(t, "hits", h.Stat("dns.requests.hit"), 4)
	equal(t, "queries to the name's own server", asked.Load(), 1)
	contains(t, "the trace", h.Eval(`resolver.trace("www.example.com")`), "matches the trust anchor")
}
