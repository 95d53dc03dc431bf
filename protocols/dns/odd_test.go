package dns

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/modules/servestale"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// rawRecord answers with one record of the type asked for, whose data is given in hex.
func rawRecord(data string) dnstest.Script {
	return func(q dnstest.Query) []*dns.Msg {
		reply := q.Reply(dns.RcodeSuccess)
		reply.Answer = []dns.RR{&dns.RFC3597{Hdr: dns.RR_Header{Name: q.Name(), Rrtype: q.Question[0].Qtype, Class: dns.ClassINET, Ttl: 60}, Rdata: data}}
		return []*dns.Msg{reply}
	}
}

// byName plays the script of the name asked for.
func byName(scripts map[string]dnstest.Script) dnstest.Script {
	return func(q dnstest.Query) []*dns.Msg { return scripts[q.Name()](q) }
}

func TestRecordDataPassesByteForByte(t *testing.T) {
	text := func(s string) string { return hex.EncodeToString([]byte(s)) }
	for name, c := range map[string]struct {
		rtype uint16
		data  string
	}{
		"HTTPS with a mapped hint": {dns.TypeHTTPS, "0001000006001000000000000000000000ffffc0000201"},
		"HTTPS out of order":       {dns.TypeHTTPS, "0001000003000201bb00010003026832"},
		"CAA with a backslash":     {dns.TypeCAA, "0005" + text(`issuea\b\065`)},
		"URI with a backslash":     {dns.TypeURI, "00010001" + text(`file://a\b`)},
		"empty APL":                {dns.TypeAPL, ""},
		"AMTRELAY with discovery":  {dns.TypeAMTRELAY, "0a81c0000201"},
		"TXT that runs over":       {dns.TypeTXT, "05" + text("abc")},
		"NSEC with a bad bitmap":   {dns.TypeNSEC, "01410000020000"},
		"MX in capitals":           {dns.TypeMX, "000a" + text("\x02MX\x07EXAMPLE\x00")},
		"unknown, like a pointer":  {65280, "c00c"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, rawRecord(c.data))
			r.prepend(r.suffix(policy.Answer([]wire.Record{{Type: dns.TypeCNAME, Data: []byte("\x01a\x07example\x00")}}, true), "alias"))
			for _, name := range []string{"a.example.", "a.example.", "alias."} { // a miss, a hit, and joined to a CNAME
				reply, err := packet.Unpack(r.send("127.0.0.1", pack(t, new(dns.Msg).SetQuestion(name, c.rtype))))
				if err != nil || len(reply.Answer) == 0 || hex.EncodeToString(reply.Answer[len(reply.Answer)-1].Data) != c.data {
					t.Fatalf("%s: got %+v, %v", name, reply, err)
				}
			}
			r.upstream.WantQueries(t, 1)
		})
	}
}

func TestTroubleWithOneNameSaysNothingOfTheUpstream(t *testing.T) {
	t.Parallel()
	for name, script := range map[string]dnstest.Script{"malformed": rawRecord("c00002"), "silence": dnstest.Silence} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, dnstest.Address("192.0.2.1", 60), servestale.Spec())
			r.want("a.example", "60 A 192.0.2.1")
			r.clock.Advance(time.Minute)
			r.upstream.Play(byName(map[string]dnstest.Script{"bad.example.": script, "a.example.": dnstest.Address("192.0.2.2", 60), ".": dnstest.Fixed(dns.RcodeRefused)}))
			r.change(func(c *Config) { c.Upstream.Timeout = 3 * time.Second })
			r.want("bad.example", "SERVFAIL")
			r.want("a.example", "60 A 192.0.2.2")
		})
	}
}

func TestChainThatStopsShortIsFollowed(t *testing.T) {
	alias := dnstest.Fixed(dns.RcodeSuccess, "a.example. 3600 CNAME b.cdn.")
	r := newRig(t, byName(map[string]dnstest.Script{"a.example.": alias, "b.cdn.": dnstest.Address("192.0.2.1", 60)}))
	for range 2 {
		r.want("a.example", "3600 CNAME b.cdn., 60 A 192.0.2.1")
	}
	r.upstream.WantQueries(t, 2)
	for rcode, summary := range map[int]string{dns.RcodeServerFailure: "SERVFAIL", dns.RcodeRefused: "5 CNAME b.cdn."} {
		r.clock.Advance(time.Minute)
		r.upstream.Play(byName(map[string]dnstest.Script{"a.example.": alias, "b.cdn.": dnstest.Fixed(rcode)}))
		r.want("a.example", summary)
	}
	r.upstream.Play(func(q dnstest.Query) []*dns.Msg { return dnstest.Fixed(0, q.Name()+" 9 CNAME x."+q.Name())(q) })
	r.want("endless.example", "SERVFAIL")
}

func TestRepliesAreTidied(t *testing.T) {
	const day = "example. 86400 SOA ns. h. 1 1 1 1 86400"
	long := strings.Repeat(strings.Repeat("x", 62)+".", 4)
	for name, c := range map[string]struct {
		script  dnstest.Script
		summary string
	}{
		"DNAME alone":          {dnstest.Fixed(0, "example. 30 DNAME new.", "www.new. 60 A 192.0.2.1"), "30 DNAME new., 30 CNAME www.new., 60 A 192.0.2.1"},
		"DNAME contradicted":   {dnstest.Fixed(0, "example. 30 DNAME new.", "www.example. 30 CNAME evil.", "evil. 60 A 192.0.2.66", "www.new. 60 A 192.0.2.1"), "30 DNAME new., 30 CNAME www.new., 60 A 192.0.2.1"},
		"DNAME too long":       {dnstest.Fixed(0, "example. 30 DNAME "+long), "YXDOMAIN, 30 DNAME " + long[:20]},
		"TTLs that differ":     {dnstest.Fixed(0, "www.example. 30 A 192.0.2.1", "www.example. 900 A 192.0.2.2"), "30 A 192.0.2.1, 30 A 192.0.2.2"},
		"a record twice":       {dnstest.Fixed(0, "www.example. 30 A 192.0.2.1", "www.example. 30 A 192.0.2.1"), "30 A 192.0.2.1"},
		"NXDOMAIN for a day":   {dnstest.Fixed(dns.RcodeNameError, day), "NXDOMAIN, 3600 SOA ns."},
		"no data for a day":    {dnstest.Fixed(0, day), "3600 SOA ns."},
		"denial after a CNAME": {dnstest.Fixed(0, "www.example. 7200 CNAME b.example.", day), "7200 CNAME b.example., 3600 SOA ns."},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.script)
			r.change(func(c *Config) { c.RotateAddresses = false })
			r.want("www.example", c.summary)
			r.upstream.WantQueries(t, 1)
		})
	}
}

func TestOddQueriesFollowTheRules(t *testing.T) {
	r := newRig(t, dnstest.Silence)
	r.prepend(r.suffix(policy.Deny(strings.Repeat("x", 255), 0), "ads"))
	r.view("10.9.0.0/16", policy.All(r.config.Policy.Canned.NoAnswer))
	r.want("a.example ANY", `3600 HINFO "RFC8482"`)
	r.want("a.example ANY +do", "NOTIMP, EDE21")
	r.want("a.example ANY from 203.0.113.1", "REFUSED")
	r.want("a.example AXFR from 203.0.113.1", "REFUSED")
	r.want("ads ANY", `NXDOMAIN, 10800 SOA ads., 10800 TXT "xxxxxxxxxxxxxxxxxxx`)
	r.want(strings.Repeat(strings.Repeat("x", 60)+".", 4)+"ads", "NXDOMAIN, 10800 SOA xxxxxxxxxxxxxxxxxxxx") // the explanation is not worth TCP
	snooping := query("a.example")
	if snooping.RecursionDesired = false; r.send("10.9.0.1", pack(t, snooping)) != nil {
		t.Error("a client that is ignored got a reply")
	}
	misnamed := query("a.example +edns")
	misnamed.Extra[0].Header().Name = "x."
	if reply := r.exchange("127.0.0.1", misnamed); reply.Rcode != dns.RcodeFormatError || reply.IsEdns0() == nil {
		t.Errorf("a bad OPT record gives %v", reply)
	}
	r.upstream.WantQueries(t, 0)
}

func TestSpecialNamesUnderARuleForAll(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 60))
	const forwarded = "60 A 192.0.2.1"
	r.want("x.localhost", "900 A 127.0.0.1")
	for _, name := range []string{"x.onion", "x.invalid", "2.0.0.127.in-addr.arpa"} {
		if reply := r.exchange("127.0.0.1", query(name)); reply.Rcode != dns.RcodeNameError {
			t.Errorf("%s gives %v", name, reply)
		}
	}
	r.upstream.WantQueries(t, 0)
	for _, name := range []string{"nas.home.arpa", "1.1.168.192.in-addr.arpa", "x.test", "x.local"} { // its address is private
		r.want(name, forwarded)
	}
	r.prepend(r.suffix(r.forward(r.upstream), "onion"))
	r.want("x.onion", forwarded)
}

func TestForwardingLoopPastTheCacheEnds(t *testing.T) {
	r := newRig(t, dnstest.Silence)
	self := upstream.NewGroup(upstream.Target{Address: r.listen("127.0.0.1")})
	r.change(func(c *Config) { c.Upstream.Timeout = 500 * time.Millisecond })
	r.prepend(policy.All(policy.Forward(self)))
	r.prepend(policy.All(policy.Flags(policy.NoCache, 0)))
	dnstest.Eventually(t, "the loop is logged", func() bool { // a loaded machine may time out before it has gone round
		before := r.stat("request.total")
		r.server.ForgetFailures()
		r.want("a.example", "SERVFAIL")
		r.awaitStat("dns.pending", 0)
		if rounds := r.stat("request.total") - before; rounds > 2*maxSameRelays {
			t.Fatalf("the query went round %d times", rounds)
		}
		return r.server.relays.warned.Load() != 0
	})
}

func TestBurstOfMissesWithOddRepliesAmongThem(t *testing.T) {
	onBothPaths(t, dnstest.Silence, func(t *testing.T, r *rig) {
		r.upstream.Play(func(q dnstest.Query) []*dns.Msg {
			var n int
			_, _ = fmt.Sscanf(q.Name(), "n%d.", &n)
			replies := dnstest.Address(fmt.Sprintf("10.0.%d.%d", n/256, n%256), 60)(q)
			switch {
			case n%100 == 1 && q.OverUDP():
				replies[0].Truncated, replies[0].Question = true, nil
			case n%100 == 2 && q.IsEdns0() != nil:
				replies = dnstest.Fixed(dns.RcodeNotImplemented)(q)
			case n%100 == 3:
				return slices.Concat(replies, replies)
			case n == 4:
				time.Sleep(400 * time.Millisecond) // longer than a reader waits
			}
			return replies
		})
		const count, window = 1000, 20
		conn := r.dial("udp", r.listen("127.0.0.1"))
		for i := range count + window {
			if i < count {
				r.must(conn.WriteMsg(query(fmt.Sprintf("n%d.example", i))))
			}
			if i >= window {
				reply, n := r.read(conn), 0
				_, _ = fmt.Sscanf(reply.Question[0].Name, "n%d.", &n)
				if got := dnstest.Summary(reply); got != fmt.Sprintf("60 A 10.0.%d.%d", n/256, n%256) {
					t.Fatalf("name %d gives %s", n, got)
				}
			}
		}
		r.upstream.WantQueries(t, count+2*count/100)
		r.awaitStat("dns.pending", 0)
		if stored, fetches := r.stat("dns.stores"), r.server.fetches.used.Load(); stored != count || fetches != 0 {
			t.Errorf("%d stored, and %d fetches under way", stored, fetches)
		}
	})
}
