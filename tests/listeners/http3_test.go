package listeners_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/chromium"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

// site is Hearth with HTTP/3 in front of an origin that echoes.
type site struct {
	*harness.Hearth
	t       *testing.T
	address string
	origin  string
	port    int
	cert    *harness.Cert
	fetches atomic.Int64
	// The origin reports on arrived that /slow has come, and answers when it can send there again.
	arrived chan struct{}
}

func startSite(t *testing.T) *site {
	t.Helper()
	s := &site{t: t, port: harness.Port(t), cert: harness.NewCert(t), arrived: make(chan struct{})}
	s.address = harness.Addr(s.port)
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/favicon.ico" {
			s.fetches.Add(1)
		}
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Alt-Svc", `h3=":1"`)
		switch r.URL.Path {
		case "/large":
			body = make([]byte, 3<<20)
		case "/slow":
			s.arrived <- struct{}{}
			s.arrived <- struct{}{}
		}
		fmt.Fprintf(w, "%s %d %s", r.Method, r.ContentLength, body)
	}))
	t.Cleanup(origin.Close)
	s.origin = origin.URL
	s.Hearth = harness.Start(t, s.config("127.0.0.1", "http3 = true"))
	return s
}

func (s *site) config(address, options string) string {
	return fmt.Sprintf("net.listen(%q, %d, { kind = 'http', tls = true, %s }) net.tls%s remap.add('/', %q)", address, s.port, options, pair(s.cert), s.origin)
}

func (s *site) client() *http3.Transport {
	client := &http3.Transport{TLSClientConfig: &tls.Config{RootCAs: s.cert.Pool}}
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

func (s *site) ask(client *http3.Transport, method, path string, body io.Reader) (string, error) {
	request, err := http.NewRequestWithContext(s.t.Context(), method, "https://"+s.address+path, body)
	if err != nil {
		return "", err
	}
	response, err := client.RoundTrip(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return fmt.Sprint(response.StatusCode, " ", string(text)), err
}

func TestHTTP3SharesTheCacheAndIsAdvertised(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	client := s.client()
	unsized := func(text string) io.Reader { return io.MultiReader(strings.NewReader(text)) }
	for _, c := range []struct {
		method, path string
		body         io.Reader
		want         string
		fetches      int64
	}{
		{"GET", "/a", nil, "200 GET 0 ", 1},
		{"GET", "/a", nil, "200 GET 0 ", 1},
		{"HEAD", "/a", nil, "200 ", 1},
		{"POST", "/b", strings.NewReader("form"), "200 POST 4 form", 2},
		{"POST", "/b", unsized("stream"), "200 POST -1 stream", 3},
		{"DELETE", "/b", nil, "200 DELETE 0 ", 4},
		{"DELETE", "/b", unsized("why"), "200 DELETE -1 why", 5},
		{"GET", "/large", nil, "200 GET 0 " + string(make([]byte, 3<<20)), 6},
	} {
		got, err := s.ask(client, c.method, c.path, c.body)
		assert.NoError(t, err)
		if got != c.want || s.fetches.Load() != c.fetches {
			t.Errorf("%s %s gives %.40q after %d fetches, want %.40q after %d", c.method, c.path, got, s.fetches.Load(), c.want, c.fetches)
		}
	}
	for _, args := range [][]string{{"--http2", "/a"}, {"--http1.1", "/a"}, {"--http1.1", "/miss"}} {
		response := harness.Curl(t, "--cacert", s.cert.CAFile, args[0], "https://"+s.address+args[1])
		assert.Equal(t, fmt.Sprint("Alt-Svc ", args), strings.Join(response.Header["Alt-Svc"], "|"), fmt.Sprintf(`h3=":%d"; ma=86400`, s.port))
	}
	assert.Equal(t, "fetches", s.fetches.Load(), 7)
}

// ticketCache tells when the server's ticket has come.
type ticketCache struct {
	tls.ClientSessionCache
	filled atomic.Bool
}

func (c *ticketCache) Put(key string, session *tls.ClientSessionState) {
	c.ClientSessionCache.Put(key, session)
	c.filled.Store(true)
}

func TestAResumedHTTP3SessionGetsNoEarlyData(t *testing.T) {
	t.Parallel()
	s, tickets := startSite(t), &ticketCache{ClientSessionCache: tls.NewLRUClientSessionCache(1)}
	config := &tls.Config{RootCAs: s.cert.Pool, NextProtos: []string{"h3"}, ClientSessionCache: tickets}
	for _, resumed := range []bool{false, true} {
		conn, err := quic.DialAddrEarly(t.Context(), s.address, config, nil)
		assert.NoError(t, err)
		<-conn.HandshakeComplete()
		harness.Eventually(t, "a session ticket", tickets.filled.Load)
		assert.Equal(t, "resumed", conn.ConnectionState().TLS.DidResume, resumed)
		assert.Equal(t, "0-RTT", conn.ConnectionState().Used0RTT, false)
		assert.NoError(t, conn.CloseWithError(0x100, ""))
	}
}

func TestHTTP3ConnectionsCountAndDrain(t *testing.T) {
	t.Parallel()
	s := startSite(t)
	s.Do("remap.max_connections = 1")
	first, second := s.client(), s.client()
	_, err := s.ask(first, "GET", "/a", nil)
	assert.NoError(t, err)
	if _, err := s.ask(s.client(), "GET", "/a", nil); err == nil {
		t.Error("a connection beyond the limit was served")
	}
	assert.NoError(t, first.Close())
	harness.Eventually(t, "the connection's place is free", func() bool { return s.Stat("http.connections") == 0 })

	finish := s.busy(second)
	s.Signal(syscall.SIGTERM)
	harness.Eventually(t, "the listener has closed", func() bool { return harness.Tool(t, "curl", "-sk", "https://"+s.address).Code == 7 })
	assert.Equal(t, "the request under way", finish(), "200 GET 0 <nil>")
	assert.Equal(t, "exit code", s.Wait(), 0)
}

func TestChromiumLoadsAPageOverHTTP3(t *testing.T) {
	t.Parallel()
	harness.Need(t, "chromium")
	if !harness.InNamespace(t) { // Chromium looks up outside hosts as it starts
		return
	}
	s := startSite(t)
	ctx := chromium.Start(t, chromium.Trust(s.cert), chromium.HTTP3(s.address))
	assert.NoError(t, chromedp.Do(ctx, chromedp.Navigate("https://"+s.address+"/page")))
	got, err := chromedp.Run(ctx, chromedp.Evaluate[string](`performance.getEntriesByType('navigation')[0].nextHopProtocol + ' ' + document.body.innerText.trim()`))
	assert.NoError(t, err)
	assert.Equal(t, "the page", got, "h3 GET 0")
	assert.Equal(t, "a hit for curl", harness.Curl(t, "-k", "https://"+s.address+"/page").Status, 200)
	assert.Equal(t, "fetches", s.fetches.Load(), 1)
}
