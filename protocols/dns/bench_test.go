//go:build unix

package dns

import (
	"bufio"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// timeCPU measures the process's own time, which a busy machine distorts less than the clock's.
func timeCPU(b *testing.B) (report func()) {
	used := func() int64 {
		var usage syscall.Rusage
		_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // cannot fail
		return usage.Utime.Nano() + usage.Stime.Nano()
	}
	before := used()
	return func() { b.ReportMetric(float64(used()-before)/float64(b.N), "cpu-ns/op") }
}

// fillCache stores an answer for each of so many names, and returns their queries.
func (r *rig) fillCache(count int) (queries [][]byte) {
	r.engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: 1 << 30}})
	x := r.reader()
	answer := wire.Empty(0, 0, 0).With(wire.AnswerSection, wire.Record{Type: dns.TypeA, Data: []byte{192, 0, 2, 1}})
	for i := range count {
		queries = append(queries, pack(r.t, query(fmt.Sprintf("www.site%d.example +edns", i))))
		_, waiting := x.begin(queries[i], nil)
		waiting.result.Fill.Complete(&waiting.req, &engine.Draft{Value: answer, Lifetime: time.Hour})
		r.server.pending.release()
	}
	return queries
}

func heapSize() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

const rpzLine = "%s.advertiser-%d.example CNAME .\n"

// writeBlocklist has names of the same depths as the queries, which is the worst case.
func writeBlocklist(b *testing.B, line string) string {
	path := filepath.Join(b.TempDir(), "block.rpz")
	file, err := os.Create(path)
	if err != nil {
		b.Fatal(err)
	}
	defer file.Close()
	w := bufio.NewWriter(file)
	defer w.Flush()
	for i := range 1_000_000 {
		fmt.Fprintf(w, line, []string{"*", "pixel"}[i%2], i)
	}
	return path
}

func BenchmarkLoadMillionNames(b *testing.B) {
	canned := policy.NewCanned()
	for form, line := range map[string]string{
		"rpz": rpzLine, "hosts": "0.0.0.0 %s.advertiser-%d.example\n", "domains": "%s.advertiser-%d.example\n", "adblock": "||%s.advertiser-%d.example^\n",
		"dnsmasq": "address=/%s.advertiser-%d.example/#\n", "unbound": "local-zone: \"%.0sadvertiser-%d.example\" always_nxdomain\n",
	} {
		b.Run(form, func(b *testing.B) {
			path, before := writeBlocklist(b, line), heapSize()
			var rule policy.Rule
			b.ReportAllocs()
			report := timeCPU(b)
			for b.Loop() {
				var err error
				if rule, _, err = policy.LoadBlocklist(path, canned.Deny, policy.BlocklistOptions{}); err != nil {
					b.Fatal(err)
				}
			}
			report()
			b.ReportMetric((heapSize()-before)/(1<<20), "MB-kept")
			runtime.KeepAlive(rule)
		})
	}
}

// BenchmarkRules times a hit behind a rule or a view for each of many domains or subnets.
func BenchmarkRules(b *testing.B) {
	r := newRig(b, dnstest.Silence)
	queries, plain := r.fillCache(10_000), r.config
	byName, bySubnet := plain, plain
	byName.Policy.Rules = nil
	for i := range 20_000 {
		byName.Policy.Rules = append(byName.Policy.Rules, policy.NewEntry(r.suffix(plain.Policy.Canned.Deny, fmt.Sprintf("%sads%d.example", []string{"", "x."}[i%2], i))))
		subnet := netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i)}), 24+i%3*4)
		bySubnet.Policy.Views = append(bySubnet.Policy.Views, policy.NewView(subnet, false, policy.All(plain.Policy.Canned.Refuse)))
	}
	byName.Policy.Rules = append(byName.Policy.Rules, plain.Policy.Rules...)
	x, buffer := r.reader(), make([]byte, replyRoom)
	for name, config := range map[string]Config{"none": plain, "20000 rules": byName, "20000 views": bySubnet} {
		r.server.Configure(config)
		b.Run(name, func(b *testing.B) {
			defer timeCPU(b)()
			for i := 0; b.Loop(); i++ {
				x.begin(queries[i%len(queries)], buffer)
			}
		})
	}
}

func BenchmarkMillionEntries(b *testing.B) {
	for b.Loop() {
		r := newRig(b, dnstest.Silence)
		before, payload := heapSize(), 0
		count := len(r.fillCache(1_000_000))
		for entry := range r.server.cache.Entries() {
			payload += len(entry.Key()) + len(entry.Value())
		}
		b.ReportMetric((heapSize()-before-float64(payload))/float64(count), "B-overhead/entry")
		b.ReportMetric(float64(payload)/float64(count), "B-payload/entry")
	}
}

// BenchmarkHit times hits among 10,000 names, in memory and through a socket 32 at a time.
func BenchmarkHit(b *testing.B) {
	const rounds = 5 // the two take turns, so that both see the same machine
	r := newRig(b, dnstest.Silence)
	queries, configs := r.fillCache(10_000), []Config{r.config}
	rule, _, err := policy.LoadRPZ(writeBlocklist(b, rpzLine), r.config.Policy.Canned.Deny, r.config.Policy.Canned)
	r.must(err)
	r.prepend(rule)
	configs = append(configs, r.config)
	x, buffer, address := r.reader(), make([]byte, replyRoom), r.listen("127.0.0.1")
	for turn := range 2 * rounds {
		name := []string{"plain", "blocklist"}[turn%2]
		r.server.Configure(configs[turn%2])
		b.Run(name+"/memory", func(b *testing.B) {
			defer timeCPU(b)()
			for i := 0; b.Loop(); i++ {
				x.begin(queries[i%len(queries)], buffer)
			}
		})
		b.Run(name+"/socket", func(b *testing.B) {
			const window = 32
			conn := r.dial("udp", address).Conn
			defer timeCPU(b)()
			for i := 0; b.Loop(); i++ {
				_, err := conn.Write(queries[i%len(queries)])
				if err == nil && i >= window {
					_, err = conn.Read(buffer)
				}
				if err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

// BenchmarkMiss times new names through sockets, 100 at a time, client and upstream included.
func BenchmarkMiss(b *testing.B) {
	const window = 100
	origin, stream := dnstest.Bind(b)
	defer origin.Close()
	defer stream.Close()
	go func() {
		var q wire.Query
		socket, in, out := origin.(*net.UDPConn), make([]byte, replyRoom), make([]byte, replyRoom)
		answer := wire.Empty(0, 0, 0).With(wire.AnswerSection, wire.Record{Type: dns.TypeA, TTL: 300, Data: []byte{192, 0, 2, 1}})
		for {
			n, client, err := socket.ReadFromUDPAddrPort(in)
			if err != nil {
				return
			}
			q.Parse(in[:n])
			reply, _ := q.Reply(out, answer, 0)
			_, _ = socket.WriteToUDPAddrPort(q.Seal(reply, &wire.Envelope{Limit: replyRoom, UDPSize: replyRoom}), client)
		}
	}()
	r := newRig(b, dnstest.Silence)
	r.prepend(policy.All(r.forward(&dnstest.Resolver{Address: addressOf(stream.Addr())})))
	conn, buffer, message := r.dial("udp", r.listen("127.0.0.1")).Conn, make([]byte, replyRoom), pack(b, query("000000000.example"))
	b.ReportAllocs()
	defer timeCPU(b)()
	for i := 0; b.Loop(); i++ {
		strconv.AppendInt(message[:wire.HeaderSize+1], int64(1e8+i), 10)
		_, err := conn.Write(message)
		if err == nil && i >= window {
			_, err = conn.Read(buffer)
		}
		if err != nil {
			b.Fatal(err)
		}
	}
}
