package resp_test

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// BenchmarkFreshness times from sending a write straight to Redis until a read
// through the proxy, where the old value was cached, has returned the new one.
func BenchmarkFreshness(b *testing.B) {
	p := start(b, withTracking)
	direct, reader := dial(b, p.redis.Addr), p.connect()
	reader.want("GET k", null)
	var delays []time.Duration
	stale := 0
	for b.Loop() {
		value, began := strconv.Itoa(len(delays)), time.Now()
		direct.want("SET k "+value, ok)
		for reader.do("GET k") != bulk(value) {
			if stale++; time.Since(began) > harness.Patience {
				b.Fatal("the write was never seen")
			}
		}
		delays = append(delays, time.Since(began))
		reader.want("GET k", bulk(value))
	}
	if hits := p.Stat("resp.requests.hit"); hits < len(delays) {
		b.Fatalf("only %d of %d values were cached", hits, len(delays))
	}
	slices.Sort(delays)
	for name, share := range map[string]float64{"p50-ms": 0.5, "p99-ms": 0.99, "max-ms": 1} {
		b.ReportMetric(delays[int(share*float64(len(delays)-1))].Seconds()*1000, name)
	}
	b.ReportMetric(float64(stale)/float64(len(delays)), "stale-reads/write")
}

// BenchmarkHotKeyLoad reads one key under the default settings, and reports how
// many reads reach Redis as it turns hot, and what share does after that.
func BenchmarkHotKeyLoad(b *testing.B) {
	const round = 100_000
	p := start(b, "enabled = 1")
	p.redis.CLI("set", "key:__rand_int__", "value")
	read := func() {
		if out := harness.Tool(b, "redis-benchmark", "-p", strconv.Itoa(p.port), "-t", "get", "-c", "50", "-n", strconv.Itoa(round), "-q"); out.Code != 0 {
			b.Fatal(out.Output())
		}
	}
	read()
	warmUp := p.redis.Calls("get")
	for b.Loop() {
		read()
	}
	reads := float64(b.N * round)
	b.ReportMetric(float64(warmUp), "reads-until-hot")
	b.ReportMetric(reads/b.Elapsed().Seconds(), "reads/s")
	b.ReportMetric(100*float64(p.redis.Calls("get")-warmUp)/reads, "%-to-redis")
}
