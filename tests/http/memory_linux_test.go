//go:build !race

package http_test

import (
	"bufio"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

// These tests are left out under the race detector, which multiplies memory.

var downloadMB = flag.Int("download-mb", 200, "size of the download that passes through")

// memory returns a line of /proc/PID/status in MB.
func (p *proxy) memory(name string) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	_, rest, _ := strings.Cut(string(status), name+":")
	var kilobytes float64
	if _, failure := fmt.Sscan(rest, &kilobytes); failure != nil {
		p.t.Fatal(err, failure)
	}
	return kilobytes / 1024
}

func TestLargeDownloadNeedsLittleMemory(t *testing.T) {
	size := int64(*downloadMB) << 20
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		if r.URL.Path == "/stated" {
			w.Header().Set("Content-Length", fmt.Sprint(size))
		}
		piece := make([]byte, 1<<20)
		for range *downloadMB {
			_, _ = w.Write(piece)
		}
	}))
	defer origin.Close()
	p := start(t, mapAll(origin.URL))
	before := p.memory("VmRSS")
	for _, path := range []string{"/stated", "/chunked"} {
		response, err := http.Get(p.url + path)
		if err != nil {
			t.Fatal(err)
		}
		received, _ := io.Copy(io.Discard, response.Body)
		_ = response.Body.Close()
		assert.Equal(t, "bytes", received, size)
		extra := p.memory("VmHWM") - before
		if t.Logf("%s: %.0f MB more", path, extra); extra >= 50 {
			t.Fail()
		}
	}
}

func TestIdleConnectionsNeedLittleMemory(t *testing.T) {
	const count = 10_000
	site := startSite(t, "a")
	p := start(t, mapAll(site.URL))
	p.curl("/a")
	before := p.memory("VmRSS")
	reader := bufio.NewReader(nil)
	for i := range count {
		conn, err := net.Dial("tcp", harness.Addr(p.port))
		if err != nil {
			harness.Unavailable(t, fmt.Sprintf("room for %d connections: %v", count, err))
		}
		defer conn.Close()
		// Half are answered by the lane, and half by net/http.
		_, _ = io.WriteString(conn, "GET /a HTTP/1.1\r\nHost: a\r\n"+strings.Repeat("If-None-Match: x\r\n", i%2)+"\r\n")
		reader.Reset(conn)
		if _, err := http.ReadResponse(reader, nil); err != nil {
			t.Fatal(err)
		}
	}
	extra := p.memory("VmRSS") - before
	if t.Logf("%d connections: %.0f MB more", count, extra); extra >= 50 {
		t.Fail()
	}
	p.WaitStat("http.connections", count)
}
