package dns_test

import (
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func TestAnswersAndDenialsAreCached(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, forwardAll(origin))
	for _, transport := range []string{"+notcp", "+tcp", "+notcp"} {
		if got := harness.Kdig(t, h.port, "+short", transport, "www.example.com"); got != "192.0.2.1" {
			t.Errorf("kdig %s prints %q", transport, got)
		}
		h.want("missing.example.com "+transport, "NXDOMAIN")
		if soa := h.want("other.example.com AAAA "+transport, "NOERROR").Ns[0]; soa.Header().Ttl > 60 {
			t.Errorf("the denial outlives the SOA's minimum: %s", soa)
		}
	}
	harness.Eventually(t, "the TTL counts down", func() bool { return h.ask("www.example.com").Answer[0].Header().Ttl < 300 })
	for _, name := range []string{"www", "missing", "other"} {
		wantCount(t, origin, name+".example.com", 1)
	}
	stats := h.Stats()
	for name, wanted := range map[string]float64{
		"request.tcp": 3, "answer.nxdomain": 3, "answer.nodata": 3, "dns.origin_fetches": 3, "answer.cached": stats["answer.total"] - 3,
	} {
		if stats[name] != wanted {
			t.Errorf("%s is %v, want %v", name, stats[name], wanted)
		}
	}
}

func TestConcurrentMissesShareOneFetch(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "net.dns_timeout = 60 * sec"+forwardAll(origin))
	origin.Hold()
	var clients sync.WaitGroup
	for i := range 100 {
		clients.Go(func() { h.want("www.example.com "+[]string{"+tcp", ""}[i%2], "192.0.2.1") })
	}
	h.WaitStat("dns.pending", 100)
	origin.Release()
	clients.Wait()
	if fetches, shared := h.Stat("dns.origin_fetches"), h.Stat("dns.collapsed"); fetches != 1 || shared != 99 {
		t.Errorf("%d fetches and %d who shared one, want 1 and 99", fetches, shared)
	}
	// A slow machine may hold the query long enough for it to be sent again.
	if asked := origin.Count("www.example.com"); asked > 3 {
		t.Errorf("the origin was asked %d times", asked)
	}
}

func TestDeadUpstreamGivesServfailAndRecovers(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "net.dns_timeout = 200"+forwardAll(origin))
	origin.Hold()
	h.want("www.example.com +edns", "SERVFAIL EDE22")
	h.WaitLog("is down")
	origin.Stop()
	h.want("other.example.com +edns", "SERVFAIL EDE22")
	origin.Start()
	h.await("www.example.com", "192.0.2.1")
	h.WaitLog("replies again")
}

func TestPortInUseIsNamed(t *testing.T) {
	t.Parallel()
	port, dir := harness.Port(t), harness.TempDir(t)
	taken, err := net.ListenPacket("udp", harness.Addr(port))
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	harness.WriteFiles(t, dir, map[string]string{"c.lua": listenOn(port) + "policy.add(policy.all(policy.DENY))"})
	result := harness.Run(t, "-n", "-c", dir+"/c.lua", dir+"/run")
	if result.Code != 1 || !strings.Contains(result.Stderr, harness.Addr(port)) || !strings.Contains(result.Stderr, "in use") {
		t.Errorf("exit code %d: %s", result.Code, result.Stderr)
	}
}

func TestSIGTERMAnswersWhatIsUnderWay(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "net.dns_timeout = 60 * sec"+forwardAll(origin))
	origin.Hold()
	var clients sync.WaitGroup
	clients.Go(func() { h.want("www.example.com", "192.0.2.1") })
	clients.Go(func() { h.want("other.example.com +tcp", "192.0.2.2") })
	h.WaitStat("dns.pending", 2)
	h.Signal(syscall.SIGTERM)
	harness.Eventually(t, "the port closes", func() bool {
		conn, err := net.Dial("tcp", harness.Addr(h.port))
		return err != nil || conn.Close() != nil
	})
	origin.Release()
	clients.Wait()
	if code := h.Wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
}

func TestReloadAndRestartKeepEntriesOfTheSameUpstream(t *testing.T) {
	t.Parallel()
	origin, moved := startExample(t), harness.StartNSD(t, map[string]string{"example.com": "www A 192.0.2.99"})
	h := start(t, "policy.add(function(req, qry) return nil end)"+forwardAll(origin))
	h.want("www.example.com", "192.0.2.1")
	var clients sync.WaitGroup
	var done atomic.Bool
	for _, transport := range []string{"", "+tcp"} {
		clients.Go(func() {
			for i := 0; !done.Load() && i < 2000; i++ {
				h.want("www.example.com "+transport, "192.0.2.1")
				h.want(fmt.Sprintf("n%d.example.com %s", i, transport), "NXDOMAIN")
			}
		})
	}
	for range 5 {
		h.Do("reload()")
	}
	done.Store(true)
	clients.Wait()
	h.Restart()
	h.want("www.example.com", "192.0.2.1")
	wantCount(t, origin, "www.example.com", 1)

	h.WriteConfig(listenOn(h.port) + forwardAll(moved))
	h.Restart()
	h.want("www.example.com", "192.0.2.99")
}

func TestTTLLimitsHoldForEveryAnswer(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, "cache.min_ttl(100) cache.max_ttl(200) cache.open(10 * MB)"+forwardAll(origin))
	for range 2 {
		for name, most := range map[string]uint32{"brief.example.com": 100, "www.example.com": 200} {
			if ttl := h.ask(name).Answer[0].Header().Ttl; ttl > most || ttl < most-45 {
				t.Errorf("%s has TTL %d, want about %d", name, ttl, most)
			}
		}
	}
	if reply := h.Eval("cache.min_ttl(201)"); !strings.Contains(reply, "cannot be more than cache.max_ttl (200)") {
		t.Error(reply)
	}
	h.wantEval("cache.min_ttl()", "100")
}

func TestClearAndPrefetchByName(t *testing.T) {
	t.Parallel()
	origin := startExample(t)
	h := start(t, forwardAll(origin))
	for _, text := range []string{"www.example.com", "www.example.com +do", "www.example.com AAAA", "a.b.example.com", "b.example.com", "ab.example.com"} {
		h.ask(text)
	}
	h.wantEval("cache.count()", "6")
	h.wantEval("cache.clear('WWW.example.com.', true, kres.type.A).count", "2")
	h.wantEval("cache.clear('example.com', true).count", "0")
	h.wantEval("cache.clear('b.example.com').count", "2")
	h.ask("alias.example.com")
	h.wantEval("cache.clear('www.example.com').count", "2")
	h.wantEval("cache.clear('.').count", "1")

	h.Do("cache.prefetch('other.example.com', 'A')")
	h.WaitStat("dns.prefetches", 1)
	h.want("other.example.com", "192.0.2.2")
	wantCount(t, origin, "other.example.com", 1)
}
