//go:build linux

package soak_test

import (
	"context"
	"flag"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

var cacheMB = flag.Int("cache-mb", 6, "cache.size during the flood")

const (
	idleConnections = 10000
	dnsSize         = 1000
	respSize        = 8 << 10
	httpSize        = 32 << 10
)

// idle opens a connection and uses it once.
func idle(t *testing.T, port int, request string) net.Conn {
	t.Helper()
	conn, err := net.DialTimeout("tcp", harness.Addr(port), harness.Patience)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	if request != "" {
		_ = conn.SetDeadline(time.Now().Add(harness.Patience))
		_, _ = conn.Write([]byte(request))
		if _, err := conn.Read(make([]byte, 1024)); err != nil {
			t.Fatalf("%q: %v", request, err)
		}
	}
	return conn
}

func TestMemoryStaysBoundedInAFloodOfUniqueKeys(t *testing.T) {
	origins, ports, admin := site.Start(t), site.NewPorts(t), harness.Port(t)
	direct := origins.Ports()
	direct.DNS = origins.NSD.DirectPort
	h := harness.Start(t, site.Config(ports, direct)+adminListener(admin)+fmt.Sprintf(`
		cache.size = %d * MB
		cache.save_interval = 2
		query_cache.config{ max_size = cache.size }
		modules = { predict = { protocols = { 'dns', 'resp', 'http' } } }`, *cacheMB), harness.Plain(), ownPacing())
	origins.Nginx.WriteFile("/large/bulk", strings.Repeat("x", httpSize))
	origins.Redis.CLI("setrange", "bulk", fmt.Sprint(respSize-1), "x")

	for range idleConnections / 2 {
		idle(t, ports.RESP, "GET key:1\r\n")
		idle(t, ports.HTTP, "GET /long/2 HTTP/1.1\r\nHost: site.test\r\n\r\n")
	}
	withConnections := measure(t, h, admin)

	client := site.NewClient(t, ports, harness.Patience)
	var flooding sync.WaitGroup
	flood := func(size int, ask func(n int) error) {
		var next atomic.Int64
		for range 8 {
			flooding.Go(func() {
				// Ten times the protocol's third of the cache.
				for n := int(next.Add(1)); n <= 10*(*cacheMB<<20)/3/size && !t.Failed(); n = int(next.Add(1)) {
					if err := ask(n); err != nil {
						t.Error(err)
					}
				}
			})
		}
	}
	flood(dnsSize, func(n int) error {
		_, err := client.Exchange("udp", fmt.Sprintf("n%d.bulk.test.", n), dns.TypeTXT)
		return err
	})
	flood(respSize, func(n int) error {
		return client.Redis.GetRange(context.Background(), "bulk", 0, int64(respSize+n)).Err()
	})
	flood(httpSize, func(n int) error {
		_, _, err := client.Fetch("GET", fmt.Sprint("/large/bulk?", n))
		return err
	})
	flooding.Wait()

	end, bound := measure(t, h, admin), *cacheMB*3/2+100
	t.Logf("cache.size %d MB, bound %d MB; peak %d MB; with idle connections, %v; after the flood, %v", *cacheMB, bound, end.peakMB, withConnections, end)
	if end.peakMB >= bound || withConnections.descriptors < idleConnections {
		t.Error("memory passed its bound, or the connections did not stay")
	}
	for _, protocol := range []string{"dns", "resp", "http"} {
		if h.Stat(protocol+".evictions.size") == 0 {
			t.Errorf("the %s cache never filled", protocol)
		}
	}
}

func TestRunningOutOfDescriptorsDegradesAndRecovers(t *testing.T) {
	const limit = 80
	origins, ports := site.Start(t), site.NewPorts(t)
	h := harness.Start(t, site.Config(ports, origins.Ports())+"cache.save_interval = 0.1")
	early := site.NewClient(t, ports, harness.Patience)
	early.Must(t, 4) // over UDP, and on an HTTP connection that stays open
	if err := unix.Prlimit(h.PID(), unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: limit, Max: limit}, nil); err != nil {
		t.Fatal(err)
	}
	var crowd []net.Conn
	for range limit {
		crowd = append(crowd, idle(t, ports.DNS, ""), idle(t, ports.RESP, ""), idle(t, ports.HTTP, ""))
	}
	h.WaitLog("too many open files")
	early.Must(t, 4)
	origins.ExpectFetches(t, 4, 1)
	if err := early.DNS(6); err != nil && !strings.Contains(err.Error(), "SERVFAIL") {
		t.Errorf("a miss got neither its answer nor SERVFAIL: %v", err)
	}

	for _, conn := range crowd {
		_ = conn.Close()
	}
	for protocol, ask := range site.NewClient(t, ports, harness.Patience).Protocols() {
		harness.Eventually(t, protocol+" recovers", func() bool { return ask(8) == nil })
	}
	h.Do("cache.save()")
}
