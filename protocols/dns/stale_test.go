package dns

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/modules/servestale"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
)

const staleAnswer = "30 A 192.0.2.1, EDE3"

func newStaleRig(t *testing.T, names ...string) *rig {
	r := newRig(t, dnstest.Address("192.0.2.1", 60), servestale.Spec())
	for _, name := range names {
		r.want(name, "60 A 192.0.2.1")
	}
	r.clock.Advance(time.Minute)
	return r
}

func TestHealthyUpstreamGivesTheNewRecord(t *testing.T) {
	r := newStaleRig(t, "a.example")
	r.upstream.Play(dnstest.Address("192.0.2.2", 60))
	r.want("a.example +edns", "60 A 192.0.2.2")
	r.clock.Advance(time.Minute)
	r.upstream.Play(dnstest.Fixed(dns.RcodeNameError, soa))
	r.want("a.example +edns", "NXDOMAIN, 60 SOA ns.example.")
	r.clock.Advance(time.Minute)
	r.upstream.Play(dnstest.Fixed(dns.RcodeRefused))
	r.want("a.example +edns", "NXDOMAIN, 30 SOA ns.example., EDE19")
}

func TestSlowUpstreamIsWaitedForOnce(t *testing.T) {
	r := newStaleRig(t, "a.example")
	script, release := held(t, dnstest.Address("192.0.2.2", 600))
	r.upstream.Play(script)
	var clients sync.WaitGroup
	var answered atomic.Int32
	for range 50 {
		clients.Go(func() {
			r.want("a.example +edns", staleAnswer)
			answered.Add(1)
		})
	}
	r.awaitStat("dns.pending", 50)
	r.clock.Advance(1799 * time.Millisecond)
	if answered.Load() != 0 {
		t.Error("a client did not wait for the timeout")
	}
	dnstest.Eventually(t, "all are answered", func() bool {
		r.clock.Advance(100 * time.Millisecond)
		return answered.Load() == 50
	})
	clients.Wait()
	r.want("a.example +edns", staleAnswer) // the clock stands still, so this cannot have waited

	release()
	r.awaitStat("dns.stores", 2)
	r.want("a.example +edns", "600 A 192.0.2.2")
	r.upstream.WantQueries(t, 2)
}

func TestSilentUpstreamIsRetriedWithBackOffAndNobodyWaitsAgain(t *testing.T) {
	r := newStaleRig(t, "a.example", "b.example")
	r.change(func(c *Config) { c.Upstream.Timeout = 20 * time.Millisecond })
	r.upstream.Play(dnstest.Silence)
	r.want("a.example +edns", staleAnswer)
	var retries []int
	for second, fetches := 1, r.stat("dns.origin_fetches"); second <= 70; second++ {
		r.clock.Advance(time.Second)
		for range 5 {
			r.want("a.example +edns", staleAnswer)
			r.clock.Advance(0)
		}
		for ; fetches < r.stat("dns.origin_fetches"); fetches++ {
			retries = append(retries, second)
		}
	}
	if got := fmt.Sprint(retries); got != "[1 3 7 15 31 61]" {
		t.Errorf("retried after %s seconds", got)
	}

	// Waiting for this upstream would now take longer than the test may.
	r.change(func(c *Config) { c.Upstream.Timeout = time.Hour })
	r.want("b.example +edns", staleAnswer)
	r.upstream.Play(dnstest.Address("192.0.2.2", 60))
	r.clock.Advance(0)
	r.want("b.example +edns", "60 A 192.0.2.2")
	r.clock.Advance(30 * time.Second)
	r.want("a.example +edns", staleAnswer)
	r.clock.Advance(0)
	r.want("a.example +edns", "60 A 192.0.2.2")
}

func TestStaleAnswersEnd(t *testing.T) {
	r := newStaleRig(t, "a.example")
	r.upstream.Play(dnstest.Address("192.0.2.1", 0))
	r.want("zero.example", "0 A 192.0.2.1")
	r.upstream.Play(dnstest.Fixed(dns.RcodeServerFailure))
	r.want("zero.example", "SERVFAIL")
	r.clock.Suspend(24*time.Hour - time.Second)
	r.want("a.example +edns", staleAnswer)
	r.clock.Advance(time.Second)
	r.want("a.example", "SERVFAIL")
}
