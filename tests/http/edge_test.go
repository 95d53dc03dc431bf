package http_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/chromium"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

// The ports are fixed, because the test has a network of its own.
const (
	balancerHTTP  = "http://127.0.0.1:8080"
	balancerHTTPS = "https://127.0.0.1:8443"
	directHTTP3   = "127.0.0.1:9443"
)

const memberSite = `
	types { text/html html; text/css css; text/plain txt; }
	gzip on; gzip_types text/css;
	location = /up { return 204; }
	location / {
		if ($http_x_forwarded_proto != https) { expires 1h; return 301 https://$http_host$request_uri; }
	}
	location = /login { add_header Set-Cookie "session=s3cret; Path=/; Secure"; return 302 $http_x_forwarded_proto://$http_host/members/file.txt; }
	location /members/ { if ($cookie_session != s3cret) { return 403; } }
`

const edgeConfig = `
	net.tls(%q, %q)
	net.listen('127.0.0.1', 9080, { kind = 'http', proxy_protocol = { '127.0.0.1' } })
	net.listen('127.0.0.1', 9443, { kind = 'http', tls = true, http3 = true })
	remap.config{ trusted_proxies = { '127.0.0.1' }, access_log = 'access.log', pristine_host_hdr = true, forwarded_proto = true,
		compress = true, default_ttl = '2m', ignore_query = { 'utm_*' }, response_headers = { Server = false },
		health_check = { path = '/up', interval = '100ms', timeout = '20s' } }
	remap.add('/admin/', '%[3]s/admin/', { action = 'allow', src_ip = '127.0.0.9' })
	remap.add('/up', '%[3]s/up', { default_ttl = 0 })
	remap.add('/', { '%[3]s/', '%[4]s/' })
`

// The health check is HAProxy's plainest: HTTP/1.0 with no Host.
const balancerConfig = `
defaults
	mode http
	timeout connect 20s
	timeout client 20s
	timeout server 20s
frontend site
	bind 127.0.0.1:8080
	bind 127.0.0.1:8443 ssl crt %s alpn h2,http/1.1
	http-request set-header X-Forwarded-Proto https if { ssl_fc }
	http-request set-header X-Forwarded-Proto http unless { ssl_fc }
	default_backend hearth
backend hearth
	option httpchk GET /up
	option log-health-checks
	server one 127.0.0.1:9080 send-proxy check inter 200ms
`

// edge is HAProxy in front of Hearth in front of two nginx servers.
type edge struct {
	*harness.Hearth
	t                *testing.T
	cert             *harness.Cert
	primary, standby *harness.Nginx
}

var stylesheet = strings.Repeat("p { color: rgb(1, 2, 3); }\n", 2400)

func startEdge(t *testing.T) *edge {
	e := &edge{t: t, cert: harness.NewCert(t), primary: harness.StartNginx(t, memberSite), standby: harness.StartNginx(t, memberSite)}
	for _, site := range []*harness.Nginx{e.primary, e.standby} {
		site.WriteFile("index.html", `<!doctype html><link rel="stylesheet" href="/site.css"><p>welcome</p>`)
		site.WriteFile("site.css", stylesheet)
		site.WriteFile("members/file.txt", "members only")
		site.WriteFile("admin/x", "staff only")
	}
	e.standby.WriteFile("standby.txt", "standby")
	e.Hearth = harness.Start(t, fmt.Sprintf(edgeConfig, e.cert.CertFile, e.cert.KeyFile, e.primary.URL, e.standby.URL))
	e.WriteFile("both.pem", harness.Tool(t, "cat", e.cert.CertFile, e.cert.KeyFile).Stdout)
	e.WriteFile("haproxy.cfg", fmt.Sprintf(balancerConfig, filepath.Join(e.Dir, "both.pem")))
	harness.Spawn(t, exec.Command(harness.Need(t, "haproxy"), "-db", "-f", filepath.Join(e.Dir, "haproxy.cfg"))).WaitLog("Layer7 check passed")
	return e
}

func (e *edge) curl(path string, args ...string) harness.Response {
	e.t.Helper()
	return harness.Curl(e.t, append(args, "--cacert", e.cert.CAFile, "--path-as-is", balancerHTTPS+path)...)
}

func TestSiteWithLoginBehindABalancer(t *testing.T) {
	t.Parallel()
	harness.Need(t, "haproxy")
	harness.Need(t, "chromium")
	if !harness.InNamespace(t) { // Chromium looks up outside hosts as it starts
		return
	}
	e := startEdge(t)
	for range 2 {
		assert.Equal(t, "plain HTTP", harness.Curl(t, "-H", "Host: www.test", balancerHTTP+"/").Header.Get("Location"), "https://www.test/")
		assert.Contains(t, e.curl("/?utm_source=a", "-H", "Host: www.test").Body, "welcome")
	}
	assert.Equal(t, "one fetch for each scheme", e.primary.Count("/"), 2)

	jar := filepath.Join(e.Dir, "cookies")
	assert.Equal(t, "a member", e.curl("/login", "-L", "-c", jar).Body, "members only")
	assert.Equal(t, "a stranger", e.curl("/members/file.txt").Status, 403)
	assert.Equal(t, "a stranger with a cookie", e.curl("/members/file.txt", "-b", "session=guess").Status, 403)
	assert.Equal(t, "the member again", e.curl("/members/file.txt", "-b", jar).Body, "members only")

	assert.Equal(t, "staff", e.curl("/admin/x", "--interface", "127.0.0.9").Body, "staff only")
	for _, path := range []string{"/admin/x", "//admin/x", "/%61dmin/x", "/x/../admin/x"} {
		assert.Equal(t, path, e.curl(path, "--interface", "127.0.0.8", "-H", "X-Forwarded-For: 127.0.0.9").Status, 403)
	}
	harness.Eventually(t, "the log names the client", func() bool {
		log, _ := os.ReadFile(filepath.Join(e.Dir, "access.log"))
		return slices.ContainsFunc(strings.Split(string(log), "\n"), func(line string) bool {
			return strings.HasPrefix(line, "127.0.0.9 ") && strings.Contains(line, `"GET /admin/x HTTP/1.1" 200`)
		})
	})

	assert.Equal(t, "a stylesheet", e.curl("/site.css", "--compressed").Body, stylesheet)
	packed := e.curl("/site.css", "-H", "Accept-Encoding: gzip, deflate, br, zstd")
	assert.Equal(t, "it is small", len(packed.Body) < len(stylesheet)/50, true)
	assert.Equal(t, "Server", packed.Header.Get("Server"), "")

	e.browse(balancerHTTPS, "h2")
	e.browse("https://"+directHTTP3, "h3")

	e.primary.Stop()
	e.WaitLog(e.primary.URL + " fails its health check")
	assert.Equal(t, "the standby", e.curl("/standby.txt").Body, "standby")
	assert.Equal(t, "failovers", e.Stat("http.failovers"), 0)
	assert.Contains(t, e.curl("/", "-H", "Host: www.test").Header.Get("Cache-Status"), "hit")
}

// browse has a new Chromium see the front page, be turned away, and log in.
func (e *edge) browse(base, protocol string) {
	t := e.t
	ctx := chromium.Start(t, chromium.Trust(e.cert), chromium.HTTP3(directHTTP3))
	visit := func(path, expression string) string {
		t.Helper()
		if err := chromedp.Do(ctx, chromedp.Navigate(base+path)); err != nil {
			t.Fatal(err)
		}
		value, err := chromedp.Run(ctx, chromedp.Evaluate[string](`performance.getEntriesByType('navigation')[0].nextHopProtocol + ' ' + `+expression))
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
	assert.Equal(t, "the front page", visit("/", `getComputedStyle(document.querySelector('p')).color`), protocol+" rgb(1, 2, 3)")
	assert.Contains(t, visit("/members/file.txt", `document.body.innerText`), "403 Forbidden")
	assert.Equal(t, "after the login", visit("/login", `document.body.innerText`), protocol+" members only")
	assert.Equal(t, "a stranger after it", harness.Curl(t, "--cacert", e.cert.CAFile, base+"/members/file.txt").Status, 403)
}

func TestCheckWarnsOfAHiddenRule(t *testing.T) {
	t.Parallel()
	output := harness.Check(t, `net.listen('127.0.0.1', 8080, { kind = 'http' })
		remap.add('/', 'http://127.0.0.1:8000/')
		remap.add('/admin/', 'http://127.0.0.1:8000/admin/', { action = 'deny' })`).Output()
	assert.Contains(t, output, "the rule map /admin/ is never used: map / comes first")
}
