package guides_test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

func startHAProxy(t *testing.T, cert *harness.Cert) {
	t.Helper()
	var bundle []byte
	for _, path := range []string{cert.CertFile, cert.KeyFile} {
		part, err := os.ReadFile(path)
		assert.NoError(t, err)
		bundle = append(bundle, part...)
	}
	dir := harness.TempDir(t)
	config := "global\n  maxconn 100\n" + block(t, "logins.md", "haproxy", "/etc/haproxy", dir)
	harness.WriteFiles(t, dir, map[string]string{"site.pem": string(bundle), "haproxy.cfg": config})
	process := harness.Spawn(t, exec.Command(harness.Need(t, "haproxy"), "-db", "-f", filepath.Join(dir, "haproxy.cfg")))
	harness.Eventually(t, "HAProxy listens", func() bool {
		if process.Exited() {
			t.Fatal(process.Log())
		}
		conn, err := net.Dial("tcp", "127.0.0.1:443")
		return err == nil && conn.Close() == nil
	})
}

func TestSiteKeepsMembersPagesApart(t *testing.T) {
	const public = "192.0.2.80"
	if !isolated(t, public, "10.0.1.10", "10.0.2.1", "10.0.2.2") {
		return
	}
	origin := harness.StartNginx(t, `listen 10.0.2.1:8000; listen 10.0.2.2:8000;
		return 200 "$http_x_forwarded_proto://$host for [$cookie_session]";`)
	h := harness.Start(t, block(t, "logins.md", "lua"))
	cert := harness.NewCert(t, "www.example.com")
	startHAProxy(t, cert)
	get := func(url string, args ...string) harness.Response {
		return harness.Curl(t, append(args, "--cacert", cert.CAFile, "--connect-to", "::"+public+":", url)...)
	}
	const news, forVisitors = "https://www.example.com/news", "https://www.example.com for []"

	assert.Equal(t, "the redirect", get("http://www.example.com/news", "-H", "X-Forwarded-Proto: https").Header.Get("Location"), news)
	assert.Equal(t, "a member's page", get(news, "-b", "session=ann").Body, "https://www.example.com for [ann]")
	assert.Equal(t, "a visitor's page", get(news).Body, forVisitors)
	assert.Equal(t, "the page with other cookies", get(news+"?utm_source=mail", "-b", "_ga=1", "-H", "X-Forwarded-Host: other.example").Body, forVisitors)
	assert.Equal(t, "another member's page", get(news, "-b", "session=bob").Body, "https://www.example.com for [bob]")
	assert.Contains(t, get(news, "-b", "session=bob").Header.Get("Cache-Status"), "fwd=bypass")
	assert.Equal(t, "a purge from outside", get(news, "-X", "PURGE").Status, http.StatusForbidden)
	assert.Equal(t, "requests for members, and one for all visitors", origin.Count("/news"), 4)

	for _, cookie := range []string{"session=ann", "session=bob"} {
		assert.Equal(t, "a static file", get("https://www.example.com/static/a.css", "-b", cookie).Body, forVisitors)
	}
	assert.Equal(t, "requests for the static file", origin.Count("/static/a.css"), 1)

	h.Do(fmt.Sprintf("cache.clear(%q)", news))
	get(news)
	assert.Equal(t, "requests after a purge", origin.Count("/news"), 5)

	h.Do(fmt.Sprintf("cache.clear{ name = %q, soft = true }", news))
	origin.Stop()
	assert.Equal(t, "an expired page while the application is down", get(news).Body, forVisitors)
}

func TestDiskKeepsFilesOverACrash(t *testing.T) {
	if !isolated(t) {
		return
	}
	noise := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	film, deb := string(noise), string(noise[:300_000])
	origin := harness.StartNginx(t, "")
	origin.WriteFile("video/film.mp4", film)
	origin.WriteFile("debian/pool/a.deb", deb)
	h := harness.Start(t, block(t, "disk.md", "lua",
		"/var/cache/hearth", harness.TempDir(t), "mirror.example.com", origin.Addr, "media.example.com", origin.Addr))

	download := func() {
		t.Helper()
		part := harness.Curl(t, "-r", "5000000-5000999", "-b", "player=1", "http://127.0.0.1:8080/video/film.mp4")
		assert.Equal(t, "the range is right", part.Body == film[5_000_000:5_001_000], true)
		assert.Equal(t, "the package is right", harness.Curl(t, "http://127.0.0.1:8080/debian/pool/a.deb").Body == deb, true)
		assert.Equal(t, "requests to the origin", len(origin.Requests()), 2)
	}
	download()
	download()
	h.WaitStat("disk_cache.writes", 3) // the package, and the film's head and slice
	assert.Contains(t, h.Eval(`cache.explain("http://127.0.0.1:8080/video/film.mp4").summary`), "disk")
	h.Kill()
	h.Start()
	download()
	if hits := h.Stat("disk_cache.hits"); hits < 3 {
		t.Errorf("%d objects came from the disk", hits)
	}
}

func TestFleetFetchesOnceAndPurgesEverywhere(t *testing.T) {
	const publisher = "10.0.3.1"
	addresses := []string{"10.0.1.11", "10.0.1.12", "10.0.1.13"}
	if !isolated(t, append(addresses, publisher, "10.0.2.1")...) {
		return
	}
	origin := harness.StartNginx(t, "listen 10.0.2.1:8000;")
	origin.WriteFile("news", "old")
	origin.WriteFile("other", "other")
	tier := harness.StartRedisWithConfig(t, block(t, "fleet.md", "text"))
	// A loaded machine may need longer than the default, and the origin would then be asked again.
	config := block(t, "fleet.md", "lua", "10.0.0.5:6379", tier.Addr) + "shared_cache.config{ timeout = '5s' }"
	var nodes []*harness.Hearth
	for _, address := range addresses {
		node := harness.Start(t, config, harness.Env(strings.Fields(block(t, "fleet.md", "ini", addresses[0], address))...))
		node.WaitStat("shared_cache.up", 1)
		nodes = append(nodes, node)
	}
	readEverywhere := func(want string, fetches int) {
		t.Helper()
		for _, address := range addresses {
			assert.Equal(t, "the page on "+address, harness.Curl(t, "http://"+address+":8080/news").Body, want)
			nodes[0].WaitStat("shared_cache.writes", fetches)
		}
		assert.Equal(t, "requests to the origin", origin.Count("/news"), fetches)
	}
	readEverywhere("old", 1)
	assert.Equal(t, "answers from the tier", nodes[1].Stat("shared_cache.hits")+nodes[2].Stat("shared_cache.hits"), 2)

	origin.WriteFile("news", "new")
	assert.Equal(t, "the purge", harness.Curl(t, "--interface", publisher, "-X", "PURGE", "http://10.0.1.11:8080/news").Status, http.StatusOK)
	for _, node := range nodes[1:] {
		node.WaitStat("shared_cache.purges_received", 1)
	}
	readEverywhere("new", 2)

	assert.Equal(t, "metrics without the token", harness.Curl(t, "http://10.0.1.11:8453/metrics").Status, http.StatusUnauthorized)
	assert.Equal(t, "health without the token", harness.Curl(t, "http://10.0.1.11:8453/health").Status, http.StatusOK)
	tier.Stop()
	assert.Equal(t, "a miss while Redis is down", harness.Curl(t, "http://10.0.1.12:8080/other").Body, "other")
}
