package dns

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	dnstap "github.com/dnstap/golang-dnstap"
	"github.com/miekg/dns"
	"google.golang.org/protobuf/proto"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// burst says what became of so many queries: Answered, Truncated or dropped.
func (r *rig) burst(client string, count int, q *dns.Msg) (results string) {
	for range count {
		var reply dns.Msg
		switch packed := r.send(client, pack(r.t, q)); {
		case reply.Unpack(packed) != nil:
			results += "-"
		case reply.Truncated && len(reply.Answer) == 0:
			results += "T"
		default:
			results += "A"
		}
	}
	return results
}

func TestRateLimitTruncatesBeforeItDrops(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 60))
	r.change(func(c *Config) {
		c.RateLimit.PerSecond, c.RateLimit.Exempt = 4, []netip.Prefix{netip.MustParsePrefix("10.9.0.0/16")}
	})
	q := query("a.example")
	for _, step := range []struct{ client, wanted string }{
		{"10.0.0.1", "AAA"}, {"10.0.0.2", "ATTTT--"}, {"10.0.1.1", "AAAAT"}, {"10.9.0.1", "AAAAAAAAAA"},
		{"fd00::1", "AAAAT"}, {"fd00:0:0:ff::1", "TTT-"}, {"203.0.113.1", "AAAATTTT-"}, // refusals count too
	} {
		if got := r.burst(step.client, len(step.wanted), q); got != step.wanted {
			t.Errorf("%s: got %s, want %s", step.client, got, step.wanted)
		}
	}
	r.clock.Advance(time.Second / 2)
	if got := r.burst("10.0.0.1", 5, q); got != "AATT-" {
		t.Errorf("half a second later: %s", got)
	}
	if truncated, dropped := r.stat("dns.rate_truncated"), r.stat("dns.rate_dropped"); truncated != 15 || dropped != 5 {
		t.Errorf("%d truncated and %d dropped", truncated, dropped)
	}
	conn := r.dial("tcp", r.listen("127.0.0.1"))
	for range 10 {
		r.wantOn(conn, "a.example", "60 A 192.0.2.1")
	}
}

func withCookie(cookie string) *dns.Msg {
	q := query("a.example +edns")
	q.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: cookie}}
	return q
}

func TestCookieProvesAnAddressForAnHour(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 86400))
	r.change(func(c *Config) { c.Cookies = true })
	const ours = "0102030405060708"
	issued := r.exchange("10.0.0.1", withCookie(ours)).IsEdns0().Option[0].(*dns.EDNS0_COOKIE).Cookie
	if len(issued) != 48 || !strings.HasPrefix(issued, ours) {
		t.Fatalf("the cookie is %s", issued)
	}
	if reply := r.exchange("10.0.0.1", withCookie("0102")); reply.Rcode != dns.RcodeFormatError {
		t.Errorf("a short cookie gives %v", reply)
	}
	var reply dns.Msg
	bare := withCookie(ours)
	if bare.Question = nil; reply.Unpack(r.send("10.0.0.1", pack(t, bare))) != nil || reply.Rcode != dns.RcodeSuccess || len(reply.IsEdns0().Option) != 1 {
		t.Errorf("asking only for a cookie gives %v", &reply)
	}
	r.change(func(c *Config) { c.RateLimit.PerSecond = 1 })
	for _, step := range []struct {
		client, cookie, wanted string
		later                  time.Duration
	}{
		{"10.0.0.1", ours, "AT-", 0}, {"10.0.0.1", issued, "AAAA", 0}, {"10.0.0.2", issued, "--", 0},
		{"10.0.0.1", issued, "AAA", time.Hour}, {"10.0.0.1", issued, "AT-", time.Second},
	} {
		r.clock.Advance(step.later)
		if got := r.burst(step.client, len(step.wanted), withCookie(step.cookie)); got != step.wanted {
			t.Errorf("%+v: got %s", step, got)
		}
	}
}

func TestQueryLog(t *testing.T) {
	r, path := newRig(t, dnstest.Address("192.0.2.1", 60)), filepath.Join(t.TempDir(), "queries.log")
	r.prepend(r.suffix(r.config.Policy.Canned.Deny, "ads"))
	r.config.Policy.Rules[0].Label = "rule \"1\"\n"
	r.change(func(c *Config) { c.QueryLog.Path = path })
	for _, text := range []string{"A.example", "a.example", `x\"\010\.y.ads MX`} {
		r.send("10.0.0.1", pack(t, query(text)))
	}
	var lines []string
	dnstest.Eventually(t, "all is written", func() bool {
		text, _ := os.ReadFile(path)
		lines = strings.Fields(strings.ReplaceAll(string(text), " ", "_"))
		return len(lines) == 3
	})
	const start = `{"time":"2027-01-15T08:00:00.000000Z","client":"10.0.0.1","transport":"udp",`
	for i, wanted := range []string{
		`"name":"a.example.","type":"A","rcode":"NOERROR","outcome":"miss","ttl":60,"bytes":43,"ms":0}`,
		`"name":"a.example.","type":"A","rcode":"NOERROR","outcome":"hit","ttl":60,"bytes":43,"ms":0}`,
		`"name":"x\\034\\010\\046y.ads.","type":"MX","rcode":"NXDOMAIN","outcome":"denied","ttl":10800,"bytes":77,"ms":0,"rule":"rule_\u00221\u0022\u000a"}`,
	} {
		if lines[i] != start+wanted || !json.Valid([]byte(lines[i])) {
			t.Errorf("got %s", lines[i])
		}
	}
}

func TestDnstapReachesACollectorThatStartsLate(t *testing.T) {
	dir, err := os.MkdirTemp("", "tap") //nolint:usetesting // a socket's path must be short
	r, path := newRig(t, dnstest.Address("192.0.2.1", 60)), filepath.Join(dir, "s")
	r.must(err)
	defer os.RemoveAll(dir)
	r.change(func(c *Config) { c.Dnstap = Dnstap{Socket: path, Identity: "node", Queries: true, Responses: true} })
	r.want("a.example", "60 A 192.0.2.1")
	r.awaitStat("dns.dnstap_dropped", 2)

	listener, err := net.Listen("unix", path)
	r.must(err)
	defer listener.Close()
	frames := make(chan []byte, 1<<16)
	go func() {
		if conn, err := listener.Accept(); err == nil {
			defer conn.Close()
			if input, err := dnstap.NewFrameStreamInput(conn, true); err == nil {
				input.ReadInto(frames)
			}
		}
	}()
	q := query("a.example")
	dnstest.Eventually(t, "the collector is reached", func() bool {
		r.exchange("fd00::1", q)
		return len(frames) >= 3
	})
	seen := map[string]bool{}
	for range 3 {
		var tap dnstap.Dnstap
		r.must(proto.Unmarshal(<-frames, &tap))
		m := tap.GetMessage()
		seen[fmt.Sprint(string(tap.Identity), " ", m.GetType(), m.GetSocketFamily(), m.GetSocketProtocol(), net.IP(m.QueryAddress), m.GetQueryPort(),
			m.GetQueryTimeSec(), " "+hex.EncodeToString(m.QueryMessage)+" ", len(m.ResponseMessage))] = true
	}
	const from = "INET6 UDP fd00::1 1 1800000000 "
	if !seen["node CLIENT_QUERY "+from+hex.EncodeToString(pack(t, q))+" 0"] || !seen["node CLIENT_RESPONSE "+from+" 43"] {
		t.Errorf("got %v", seen)
	}
}

func TestListBlocksTheTargetsOfCNAMEs(t *testing.T) {
	r := newRig(t, func(q dnstest.Query) []*dns.Msg {
		target := strings.SplitN(q.Name(), ".", 2)[0] + ".tracker."
		return dnstest.Fixed(0, q.Name()+" 300 CNAME "+target, target+" 300 A 192.0.2.66")(q)
	})
	const served = "300 CNAME x.tracker., 300 A 192.0.2.66"
	r.want("x.shop", served) // what is already cached is blocked too
	path, canned := filepath.Join(t.TempDir(), "z.rpz"), r.config.Policy.Canned
	r.must(os.WriteFile(path, []byte("*.tracker CNAME .\nok.tracker CNAME rpz-passthru.\nx.trusted CNAME rpz-passthru.\nlocal.tracker 9 A 192.0.2.9\n"), 0o600))
	zone, _, err := policy.LoadRPZ(path, canned.Deny, canned)
	r.must(err)
	r.prepend(zone)
	r.config.Policy.Rules[0].Label = "zone"
	r.prepend(r.suffix(canned.Pass, "early.tracker"))
	for range 2 {
		r.want("x.shop +edns", "NXDOMAIN, 300 CNAME x.tracker., 10800 SOA x.tracker., EDE15")
		r.want("local.shop", "300 CNAME local.tracker., 9 A 192.0.2.9")
		r.want("ok.shop", "300 CNAME ok.tracker., 300 A 192.0.2.66")
		r.want("early.shop", "300 CNAME early.tracker., 300 A 192.0.2.66")
		r.want("x.trusted", served)
	}
	r.upstream.WantQueries(t, 5)
	if ruling, ruled, _ := r.server.Explain("x.shop", "", netip.Addr{}); !ruled || ruling != (Ruling{"x.shop.", "A", "zone", true, "x.tracker."}) {
		t.Errorf("the explanation is %+v", ruling)
	}
	r.view("10.0.0.0/8", policy.All(canned.Refuse))
	r.want("x.shop from 10.0.0.1", "REFUSED") // which is about the client
	r.want("x.shop", "NXDOMAIN, 300 CNAME x.tracker., 10800 SOA x.tracker.")
	if most := (origin{r.server}).BlockedNames(1); r.stat("dns.blocked") != 5 || len(most) != 1 || most[0].Get("name").Text()+most[0].Get("rule").Text() != "x.shop.zone" {
		t.Errorf("%d are counted as blocked, most of all %v", r.stat("dns.blocked"), most)
	}
	r.config.Policy.Rules[1].Suspended.Store(true)
	r.want("x.shop", served)
}

// newCloakedRig has an upstream that leads every name to x.tracker, and returns a zone with the given lines.
func newCloakedRig(t *testing.T, lines string) (*rig, policy.Rule) {
	r := newRig(t, func(q dnstest.Query) []*dns.Msg {
		return dnstest.Fixed(0, q.Name()+" 300 CNAME x.tracker.", "x.tracker. 300 A 192.0.2.66")(q)
	})
	path, canned := filepath.Join(t.TempDir(), "z.rpz"), r.config.Policy.Canned
	r.must(os.WriteFile(path, []byte(lines), 0o600))
	zone, _, err := policy.LoadRPZ(path, canned.Refuse, canned)
	r.must(err)
	return r, zone
}

const cloaked = "300 CNAME x.tracker., 300 A 192.0.2.66"

func TestPassForAllNamesExemptsOnlyFromLaterLists(t *testing.T) {
	r, zone := newCloakedRig(t, "x.tracker CNAME .")
	pass := r.config.Policy.Canned.Pass
	r.prepend(policy.All(pass))
	r.prepend(zone)
	r.prepend(policy.WhenIn(pass, netip.MustParsePrefix("10.0.0.0/8"), false))
	r.want("x.shop", "REFUSED")
	r.want("x.shop from 10.0.0.1", cloaked)
}

func TestNameThatAViewPassesIsExemptFromTheListsOfViews(t *testing.T) {
	r, zone := newCloakedRig(t, "x.tracker CNAME .\nok.shop CNAME rpz-passthru.")
	r.view("10.0.0.0/8", zone)
	r.want("x.shop from 10.0.0.1", "REFUSED")
	r.want("ok.shop from 10.0.0.1", cloaked)
	r.view("192.168.0.0/16", r.suffix(r.config.Policy.Canned.Pass, "shop"))
	r.prepend(zone)
	r.want("x.shop from 192.168.0.1", "REFUSED")
}

func TestZonesOwnCNAMEIsNotRewrittenAgain(t *testing.T) {
	r, zone := newCloakedRig(t, "*.tracker 9 CNAME safe.example.")
	r.prepend(zone)
	r.want("www.tracker", "9 CNAME safe.example., "+cloaked)
}
