package dns

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/hints"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	soa       = "example. 3600 SOA ns.example. h.example. 1 1 1 1 60"
	signature = " 13 2 300 20400101000000 20200101000000 1 example. AAAA"
)

func TestEachTTLCountsDown(t *testing.T) {
	r := newRig(t, dnstest.Fixed(dns.RcodeSuccess, "a.example. 300 CNAME b.example.", "b.example. 60 A 192.0.2.1"))
	r.want("a.example", "300 CNAME b.example., 60 A 192.0.2.1")
	r.clock.Advance(59 * time.Second)
	r.want("a.example", "241 CNAME b.example., 1 A 192.0.2.1")
	r.upstream.WantQueries(t, 1)
	r.clock.Advance(time.Second)
	r.want("a.example", "300 CNAME b.example., 60 A 192.0.2.1")
	r.upstream.WantQueries(t, 2)
}

func TestWhatIsKeptOfAReplyAndForHowLong(t *testing.T) {
	const noError, nxDomain = dns.RcodeSuccess, dns.RcodeNameError
	for name, c := range map[string]struct {
		script  dnstest.Script
		summary string
		seconds int
	}{
		"denial":                {dnstest.Fixed(nxDomain, soa), "NXDOMAIN, 60 SOA ns.example.", 60},
		"no data":               {dnstest.Fixed(noError, "example. 20 SOA ns. h. 1 1 1 1 60"), "20 SOA ns.", 20},
		"denial after a CNAME":  {dnstest.Fixed(nxDomain, "a.example. 30 CNAME b.example.", soa), "NXDOMAIN, 30 CNAME b.example., 60 SOA ns.example.", 30},
		"denial without an SOA": {dnstest.Fixed(nxDomain), "NXDOMAIN", 0},
		"another zone's SOA":    {dnstest.Fixed(nxDomain, "other. 60 SOA ns. h. 1 1 1 1 60"), "NXDOMAIN", 0},
		"TTL 0":                 {dnstest.Address("192.0.2.1", 0), "0 A 192.0.2.1", 0},
		"TTL with the top bit":  {dnstest.Fixed(noError, "a.example. 2147483648 A 192.0.2.1"), "0 A 192.0.2.1", 0},
		"below min_ttl":         {dnstest.Address("192.0.2.1", 1), "5 A 192.0.2.1", 5},
		"above max_ttl":         {dnstest.Address("192.0.2.1", 1e6), "86400 A 192.0.2.1", 86400},
		"records of others": {dnstest.Fixed(noError, "bank.example. 9 A 192.0.2.66", "A.Example. 30 A 192.0.2.1", "a.example. 9 TXT x", "a.example. 9 CH A 192.0.2.66"),
			"30 A 192.0.2.1", 30},
		"a chain out of order": {dnstest.Fixed(noError, "c.example. 30 A 192.0.2.1", "B.example. 30 CNAME c.example.", "x.example. 9 CNAME c.example.", "a.example. 30 CNAME b.EXAMPLE."),
			"30 CNAME b.EXAMPLE., 30 CNAME c.example., 30 A 192.0.2.1", 30},
		"a loop": {dnstest.Fixed(noError, "a.example. 30 CNAME b.example.", "b.example. 30 CNAME a.example."), "SERVFAIL", 0},
		"glue": {func(q dnstest.Query) []*dns.Msg {
			reply := q.Reply(noError, "a.example. 30 A 192.0.2.1")
			reply.Ns, reply.Extra = dnstest.Records("com. 9 NS bank.example."), dnstest.Records("bank.example. 9 A 192.0.2.66")
			return []*dns.Msg{reply}
		}, "30 A 192.0.2.1", 30},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, c.script)
			r.want("a.example", c.summary)
			var lifetime time.Duration
			for entry := range r.server.cache.Entries() {
				lifetime = entry.Lifetime()
			}
			if lifetime != time.Duration(c.seconds)*time.Second {
				t.Errorf("kept for %v, want %d s", lifetime, c.seconds)
			}
		})
	}
}

func TestAModuleMayHoldAnAnswerWithTTLZero(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 0), hooked{Store: func(_ *engine.Request, draft *engine.Draft) {
		if draft.Unstated {
			draft.Lifetime = 3 * time.Second
		}
	}}.spec())
	r.want("a.example", "0 A 192.0.2.1")
	r.want("a.example", "0 A 192.0.2.1")
	r.upstream.WantQueries(t, 1)
	r.change(func(c *Config) { c.RaiseZeroTTL = true })
	r.want("b.example", "5 A 192.0.2.1")
}

func (r *rig) refreshAll() {
	for entry := range r.server.cache.Entries() {
		r.server.cache.Refresh(entry, nil)
	}
	r.clock.Advance(0)
}

func TestSignaturesGoOnlyToThoseWhoAsk(t *testing.T) {
	for _, order := range [][]string{{"", "+do"}, {"+do", ""}} {
		r := newRig(t, func(q dnstest.Query) []*dns.Msg {
			reply := q.Reply(dns.RcodeSuccess, "a.example. 300 A 192.0.2.1")
			if reply.AuthenticatedData = q.AuthenticatedData; q.IsEdns0().Do() {
				reply.Answer = append(reply.Answer, dnstest.Records("a.example. 300 RRSIG A"+signature)...)
			}
			return []*dns.Msg{reply}
		})
		for round, fetches := range []int{2, 2, 4} {
			if round == 2 {
				r.clock.Advance(290 * time.Second)
				r.refreshAll()
			}
			for _, flag := range order {
				reply := r.want("a.example "+flag, map[string]string{"": "300 A 192.0.2.1", "+do": "300 A 192.0.2.1, 300 RRSIG A"}[flag])
				if reply.AuthenticatedData != (flag == "+do") {
					t.Errorf("with %q, AD is %t", flag, reply.AuthenticatedData)
				}
			}
			r.upstream.WantQueries(t, fetches)
		}
		if !r.want("a.example +ad", "300 A 192.0.2.1").AuthenticatedData {
			t.Error("a client that asks for AD does not get it")
		}
	}
}

func TestUncheckedAnswerNeverReachesAClientThatWantsChecking(t *testing.T) {
	r := newRig(t, func(q dnstest.Query) []*dns.Msg {
		if q.CheckingDisabled {
			return dnstest.Address("192.0.2.66", 300)(q)
		}
		reply := q.Reply(dns.RcodeServerFailure).SetEdns0(1232, false)
		reply.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeDNSBogus}}
		return []*dns.Msg{reply}
	})
	for range 2 {
		r.want("bogus.example +cd +edns", "300 A 192.0.2.66")
		r.want("bogus.example +edns", "SERVFAIL, EDE6")
	}
	r.upstream.WantQueries(t, 2)
}

func TestOptionsStayWithTheirHop(t *testing.T) {
	options := func(subnet, cookie string) []dns.EDNS0 {
		return []dns.EDNS0{
			&dns.EDNS0_SUBNET{Code: dns.EDNS0SUBNET, Family: 1, SourceNetmask: 24, Address: net.ParseIP(subnet)},
			&dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: cookie},
		}
	}
	r := newRig(t, func(q dnstest.Query) []*dns.Msg {
		reply := q.Reply(dns.RcodeSuccess, "a.example. 300 A 192.0.2.1").SetEdns0(4000, false)
		reply.IsEdns0().Option = options("192.0.2.0", "cccccccccccccccc")
		return []*dns.Msg{reply}
	})
	for subnet, cookie := range map[string]string{"198.51.100.0": "aaaaaaaaaaaaaaaa", "203.0.113.0": "bbbbbbbbbbbbbbbb"} {
		q := query("a.example +edns")
		q.IsEdns0().Option = options(subnet, cookie)
		if opt := r.exchange("127.0.0.1", q).IsEdns0(); len(opt.Option) != 0 || opt.UDPSize() != 1232 {
			t.Errorf("the client got %v", opt)
		}
	}
	if opt := r.want("a.example", "300 A 192.0.2.1").IsEdns0(); opt != nil {
		t.Errorf("a client without EDNS got %v", opt)
	}
	r.upstream.WantQueries(t, 1)
	if opt := r.upstream.Queries()[0].IsEdns0(); len(opt.Option) != 0 {
		t.Errorf("the upstream got %v", opt)
	}
}

func TestLetterCaseChangesOnlyTheEcho(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 300))
	r.prepend(r.suffix(r.config.Policy.Canned.Refuse, "Ads.Example"))
	for _, name := range []string{"example.com", "Example.COM"} {
		if owner := r.want(name, "300 A 192.0.2.1").Answer[0].Header().Name; owner != name+"." {
			t.Errorf("%s is answered as %s", name, owner)
		}
	}
	r.want("x.aDS.eXample", "REFUSED")
	r.upstream.WantQueries(t, 1)
}

func TestAddressesRotate(t *testing.T) {
	r := newRig(t, dnstest.Fixed(dns.RcodeSuccess, "a.example. 9 CNAME b.example.", "b.example. 9 A 192.0.2.1", "b.example. 9 A 192.0.2.2", "b.example. 9 A 192.0.2.3"))
	for id, order := range []string{"123", "231", "312", "123"} {
		q, got := query("a.example"), ""
		q.Id = uint16(id)
		for _, rr := range r.exchange("127.0.0.1", q).Answer[1:] {
			got += strings.TrimPrefix(rr.String(), "b.example.\t9\tIN\tA\t192.0.2.")
		}
		if got != order {
			t.Errorf("id %d gives %s, want %s", id, got, order)
		}
	}
}

func TestFailuresAreCachedWithBackOff(t *testing.T) {
	r := newRig(t, dnstest.Fixed(dns.RcodeServerFailure))
	for i, pause := range []int{1, 2, 4, 8, 16, 30, 30} {
		r.want("a.example +edns", "SERVFAIL")
		r.clock.Advance(time.Duration(pause)*time.Second - 1)
		r.want("a.example +edns", "SERVFAIL, EDE13")
		r.upstream.WantQueries(t, i+1)
		r.clock.Advance(1)
	}
	if fetches := r.stat("dns.origin_fetches"); fetches != 7 {
		t.Errorf("%d fetches are counted, want 7", fetches)
	}
	r.want("a.example", "SERVFAIL")
	r.upstream.Play(dnstest.Address("192.0.2.1", 300))
	r.want("b.example", "300 A 192.0.2.1")
	r.server.ForgetFailures()
	r.want("a.example", "300 A 192.0.2.1")
}

func TestCNAMEIntoAnotherZoneGoesToThatZonesUpstream(t *testing.T) {
	r := newRig(t, dnstest.Fixed(dns.RcodeSuccess, "www.public. 300 CNAME app.corp.", "app.corp. 300 A 192.0.2.66"))
	corp := dnstest.Start(t, dnstest.Address("10.0.0.1", 60))
	r.view("10.1.0.0/16", r.suffix(r.forward(corp), "corp"))
	for range 2 {
		r.want("www.public from 10.1.0.1", "300 CNAME app.corp., 60 A 10.0.0.1")
		r.want("www.public from 10.2.0.1", "300 CNAME app.corp., 300 A 192.0.2.66")
		r.want("app.corp from 10.1.0.1", "60 A 10.0.0.1")
	}
	r.upstream.WantQueries(t, 1)
	corp.WantQueries(t, 1)

	r.clock.Advance(time.Minute)
	corp.Play(dnstest.Fixed(dns.RcodeNameError, "corp. 9 SOA ns. h. 1 1 1 1 9"))
	r.want("www.public from 10.1.0.1", "NXDOMAIN, 240 CNAME app.corp., 9 SOA ns.")
	r.clock.Advance(time.Minute)
	corp.Play(dnstest.Fixed(dns.RcodeSuccess, "app.corp. 9 CNAME www.public."))
	r.want("www.public from 10.1.0.1", "SERVFAIL")
}

func TestBlockedCNAMETargetIsStillAnswered(t *testing.T) {
	r := newRig(t, dnstest.Fixed(dns.RcodeSuccess, "www.shop. 300 CNAME x.cdn.", "x.cdn. 300 A 192.0.2.1"))
	r.prepend(r.suffix(r.config.Policy.Canned.Refuse, "cdn"))
	r.want("www.shop", "300 CNAME x.cdn., 300 A 192.0.2.1")
}

func TestViewsNeverShareAnswers(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 300))
	inside := dnstest.Start(t, dnstest.Address("10.0.0.1", 300))
	r.view("10.0.0.0/8", policy.All(r.forward(inside)))
	for range 2 {
		r.want("a.example from 10.9.9.9", "300 A 10.0.0.1")
		r.want("a.example from 192.168.0.1", "300 A 192.0.2.1")
		r.clock.Advance(290 * time.Second)
		r.refreshAll()
	}
	r.upstream.WantQueries(t, 3)
	inside.WantQueries(t, 3)
}

func TestPrefetchNeverSendsANameToItsFormerUpstream(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 300))
	r.want("secret.corp", "300 A 192.0.2.1")
	r.prepend(r.suffix(r.forward(dnstest.Start(t, dnstest.Address("10.0.0.1", 300))), "corp"))
	r.refreshAll()
	r.upstream.WantQueries(t, 1)
	r.want("secret.corp", "300 A 10.0.0.1")
}

func TestOnlyPrivateClientsAreServedUnlessAViewSaysSo(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 300), hooked{Request: func(req *engine.Request) {
		if req.Detail.Name() == "hook.example." {
			_, _ = req.Detail.Method("answer")([]engine.Value{engine.Text("192.0.2.9")})
		}
	}}.spec())
	r.view("198.51.100.0/24", policy.All(r.config.Policy.Canned.Pass))
	r.view("0.0.0.0/0", r.suffix(r.config.Policy.Canned.Deny, "ads.example"))
	for _, client := range []string{"127.0.0.9", "10.0.0.1", "172.31.0.1", "192.168.1.1", "100.64.0.1", "::1", "fd00::1", "fe80::1%2", "198.51.100.7"} {
		r.want("a.example from "+client, "300 A 192.0.2.1")
		r.want("hook.example from "+client, "5 A 192.0.2.9")
	}
	for _, client := range []string{"203.0.113.1", "172.32.0.1", "2001:db8::1"} {
		r.want("a.example +edns from "+client, "REFUSED, EDE18")
		r.want("hook.example +edns from "+client, "REFUSED, EDE18")
	}
	if denied := r.stat("dns.requests.denied"); denied != 6 {
		t.Errorf("%d denials are counted, want 6", denied)
	}
}

func TestRebindingProtectionCoversWhatIsAlreadyCached(t *testing.T) {
	const refused = "REFUSED, 10800 TXT \"blocked"
	r := newRig(t, dnstest.Address("192.168.1.1", 300))
	r.want("a.example", "300 A 192.168.1.1")
	r.change(func(c *Config) { c.RefuseRebinding = true })
	r.want("a.example", refused)
	r.upstream.Play(dnstest.Fixed(dns.RcodeSuccess, "b.example. 9 AAAA ::ffff:127.0.0.1", "b.example. 9 HTTPS 1 . ipv4hint=100.64.0.1"))
	r.want("b.example AAAA", refused)
	r.want("b.example HTTPS", refused)
	r.prepend(r.suffix(policy.Flags(policy.AllowLocal, 0), "a.example"))
	r.want("a.example", "300 A 192.168.1.1")
}

func TestSecondTierIsAskedFirstAndNotTrusted(t *testing.T) {
	source := newRig(t, dnstest.Address("192.0.2.7", 300))
	source.want("a.example", "300 A 192.0.2.7")
	good := slices.Collect(source.server.cache.Entries())[0].Draft(source.clock.Now().Add(10 * time.Second))
	for value, summary := range map[string]string{
		string(good.Value): "290 A 192.0.2.7", string(good.Value[:len(good.Value)-1]): "60 A 192.0.2.1",
		"\xf0" + string(good.Value[1:]): "60 A 192.0.2.1", "": "60 A 192.0.2.1",
	} {
		r := newRig(t, dnstest.Address("192.0.2.1", 60), hooked{Borrow: func(context.Context, *engine.Request, *engine.Fill) (engine.Draft, bool) {
			draft := good
			draft.Value = []byte(value)
			return draft, true
		}}.spec())
		r.want("a.example", summary)
		if asked, kept := len(r.upstream.Queries()) > 0, r.stat("dns.cache_entries") > 0; asked == kept {
			t.Errorf("with %q: upstream asked %t, entry kept %t", value, asked, kept)
		}
	}
}

func TestQueriesPastThePendingLimitFailAtOnce(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 300))
	r.change(func(c *Config) { c.MaxPending = 2 })
	r.want("hit.example", "300 A 192.0.2.1")
	script, release := held(t, dnstest.Address("192.0.2.1", 300))
	r.upstream.Play(script)
	var clients sync.WaitGroup
	for _, name := range []string{"a.example", "b.example"} {
		clients.Go(func() { r.want(name, "300 A 192.0.2.1") })
	}
	r.awaitStat("dns.pending", 2)
	r.want("a.example +edns", "SERVFAIL, EDE0")
	r.want("c.example +edns", "SERVFAIL, EDE0")
	r.want("hit.example", "300 A 192.0.2.1")
	release()
	clients.Wait()
	r.want("c.example", "300 A 192.0.2.1")
	r.awaitStat("dns.shed", 2)
}

func TestUpstreamThatIsDownGetsOnlyPartOfTheRoom(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 300))
	script, release := held(t, dnstest.Address("10.0.0.1", 300))
	r.prepend(r.suffix(r.forward(dnstest.Start(t, script)), "corp"))
	r.change(func(c *Config) { c.Upstream.Timeout = 10 * time.Millisecond })
	r.want("first.corp +edns", "SERVFAIL, EDE22")
	r.change(func(c *Config) { c.Upstream.Timeout, c.MaxPending = dnstest.Patience, 4 })
	var clients sync.WaitGroup
	for _, name := range []string{"a.corp", "b.corp"} {
		clients.Go(func() { r.want(name, "300 A 10.0.0.1") })
	}
	dnstest.Eventually(t, "both are forwarded", func() bool { return r.server.fetches.used.Load() == 2 })
	r.want("c.corp +edns", "SERVFAIL, EDE0")
	r.want("a.example", "300 A 192.0.2.1")
	release()
	clients.Wait()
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
