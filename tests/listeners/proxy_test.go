package listeners_test

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestHAProxyNamesTheClientToEveryStreamListener(t *testing.T) {
	t.Parallel()
	haproxy := harness.Need(t, "haproxy")
	if !harness.InNamespace(t) {
		return
	}
	redis, cert := harness.StartRedis(t), harness.NewCert(t)
	h := harness.Start(t, localDNS+fmt.Sprintf(`
		for port, options in pairs{
		  [1] = { kind = 'http' }, [2] = { kind = 'http', tls = true }, [3] = { kind = 'resp' }, [4] = { kind = 'dns' },
		  [5] = { kind = 'tls' }, [6] = { kind = 'doh2' }, [7] = { kind = 'webmgmt' },
		} do
		  options.proxy_protocol = { '127.0.0.1' }
		  net.listen('127.0.0.1', 9000 + port, options)
		end
		net.listen('./web.sock', { kind = 'http', proxy_protocol = '10.0.0.1' })
		net.tls(%q, %q)
		resp.upstream(%q)
		remap.add('https:///secure', 'https://elsewhere.test/', { type = 'redirect' })
		remap.add('/any', 'unix:/unasked/app.sock')
		modules.load('who')`, cert.CertFile, cert.KeyFile, redis.Addr), harness.File("modules/who.lua", whoModule))

	config := "defaults\n mode tcp\n timeout connect 20s\n timeout client 20s\n timeout server 20s\n"
	for version, option := range map[int]string{1: "send-proxy", 2: "send-proxy-v2"} {
		for port := 1; port <= 7; port++ {
			config += fmt.Sprintf("listen l%d%d\n bind 127.0.0.1:%[1]d00%[2]d\n server s 127.0.0.1:900%[2]d %s check\n", version, port, option)
		}
		config += fmt.Sprintf("listen u%d\n bind 127.0.0.1:%[1]d008\n server s %s %s\n", version, filepath.Join(h.Dir, "web.sock"), option)
	}
	h.WriteFile("both.pem", harness.Tool(t, "cat", cert.CertFile, cert.KeyFile).Stdout)
	config += "listen tls\n bind 127.0.0.1:3001 ssl crt " + filepath.Join(h.Dir, "both.pem") + " alpn h2,http/1.1\n server s 127.0.0.1:9001 send-proxy-v2-ssl\n"
	h.WriteFile("haproxy.cfg", config)
	harness.Spawn(t, exec.Command(haproxy, "-db", "-f", filepath.Join(h.Dir, "haproxy.cfg")))
	harness.Eventually(t, "HAProxy listens", func() bool { return harness.Tool(t, "curl", "-s", "http://127.0.0.1:2007/health").Code == 0 })

	next := 10
	client := func() string {
		next++
		return "127.0.0." + strconv.Itoa(next)
	}
	for _, base := range []int{1000, 2000} {
		url := func(scheme string, port int) string { return scheme + "://" + harness.Addr(base+port) + "/any" }
		for _, args := range [][]string{
			{url("http", 1)}, {"--http2-prior-knowledge", url("http", 1)}, {"-d", "x", url("http", 1)},
			{"--http1.1", url("https", 2)}, {"--http2", url("https", 2)}, {url("http", 8)},
		} {
			from := client()
			assert.Equal(t, fmt.Sprint(args), harness.Curl(t, append(args, "-k", "--interface", from, "-H", "X-Forwarded-For: 192.0.2.1")...).Body, from)
		}
		from := client()
		assert.Equal(t, "Redis", say(t, dialFrom(t, from, harness.Addr(base+3)), "GET k\r\n"), "$-1")
		assert.Contains(t, h.Eval("who.last.resp"), from)
		for port, transport := range map[int]string{4: "+tcp", 5: "+tls", 6: "+https"} {
			from := client()
			h.Do(fmt.Sprintf("modules.load('view') view:addr('%s', policy.all(policy.DENY))", from))
			assert.Contains(t, harness.Kdig(t, base+port, transport, "-b", from, "b.example.org"), "NXDOMAIN")
			assert.Contains(t, harness.Kdig(t, base+port, transport, "-b", client(), "b.example.org"), "REFUSED")
		}
		assert.Equal(t, "the dashboard", harness.Curl(t, "http://"+harness.Addr(base+7)+"/health").Status, 200)
	}

	for _, version := range []string{"--http1.1", "--http2"} {
		assert.Equal(t, "TLS at the balancer", harness.Curl(t, "-k", version, "https://127.0.0.1:3001/secure").Status, 301)
	}
	assert.Equal(t, "no TLS at the balancer", harness.Curl(t, "http://127.0.0.1:2001/secure").Status, 404)
	if strings.Contains(h.Log(), "closed a connection") {
		t.Error("health checks are logged as faults")
	}
}

func TestOnlyListedSendersAreBelievedAndTheyMustSpeak(t *testing.T) {
	t.Parallel()
	port := harness.Port(t)
	config := func(sender string) string {
		return fmt.Sprintf(`net.listen('127.0.0.1', %d, { kind = 'http', proxy_protocol = %q })
			remap.add('/', 'unix:/unasked/app.sock', { action = 'allow', src_ip = { '192.0.2.1', '127.0.0.3' } }) modules.load('who')`, port, sender)
	}
	h := harness.Start(t, config("127.0.0.2"), harness.File("modules/who.lua", whoModule))
	const header, request = "PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", "GET / HTTP/1.1\r\nHost: a\r\n\r\n"
	dialFrom(t, "127.0.0.2", harness.Addr(port)) // a silent sender holds up nobody, nor the shutdown
	kept := dialFrom(t, "127.0.0.2", harness.Addr(port))
	for _, c := range []struct{ from, text, want string }{
		{"127.0.0.2", request, ""},
		{"127.0.0.2", header + request, "HTTP/1.1 200 OK"},
		{"127.0.0.2", "PROXY UNKNOWN\r\n" + request, "HTTP/1.1 403 Forbidden"},
		{"127.0.0.2", "PROXY TCP4 192.0.2.1\r\n" + request, ""},
		{"127.0.0.3", request, "HTTP/1.1 200 OK"},
		{"127.0.0.4", header + request, "HTTP/1.1 400 Bad Request"},
	} {
		if got := say(t, dialFrom(t, c.from, harness.Addr(port)), c.text); !strings.HasPrefix(got, c.want) || c.want == "" && got != "" {
			t.Errorf("%q from %s gives %q, want %q", c.text, c.from, got, c.want)
		}
	}
	h.WaitLog("from 127.0.0.2 to " + harness.Addr(port) + ": it sent no PROXY protocol header")

	h.WriteConfig(config("127.0.0.4"))
	h.Do("reload()")
	assert.Equal(t, "a connection from before the reload", say(t, kept, header+request), "HTTP/1.1 200 OK")
	assert.Equal(t, "the new sender", say(t, dialFrom(t, "127.0.0.4", harness.Addr(port)), header+request), "HTTP/1.1 200 OK")
	assert.Contains(t, say(t, dialFrom(t, "127.0.0.2", harness.Addr(port)), header+request), "400")
}

func TestProxyAllowedCoversUDPAndLeavesTheHeaderOptional(t *testing.T) {
	t.Parallel()
	nsd := harness.StartNSD(t, map[string]string{"example.org": "* 300 IN A 192.0.2.9"})
	port := harness.Port(t)
	h := harness.Start(t, fmt.Sprintf(`net.listen('127.0.0.1', %d) net.proxy_allowed({ '127.0.0.1' })
		modules.load('view') view:addr('10.0.0.66', policy.all(policy.DENY)) policy.add(policy.all(policy.FORWARD(%q)))`, port, nsd.Target))
	for _, transport := range []string{"+notcp", "+tcp"} {
		name := transport[1:] + ".example.org"
		for range 2 { // a miss, then a hit
			assert.Contains(t, harness.Kdig(t, port, transport, "+proxy=10.0.0.1#5-10.0.0.2#53", name), "192.0.2.9")
		}
		assert.Equal(t, "queries upstream", nsd.Count(name), 1)
		assert.Contains(t, harness.Kdig(t, port, transport, "+proxy=10.0.0.66#5-10.0.0.2#53", name), "NXDOMAIN")
		assert.Contains(t, harness.Kdig(t, port, transport, "+proxy=198.51.100.1#5-10.0.0.2#53", name), "REFUSED")
		assert.Contains(t, harness.Kdig(t, port, transport, name), "192.0.2.9")
	}
	harness.Tool(t, "kdig", "@127.0.0.1", "-p", strconv.Itoa(port), "-b", "127.0.0.2", "+timeout=1", "+retry=0", "+proxy=10.0.0.1#5-10.0.0.2#53", "unlisted.example.org")
	h.WaitStat("dns.ignored", 1)
	assert.Equal(t, "queries for an unlisted sender", nsd.Count("unlisted.example.org"), 0)
}
