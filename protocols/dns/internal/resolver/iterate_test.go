package resolver_test

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	mdns "github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/internal/resolver"
	"github.com/hearthcache/hearth/protocols/dns/internal/simnet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// plainRig does not validate, so that scripts may change what they like.
func plainRig(t *testing.T, zones ...*simnet.Zone) *rig {
	r := newRig(t, zones...)
	r.change(func(s *dns.ResolverSettings) { s.Validate = false })
	return r
}

func TestColdMissAsksEachZoneForNoMoreThanItNeeds(t *testing.T) {
	r := newRig(t)
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
	r.wantAsked("192.0.2.1 org. A", "192.0.2.2 example.org. A", "192.0.2.3 www.example.org. A",
		"192.0.2.1 . DNSKEY", "192.0.2.2 org. DNSKEY", "192.0.2.3 example.org. DNSKEY")
	r.want("www.example.org TXT", `NOERROR ad "text"`)
	r.wantAsked("192.0.2.3 www.example.org. TXT")
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
	r.wantAsked()
}

func TestQueriesHaveRandomIdsAndCaseAndNoRD(t *testing.T) {
	r := plainRig(t)
	for i := range 20 {
		r.ask(fmt.Sprintf("name%d.example.org", i))
	}
	ids, spellings := map[string]bool{}, map[string]bool{}
	for _, q := range r.queries[2:] {
		var query mdns.Msg
		r.must(query.Unpack(q.Query))
		if query.RecursionDesired || query.IsEdns0().UDPSize() != 1232 || !query.IsEdns0().Do() {
			t.Fatal(&query)
		}
		_, zone, _ := strings.Cut(query.Question[0].Name, ".")
		ids[string(q.Query[:2])], spellings[zone] = true, true
	}
	if len(ids) < 15 || len(spellings) < 10 {
		t.Errorf("%d ids and %d spellings in 20 queries", len(ids), len(spellings))
	}
}

func TestPrimingReplacesTheHintsAndFallsBackOnThem(t *testing.T) {
	r := plainRig(t, signed(".", rootServer+" "+spareServer, ""))
	r.change(func(s *dns.ResolverSettings) { s.Priming, s.Hints = true, s.Hints[:1] })
	r.on(rootServer+" org.", rcode(mdns.RcodeRefused))
	r.want("www.example.org", "NOERROR 198.51.100.1")
	if asked := r.asked(); asked[0] != "192.0.2.1 . NS" || !slices.Contains(asked, "192.0.2.5 org. A") {
		t.Error(asked)
	}

	r.script = nil
	r.start()
	r.on(" . NS", rcode(mdns.RcodeRefused))
	r.want("www.example.org", "NOERROR 198.51.100.1")
	r.asked()
	r.want("net", "NXDOMAIN")
	r.wantAsked("192.0.2.1 net. A")
}

func TestMinimisation(t *testing.T) {
	t.Run("one label at a time, and each once", func(t *testing.T) {
		r := plainRig(t)
		r.want("a.b.c.example.org AAAA", "NOERROR")
		r.wantAsked("192.0.2.1 org. A", "192.0.2.2 example.org. A", "192.0.2.3 c.example.org. A", "192.0.2.3 b.c.example.org. A", "192.0.2.3 a.b.c.example.org. AAAA")
		r.want("a.b.c.example.org", "NOERROR 198.51.100.2")
		r.wantAsked("192.0.2.3 a.b.c.example.org. A")
	})
	t.Run("at most ten", func(t *testing.T) {
		r := plainRig(t)
		r.want(strings.Repeat("x.", 60)+"wild.example.org", "NOERROR 198.51.100.3")
		if asked := r.asked(); len(asked) > 11 {
			t.Error(asked)
		}
	})
	t.Run("off", func(t *testing.T) {
		r := plainRig(t)
		r.change(func(s *dns.ResolverSettings) { s.Tuning = policy.NoMinimize })
		r.want("www.example.org", "NOERROR 198.51.100.1")
		r.wantAsked("192.0.2.1 www.example.org. A", "192.0.2.2 www.example.org. A", "192.0.2.3 www.example.org. A")
	})
	for _, code := range []int{mdns.RcodeNameError, mdns.RcodeServerFailure, mdns.RcodeRefused} {
		t.Run("a name without records gives "+mdns.RcodeToString[code], func(t *testing.T) {
			r := newRig(t)
			r.on(" c.example.org.", func(reply *packet.Message) { reply.Rcode = code })
			r.want("a.b.c.example.org", "NOERROR ad 198.51.100.2")
		})
	}
	t.Run("a proved NXDOMAIN ends it", func(t *testing.T) {
		r := newRig(t)
		r.want("secret.deep.nothing.example.org", "NXDOMAIN ad")
		if asked := strings.Join(r.asked(), "\n"); strings.Contains(asked, "deep") {
			t.Error(asked)
		}
	})
}

func TestRecordsOutOfBailiwickAreDropped(t *testing.T) {
	r := plainRig(t)
	r.on(" away.example.org.", func(reply *packet.Message) {
		reply.Answer = append(reply.Answer, records("www.other.org. A 203.0.113.66\nwww.example.org. A 203.0.113.66\norg. DNAME evil.")...)
		reply.Authority, reply.Additional = records("other.org. NS ns.evil.\norg. NS ns.evil."), records("ns.evil. A 203.0.113.66")
	})
	r.want("away.example.org", "NOERROR www.other.org. 198.51.100.9")
	r.want("www.other.org", "NOERROR 198.51.100.9")
	r.want("www.example.org", "NOERROR 198.51.100.1")
}

func TestGlueIsNeverAnAnswer(t *testing.T) {
	example := unsigned("example.org.", exampleServer, "ns A 198.51.100.7")
	example.Delegation = "example.org. NS ns.example.org.\nns.example.org. A " + exampleServer
	plainRig(t, example).want("ns.example.org", "NOERROR 198.51.100.7")
}

func TestModesDifferInTheGlueTheyTake(t *testing.T) {
	for _, c := range []struct {
		mode     resolver.Mode
		server   string
		believed bool
	}{
		{resolver.Strict, "ns.example.org.", true}, {resolver.Strict, "ns.other.org.", false},
		{resolver.Normal, "ns.other.org.", true}, {resolver.Normal, "ns.net.", false}, {resolver.Permissive, "ns.net.", true},
	} {
		r := plainRig(t)
		r.change(func(s *dns.ResolverSettings) { s.Mode = c.mode })
		r.on(orgServer+" example.org.", func(reply *packet.Message) {
			reply.Authority, reply.Additional = records("example.org. NS "+c.server), records(c.server+" A "+exampleServer)
		})
		if got := summary(r.ask("www.example.org")); (got == "NOERROR 198.51.100.1") != c.believed {
			t.Errorf("%s with glue for %s: %s", c.mode, c.server, got)
		}
	}
}

func TestStrictModeAsksAgainForATarget(t *testing.T) {
	for mode, wanted := range map[resolver.Mode]string{resolver.Normal: "203.0.113.1", resolver.Strict: "198.51.100.1"} {
		r := plainRig(t)
		r.change(func(s *dns.ResolverSettings) { s.Mode = mode })
		r.on(" alias.", answer(records("alias.example.org. CNAME www.example.org.\nwww.example.org. A 203.0.113.1")))
		r.want("alias.example.org", "NOERROR www.example.org. "+wanted)
	}
}

func delegated(zone *simnet.Zone, servers ...string) *simnet.Zone {
	for _, server := range servers {
		zone.Delegation += zone.Name + " NS " + server + "\n"
	}
	return zone
}

func TestGluelessDelegations(t *testing.T) {
	host := func() *simnet.Zone {
		return unsigned("net.", otherServer, "ns A "+exampleServer+"\nsix AAAA 2001:db8::3\nalias CNAME ns")
	}
	example := func(servers ...string) *simnet.Zone {
		return delegated(signed("example.org.", exampleServer+" 2001:db8::3", exampleRecords), servers...)
	}
	for title, servers := range map[string][]string{
		"plain": {"ns.net."}, "only IPv6": {"six.net."}, "behind a CNAME": {"alias.net."},
		"beside names that do not exist": {"gone1.net.", "gone2.net.", "ns.net."}, "beside a name in the zone itself": {"ns.example.org.", "ns.net."},
	} {
		t.Run(title, func(t *testing.T) {
			r := newRig(t, host(), example(servers...))
			r.want("www.example.org", "NOERROR ad 198.51.100.1")
			r.asked()
			r.want("www.example.org TXT", `NOERROR ad "text"`)
			if asked := r.asked(); len(asked) != 1 {
				t.Error(asked)
			}
		})
	}
	t.Run("glue that is out of date", func(t *testing.T) {
		zone := example("ns.other.org.")
		r := newRig(t, zone, signed("other.org.", otherServer, "ns A "+exampleServer))
		r.on(orgServer+" example.org. A", func(reply *packet.Message) { reply.Additional = records("ns.other.org. A 203.0.113.1") })
		r.want("www.example.org", "NOERROR ad 198.51.100.1")
	})
}

func TestCyclicDelegationsFailQuicklyEvenSideBySide(t *testing.T) {
	r := newRig(t, delegated(unsigned("a.org.", spareServer, ""), "ns.b.net."), delegated(unsigned("b.net.", spareServer, ""), "ns.a.org."), unsigned("net.", otherServer, ""))
	r.network.Latency = time.Millisecond
	var clients sync.WaitGroup
	for i := range 20 {
		clients.Go(func() { r.want(fmt.Sprint("www", i, []string{".a.org", ".b.net"}[i%2]), "SERVFAIL ede22") })
	}
	clients.Wait()
	if asked := r.asked(); len(asked) > 40 {
		t.Error(asked)
	}
}

func TestACycleWithAWayOutResolves(t *testing.T) {
	r := newRig(t, unsigned("net.", otherServer, "ns A "+spareServer),
		delegated(unsigned("a.org.", spareServer, "www A 198.51.100.5\nns A "+spareServer), "ns.b.net."),
		delegated(unsigned("b.net.", spareServer, "ns A "+spareServer), "ns.a.org.", "ns.net."))
	for range 10 {
		r.start()
		r.want("www.a.org", "NOERROR 198.51.100.5")
	}
}

func TestWorkIsBounded(t *testing.T) {
	t.Run("a referral to many names that do not exist", func(t *testing.T) {
		zone := unsigned("many.org.", spareServer, "")
		for i := range 50 {
			delegated(zone, fmt.Sprintf("n%d.victim.net.", i))
		}
		r := newRig(t, zone, unsigned("victim.net.", otherServer, ""))
		r.want("www.many.org", "SERVFAIL ede22")
		if hits := len(slices.DeleteFunc(r.asked(), func(q string) bool { return !strings.HasPrefix(q, otherServer) })); hits > 6 {
			t.Errorf("the victim was asked %d times", hits)
		}
	})
	t.Run("glueless delegations without end", func(t *testing.T) {
		r, serial := plainRig(t), 0
		r.on(rootServer, func(reply *packet.Message) {
			serial++
			*reply = packet.Message{Flags: wire.QR, Question: reply.Question,
				Authority: records(fmt.Sprintf("%s NS a.x%d.\n%[1]s NS a.y%[2]d.", reply.Question.Name, serial))}
		})
		if got := r.ask("www.example.org"); got.Rcode != mdns.RcodeServerFailure || len(r.asked()) > 20 {
			t.Error(summary(got), serial)
		}
	})
	t.Run("referrals without end", func(t *testing.T) {
		r, depth := plainRig(t), 0
		r.change(func(s *dns.ResolverSettings) { s.Tuning = policy.NoMinimize })
		r.on("", func(reply *packet.Message) {
			depth++
			zone := strings.Repeat("x.", depth)
			*reply = packet.Message{Flags: wire.QR, Question: reply.Question, Authority: records(zone + " NS n." + zone), Additional: records("n." + zone + " A " + spareServer)}
		})
		r.want(strings.Repeat("x.", 120), "SERVFAIL ede0")
		if depth != 100 || r.stat("over_budget") != 1 {
			t.Error(depth, r.stat("over_budget"))
		}
	})
	t.Run("aliases", func(t *testing.T) {
		text := "loop CNAME pool\npool CNAME loop\nself CNAME self\nc0 A 198.51.100.1\ngrow DNAME x.grow\n"
		for i := range 14 {
			text += fmt.Sprintf("c%d CNAME c%d\n", i+1, i)
		}
		r := newRig(t, signed("example.org.", exampleServer, text))
		if reply := r.ask("c13.example.org"); len(reply.Answer) != 14 || reply.Flags&wire.AD == 0 {
			t.Error(summary(reply))
		}
		for _, name := range []string{"c14", "loop", "self", "a.grow"} {
			r.want(name+".example.org", "SERVFAIL ede0")
		}
	})
}

func TestAnotherServerIsTriedAfterALameOne(t *testing.T) {
	for title, lame := range map[string]func(*packet.Message){
		"REFUSED": rcode(mdns.RcodeRefused), "SERVFAIL": rcode(mdns.RcodeServerFailure), "empty": rcode(mdns.RcodeSuccess),
		"NXDOMAIN with no authority": rcode(mdns.RcodeNameError), "YXDOMAIN": rcode(mdns.RcodeYXDomain),
		"upward referral": func(reply *packet.Message) {
			rcode(mdns.RcodeSuccess)(reply)
			reply.Authority = records(". NS a.root-servers.net.")
		},
		"referral to itself": func(reply *packet.Message) {
			rcode(mdns.RcodeSuccess)(reply)
			reply.Authority = records("example.org. NS ns1.example.org.")
		},
		"sideways referral": func(reply *packet.Message) {
			rcode(mdns.RcodeSuccess)(reply)
			reply.Authority = records("else.example.org. NS ns1.example.org.")
		},
	} {
		t.Run(title, func(t *testing.T) {
			r := plainRig(t, signed("example.org.", exampleServer+" "+spareServer, "* A 198.51.100.1"))
			r.on(exampleServer, lame)
			for i := range 30 {
				r.want(fmt.Sprintf("n%d.example.org", i), "NOERROR 198.51.100.1")
			}
			if asked := r.asked(); len(asked) > 2+30+1 {
				t.Errorf("the lame server was asked %d times", len(asked)-32)
			}
			r.on(spareServer, lame)
			r.want("www.example.org", "SERVFAIL ede22")
		})
	}
}

func TestSloppyServersAreAnswered(t *testing.T) {
	packing := func(edit func(q simnet.Query, reply *packet.Message, packed []byte) ([]byte, error)) func(*rig) {
		return func(r *rig) {
			r.raw = func(q simnet.Query, reply *packet.Message) ([]byte, error) {
				packed, err := simnet.Pack(q, reply)
				if err != nil || q.Server.Addr().String() != exampleServer {
					return packed, err
				}
				return edit(q, reply, packed)
			}
		}
	}
	bare := func(q simnet.Query, flags wire.Flags, code int) ([]byte, error) {
		return simnet.Pack(q, &packet.Message{Flags: wire.QR | flags, Rcode: code})
	}
	rejectingEDNS := func(code int) func(*rig) {
		return packing(func(q simnet.Query, _ *packet.Message, packed []byte) ([]byte, error) {
			if q.EDNS {
				return bare(q, 0, code)
			}
			return packed, nil
		})
	}
	ignoring := func(ignored func(simnet.Query) bool) func(*rig) {
		return packing(func(q simnet.Query, _ *packet.Message, packed []byte) ([]byte, error) {
			if ignored(q) {
				return nil, os.ErrDeadlineExceeded
			}
			return packed, nil
		})
	}
	for title, c := range map[string]struct {
		script func(*rig)
		// later is how many queries the next name takes.
		later int
	}{
		"answers without AA": {func(r *rig) { r.on(exampleServer, func(m *packet.Message) { m.Flags &^= wire.AA }) }, 1},
		"referrals with AA":  {func(r *rig) { r.on("", func(m *packet.Message) { m.Flags |= wire.AA }) }, 1},
		"NXDOMAIN with data": {func(r *rig) { r.on(exampleServer, func(m *packet.Message) { m.Rcode = mdns.RcodeNameError }) }, 1},
		"FORMERR to EDNS":    {rejectingEDNS(mdns.RcodeFormatError), 1},
		"NOTIMP to EDNS":     {rejectingEDNS(mdns.RcodeNotImplemented), 1},
		"silence to EDNS":    {ignoring(func(q simnet.Query) bool { return q.EDNS }), 4},
		"silence over UDP":   {ignoring(func(q simnet.Query) bool { return !q.TCP }), 3},
		"silence to capitals": {ignoring(func(q simnet.Query) bool {
			return !bytes.HasPrefix(q.Query[wire.HeaderSize:], q.Name)
		}), 4},
		"lower case": {packing(func(q simnet.Query, _ *packet.Message, packed []byte) ([]byte, error) {
			copy(packed[wire.HeaderSize:], q.Name)
			return packed, nil
		}), 1},
		"truncation": {packing(func(q simnet.Query, _ *packet.Message, packed []byte) ([]byte, error) {
			if !q.TCP {
				return bare(q, wire.TC, 0)
			}
			return packed, nil
		}), 2},
		"truncation without TC": {packing(func(q simnet.Query, _ *packet.Message, packed []byte) ([]byte, error) {
			if !q.TCP {
				return packed[:len(packed)-3], nil
			}
			return packed, nil
		}), 2},
	} {
		t.Run(title, func(t *testing.T) {
			const long = "a-name-with-so-many-letters-that-some-are-capitals"
			r := newRig(t, unsigned("example.org.", exampleServer, "* A 198.51.100.1"))
			c.script(r)
			r.want(long+"1.example.org", "NOERROR 198.51.100.1")
			r.asked()
			r.want(long+"2.example.org", "NOERROR 198.51.100.1")
			if asked := r.asked(); len(asked) != c.later {
				t.Error(asked)
			}
		})
	}
}

func TestOneOddReplyDoesNotMarkAServerAsSloppy(t *testing.T) {
	const long = "a-name-with-so-many-letters-that-some-are-capitals"
	for title, odd := range map[string]func(simnet.Query, []byte) ([]byte, error){
		"FORMERR": func(q simnet.Query, _ []byte) ([]byte, error) {
			return simnet.Pack(q, &packet.Message{Flags: wire.QR, Rcode: mdns.RcodeFormatError})
		},
		"lower case": func(q simnet.Query, packed []byte) ([]byte, error) {
			copy(packed[wire.HeaderSize:], q.Name)
			return packed, nil
		},
	} {
		r := newRig(t, unsigned("example.org.", exampleServer, "* A 198.51.100.1"))
		var last simnet.Query
		var once func(simnet.Query, []byte) ([]byte, error)
		r.raw = func(q simnet.Query, reply *packet.Message) ([]byte, error) {
			if last = q; q.EDNS {
				reply.Additional = append(slices.Clip(reply.Additional), packet.Record{Owner: name("."), Type: mdns.TypeOPT, Class: 1232})
			}
			packed, err := simnet.Pack(q, reply)
			if edit := once; edit != nil && err == nil {
				once = nil
				return edit(q, packed)
			}
			return packed, err
		}
		r.want(long+"1.example.org", "NOERROR 198.51.100.1")
		once = odd
		r.want(long+"2.example.org", "NOERROR 198.51.100.1")
		r.want(long+"3.example.org", "NOERROR 198.51.100.1")
		if !last.EDNS || bytes.HasPrefix(last.Query[wire.HeaderSize:], last.Name) {
			t.Errorf("after one %s, the server is asked %q", title, last.Query)
		}
	}
}

func TestDenialsOfSloppyServersAreAnsweredButNotKept(t *testing.T) {
	for title, authority := range map[string]string{"no SOA": "", "the parent's SOA": "org. SOA a. b. 1 2 3 4 5", "NS": "example.org. NS ns1.example.org."} {
		t.Run(title, func(t *testing.T) {
			r := newRig(t, unsigned("example.org.", exampleServer, exampleRecords))
			r.on("www.example.org. AAAA", func(reply *packet.Message) { reply.Authority = records(authority) })
			r.want("www.example.org AAAA", "NOERROR")
			r.asked()
			r.want("www.example.org AAAA", "NOERROR")
			r.wantAsked("192.0.2.3 www.example.org. AAAA")
		})
	}
}

func TestDeadZoneIsAskedRarelyAndNoticedWhenItIsBack(t *testing.T) {
	r := plainRig(t)
	r.silence(exampleServer)
	for i := range 100 {
		r.want(fmt.Sprintf("n%d.example.org", i), "SERVFAIL ede22")
	}
	if asked := r.asked(); len(asked) > 12 {
		t.Errorf("%d queries", len(asked))
	}
	r.script = nil
	r.clock.Advance(6 * time.Second)
	r.want("www.example.org", "NOERROR 198.51.100.1")
	r.want("a.b.c.example.org", "NOERROR 198.51.100.2")
}

func TestServerThatIgnoresSomeNamesIsStillAskedForOthers(t *testing.T) {
	r := plainRig(t)
	r.script = func(q simnet.Query, _ *packet.Message) error {
		if q.Type == mdns.TypeAAAA {
			return os.ErrDeadlineExceeded
		}
		return nil
	}
	r.want("www.example.org", "NOERROR 198.51.100.1")
	for i := range 5 {
		r.want(fmt.Sprintf("n%d.example.org AAAA", i), "SERVFAIL ede22")
	}
	r.want("www.example.org TXT", `NOERROR "text"`)
}

func TestParentIsAskedAgainWhenAZoneHasMoved(t *testing.T) {
	r := newRig(t)
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
	r.zone("example.org.").Servers = []string{spareServer}
	r.publish()
	r.clock.Advance(time.Minute)
	r.want("www.example.org TXT", `NOERROR ad "text"`)
}

func TestFamiliesAndTransportFlags(t *testing.T) {
	zones := func() []*simnet.Zone {
		return []*simnet.Zone{signed(".", rootServer+" 2001:db8::1", ""), signed("org.", orgServer+" 2001:db8::2", "www A 198.51.100.1")}
	}
	for title, c := range map[string]struct {
		tuning policy.Tuning
		holds  func(simnet.Query) bool
	}{
		"NO_IPV4": {policy.NoIPv4, func(q simnet.Query) bool { return q.Server.Addr().Is6() }},
		"NO_IPV6": {policy.NoIPv6, func(q simnet.Query) bool { return q.Server.Addr().Is4() }},
		"TCP":     {policy.OverTCP, func(q simnet.Query) bool { return q.TCP }},
		"NO_EDNS": {policy.NoEDNS, func(q simnet.Query) bool { return !q.EDNS }},
		"NO_0X20": {policy.No0x20, func(q simnet.Query) bool { return bytes.HasPrefix(q.Query[wire.HeaderSize:], q.Name) }},
	} {
		t.Run(title, func(t *testing.T) {
			r := plainRig(t, zones()...)
			r.config.Policy.Rules = policy.List{policy.NewEntry(policy.All(policy.Retune(0, 0, policy.Retuning{Set: c.tuning})))}
			for range 5 {
				r.start()
				r.want("www.org", "NOERROR 198.51.100.1")
			}
			if i := slices.IndexFunc(r.queries, func(q simnet.Query) bool { return !c.holds(q) }); i >= 0 {
				t.Errorf("%+v", r.queries[i])
			}
		})
	}
	t.Run("a family that does not work", func(t *testing.T) {
		r := plainRig(t, zones()...)
		r.script = func(q simnet.Query, _ *packet.Message) error {
			if q.Server.Addr().Is6() {
				return errors.New("unreachable")
			}
			return nil
		}
		for i := range 50 {
			r.want(fmt.Sprintf("n%d.org", i), "NXDOMAIN")
		}
		if asked := r.asked(); len(asked) > 1+50+2 {
			t.Error(asked)
		}
	})
}

func TestLearntAddressesNeverLeadToThisMachine(t *testing.T) {
	for address, local := range map[string]bool{
		"127.0.0.1": true, "127.9.9.9": true, "::1": true, "169.254.0.9": true, "fe80::1": true, "192.0.2.99": true,
		"0.0.0.0": false, "0.1.2.3": false, "::": false, "224.0.0.1": false, "ff02::1": false, "255.255.255.255": false, "::ffff:127.0.0.1": false,
	} {
		t.Run(address, func(t *testing.T) {
			r := plainRig(t)
			r.change(func(s *dns.ResolverSettings) { s.Own = []netip.Addr{netip.MustParseAddr("192.0.2.99")} })
			glue := packet.Record{Owner: name("ns1.example.org"), Type: mdns.TypeA, Class: mdns.ClassINET, TTL: 60, Data: netip.MustParseAddr(address).AsSlice()}
			if len(glue.Data) == 16 {
				glue.Type = mdns.TypeAAAA
			}
			r.on(orgServer, func(reply *packet.Message) { reply.Additional = []packet.Record{glue} })
			r.want("www.example.org", "SERVFAIL ede22")
			r.wantAsked("192.0.2.1 org. A", "192.0.2.2 example.org. A")
			r.change(func(s *dns.ResolverSettings) { s.Tuning = policy.AskLocal })
			r.ask("www.example.org TXT")
			if asked := r.asked(); (len(asked) > 0) != local {
				t.Errorf("with ALLOW_LOCAL: %v", asked)
			}
		})
	}
	newRig(t, signed("example.org.", "10.0.0.1", exampleRecords)).want("www.example.org", "NOERROR ad 198.51.100.1")
	newRig(t, signed(".", "127.0.0.1", "")).want("www.example.org", "NOERROR ad 198.51.100.1")
}

func TestAliases(t *testing.T) {
	long := strings.Repeat(strings.Repeat("x", 60)+".", 3)
	r := newRig(t, signed("example.org.", exampleServer, exampleRecords+"long DNAME "+long+"org.\nagain CNAME www.other.org."))
	r.want("alias.example.org", "NOERROR ad www.example.org. 198.51.100.1")
	r.want("alias.example.org CNAME", "NOERROR ad www.example.org.")
	r.want("alias.example.org AAAA", "NOERROR ad www.example.org.")
	r.want("dangling.example.org", "NXDOMAIN ad nothing.example.org.")
	r.want("away.example.org", "NOERROR ad www.other.org. 198.51.100.9")
	r.asked()
	r.clock.Advance(100 * time.Second)
	if reply := r.want("again.example.org", "NOERROR ad www.other.org. 198.51.100.9"); reply.Answer[1].TTL != 3500 {
		t.Errorf("the target's TTL is %d", reply.Answer[1].TTL)
	}
	r.wantAsked("192.0.2.3 again.example.org. A")
	r.want("moved.example.org DNAME", "NOERROR ad other.org.")
	r.want("www.moved.example.org CNAME", "NOERROR ad other.org. www.other.org.")
	r.want(strings.Repeat("y", 63)+".yyyyyy.long.example.org", "YXDOMAIN ad "+long+"org.")
	r.on("www.moved.", func(reply *packet.Message) { reply.Answer[len(reply.Answer)-1].Data = name("evil.org") })
	r.want("www.moved.example.org", "NOERROR ad other.org. www.other.org. 198.51.100.9")
}

func TestDroppedDomainCannotKeepItselfAlive(t *testing.T) {
	ghost, deep := unsigned("ghost.org.", spareServer, "* A 198.51.100.6"), unsigned("deep.ghost.org.", otherServer, "* A 198.51.100.6")
	ghost.Delegation = "ghost.org. 600 NS ns1.ghost.org.\nns1.ghost.org. 600 A " + spareServer
	r := plainRig(t, ghost, deep)
	r.want("a.ghost.org", "NOERROR 198.51.100.6")
	// The parent drops the zone, whose servers go on naming themselves with long TTLs.
	r.on(orgServer, r.deny("org.", mdns.RcodeNameError))
	r.on(spareServer, func(reply *packet.Message) {
		reply.Authority = append(reply.Authority, records("ghost.org. 86400 NS ns1.ghost.org.")...)
	})
	r.clock.Advance(590 * time.Second)
	r.want("ghost.org NS", "NOERROR ns1.ghost.org.")
	r.want("b.ghost.org", "NOERROR 198.51.100.6")
	r.want("b.deep.ghost.org", "NOERROR 198.51.100.6")
	r.clock.Advance(10 * time.Second)
	r.want("c.deep.ghost.org", "NXDOMAIN")
	r.want("c.ghost.org", "NXDOMAIN")
}

func TestConcurrentColdMissesShareTheirQueries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, signed("example.org.", exampleServer, "* A 198.51.100.1"))
		r.network.Latency = 20 * time.Millisecond
		var clients sync.WaitGroup
		for i := range 50 {
			clients.Go(func() { r.want(fmt.Sprintf("n%d.example.org", i), "NOERROR ad 198.51.100.1") })
		}
		clients.Wait()
		if asked := r.asked(); len(asked) != 50+5 {
			t.Error(asked)
		}
	})
}

func TestFastestServerIsPreferredAndOthersAreStillMeasured(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := plainRig(t, unsigned("example.org.", exampleServer+" "+spareServer, "* A 198.51.100.1"))
		r.network.Latency = time.Millisecond
		r.on(exampleServer, func(*packet.Message) { time.Sleep(150 * time.Millisecond) })
		for i := range 1000 {
			r.ask(fmt.Sprintf("n%d.example.org", i))
		}
		if slow := len(slices.DeleteFunc(r.asked(), func(q string) bool { return !strings.HasPrefix(q, exampleServer) })); slow < 3 || slow > 80 {
			t.Errorf("the slow server got %d of 1000 queries", slow)
		}
	})
}

func TestRequestEndsAtItsTimeLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := plainRig(t, unsigned("example.org.", "192.0.2.10 192.0.2.11 192.0.2.12 192.0.2.13 192.0.2.14", ""))
		r.change(func(s *dns.ResolverSettings) { s.Timeout = 10 * time.Second })
		r.script = func(q simnet.Query, _ *packet.Message) error {
			if q.Name.Depth() < 3 {
				return nil
			}
			time.Sleep(time.Until(q.Deadline))
			return os.ErrDeadlineExceeded
		}
		began := time.Now()
		if r.want("www.example.org", "SERVFAIL ede22"); time.Since(began) != 10*time.Second {
			t.Error(time.Since(began))
		}
	})
}

func TestRequestOutlivesAnotherWhoseQueryItShares(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := plainRig(t)
		r.change(func(s *dns.ResolverSettings) { s.Timeout = 300 * time.Millisecond })
		recovery := time.Now().Add(300 * time.Millisecond)
		r.script = func(q simnet.Query, _ *packet.Message) error {
			if time.Now().Before(recovery) {
				time.Sleep(time.Until(q.Deadline))
				return os.ErrDeadlineExceeded
			}
			return nil
		}
		early := make(chan struct{})
		go func() {
			defer close(early)
			r.ask("early.example.org")
		}()
		defer func() { <-early }()
		time.Sleep(200 * time.Millisecond)
		r.want("www.example.org", "NOERROR 198.51.100.1")
	})
}
