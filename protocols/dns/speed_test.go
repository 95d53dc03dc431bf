package dns

import (
	"bufio"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/hints"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func (r *rig) reader() *exchange {
	x := r.server.newExchange(policy.UDP)
	x.query.Client = netip.MustParseAddrPort("127.0.0.1:1")
	return x
}

func TestHitsAndLocalAnswersAllocateNothing(t *testing.T) {
	r := newRig(t, dnstest.Fixed(dns.RcodeSuccess, "a.example. 9 CNAME b.example.", "b.example. 9 A 192.0.2.1", "b.example. 9 A 192.0.2.2"))
	r.prepend(r.suffix(r.config.Policy.Canned.Deny, "ads.example"))
	r.view("127.0.0.0/8", policy.All(r.config.Policy.Canned.Pass))
	table := hints.NewTable()
	r.must(table.Add(wire.Name("\x03nas\x00"), netip.MustParseAddr("10.0.0.1")))
	r.change(func(c *Config) { c.Policy.Hints = table })
	x, buffer := r.reader(), make([]byte, replyRoom)
	for _, text := range []string{"b.example", "A.example +do", "x.ads.example +edns", "nas"} {
		message := pack(t, query(text))
		r.send("127.0.0.1", message)
		if allocations := testing.AllocsPerRun(100, func() {
			if reply, _ := x.begin(message, buffer); reply == nil {
				t.Fatal("no reply")
			}
		}); allocations != 0 {
			t.Errorf("%s: %v allocations", text, allocations)
		}
	}
}

func FuzzQuery(f *testing.F) {
	for _, text := range []string{"a.example", "A.example TXT +do", "localhost AAAA +edns", "."} {
		f.Add(pack(f, query(text)))
	}
	r := newRig(f, dnstest.Silence)
	r.prepend(policy.All(policy.Deny("no", wire.Extended(1))))
	f.Fuzz(func(t *testing.T, message []byte) {
		packed := r.send("127.0.0.1", message)
		if packed == nil {
			return
		}
		var reply dns.Msg
		if err := reply.Unpack(packed); err != nil || string(packed[:2]) != string(message[:2]) || !reply.Response || len(packed) > 1232 {
			t.Errorf("the reply is %x: %v", packed, err)
		}
	})
}

// FuzzUpstreamReply checks that whatever is kept of a reply can be served.
func FuzzUpstreamReply(f *testing.F) {
	q := dnstest.Query{Msg: query("a.example +do")}
	f.Add(pack(f, q.Reply(dns.RcodeNameError, "a.example. 9 CNAME b.example.", "a.example. 9 RRSIG CNAME"+signature, soa)))
	f.Add(pack(f, q.Reply(dns.RcodeSuccess, "example. 9 DNAME x.", "a.example. 9 CNAME a.x.", "a.x. 9 A 10.0.0.1", "a.x. 9 A 10.0.0.2")))
	var client wire.Query
	client.Parse(pack(f, q.Msg))
	config := DefaultConfig()
	f.Fuzz(func(t *testing.T, message []byte) {
		var reply dns.Msg
		if reply.Unpack(message) != nil {
			return
		}
		draft, err := makeDraft(wire.Question{Name: client.Name(), Type: client.Type, Class: client.Class, DO: true}, &reply, &config)
		if err != nil {
			return
		}
		served, valid := client.Reply(nil, draft.Value, 1)
		served.Rotate(1)
		if err := reply.Unpack(served); !valid || err != nil {
			t.Errorf("kept %x: %v", draft.Value, err)
		}
	})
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
		r.server.pending.leave()
	}
	return queries
}

func heapSize() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// writeBlocklist has names of the same depths as the queries, which is the worst case.
func writeBlocklist(b *testing.B) string {
	path := filepath.Join(b.TempDir(), "block.rpz")
	file, err := os.Create(path)
	if err != nil {
		b.Fatal(err)
	}
	defer file.Close()
	w := bufio.NewWriter(file)
	defer w.Flush()
	for i := range 1_000_000 {
		fmt.Fprintf(w, "%s.advertiser-%d.example CNAME .\n", []string{"*", "pixel"}[i%2], i)
	}
	return path
}

func BenchmarkLoadMillionNames(b *testing.B) {
	path, canned := writeBlocklist(b), policy.NewCanned()
	before := heapSize()
	var rule *policy.RPZ
	b.ReportAllocs()
	for b.Loop() {
		var err error
		if rule, _, err = policy.LoadRPZ(path, canned.Deny, canned); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric((heapSize()-before)/(1<<20), "MB-kept")
	runtime.KeepAlive(rule)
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
	for _, name := range []string{"plain", "blocklist"} {
		r := newRig(b, dnstest.Silence)
		queries := r.fillCache(10_000)
		if name == "blocklist" {
			rule, _, err := policy.LoadRPZ(writeBlocklist(b), r.config.Policy.Canned.Deny, r.config.Policy.Canned)
			r.must(err)
			r.prepend(rule)
		}
		x, buffer, address := r.reader(), make([]byte, replyRoom), r.listen("127.0.0.1")
		b.Run(name+"/memory", func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				x.begin(queries[i%len(queries)], buffer)
			}
		})
		b.Run(name+"/socket", func(b *testing.B) {
			const window = 32
			conn := r.dial("udp", address).Conn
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
