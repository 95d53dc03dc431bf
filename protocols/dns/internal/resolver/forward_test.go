package resolver_test

import (
	"net/netip"
	"slices"
	"strings"
	"testing"

	mdns "github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// serve puts a rig on a socket as another's upstream. It sets AD on everything, and edit may do worse.
func serve(t *testing.T, far *rig, edit func(*packet.Message)) *dnstest.Resolver {
	return dnstest.Start(t, func(q dnstest.Query) []*mdns.Msg {
		question := q.Name() + " " + mdns.Type(q.Question[0].Qtype).String() + " +cd"
		if opt := q.IsEdns0(); opt != nil && opt.Do() {
			question += " +do"
		}
		reply, message := far.ask(question), new(mdns.Msg)
		if reply.Flags |= wire.AD; edit != nil {
			edit(reply)
		}
		packed, err := reply.Pack()
		if err != nil || message.Unpack(packed) != nil {
			t.Error(err)
		}
		message.Id, message.Question, message.Compress = q.Id, q.Question, true
		return []*mdns.Msg{message}
	})
}

func groupOf(resolvers ...*dnstest.Resolver) *upstream.Group {
	var targets []upstream.Target
	for _, r := range resolvers {
		targets = append(targets, upstream.Target{Address: r.Address})
	}
	return upstream.NewGroup(targets...).InOrder()
}

// forwardingRig trusts the root of far.
func forwardingRig(t *testing.T, far *rig, group *upstream.Group) *rig {
	r := newRig(t)
	r.config.Groups, r.config.Policy.Fallback, r.config.Upstream.Timeout = []*upstream.Group{group}, group, dnstest.Patience
	r.change(func(s *dns.ResolverSettings) { s.Anchors = far.config.Resolver.Anchors })
	return r
}

func TestForwardedAnswersAreValidatedHere(t *testing.T) {
	for _, chain := range []string{"NSEC", "NSEC3"} {
		far := chainRig(t, chains[chain], unsigned("plain.org.", spareServer, "www A 198.51.100.5\nback CNAME x.wild.example.org."))
		resolver := serve(t, far, nil)
		r := forwardingRig(t, far, groupOf(resolver))
		r.want("www.example.org", "NOERROR ad 198.51.100.1")
		resolver.WantQueries(t, 6) // the name, three DNSKEY and two DS
		for _, q := range resolver.Queries() {
			if !q.RecursionDesired || !q.CheckingDisabled || !q.IsEdns0().Do() {
				t.Error(q)
			}
		}
		for question, wanted := range secureAnswers {
			r.want(question, wanted)
		}
		r.want("www.plain.org", "NOERROR 198.51.100.5")
		r.want("nothing.plain.org", "NXDOMAIN")
		r.want("back.plain.org", "NOERROR x.wild.example.org. 198.51.100.3")
		r.want("www.example.org +cd", "NOERROR 198.51.100.1")
		r.wantAsked()
	}
}

func forge(reply *packet.Message) {
	for i, r := range reply.Answer {
		if r.Type == mdns.TypeA {
			reply.Answer[i].Data = []byte{203, 0, 113, 66}
		}
	}
}

func TestLyingForwarder(t *testing.T) {
	far := newRig(t)
	liar, stripper, honest := serve(t, far, forge), serve(t, far, drop(mdns.TypeRRSIG, mdns.TypeDS)), serve(t, far, nil)
	forwardingRig(t, far, groupOf(liar)).want("alias.example.org", "SERVFAIL ede6")
	forwardingRig(t, far, groupOf(stripper)).want("www.example.org", "SERVFAIL ede10")
	forwardingRig(t, far, groupOf(liar, honest)).want("www.example.org", "NOERROR ad 198.51.100.1")
	forwardingRig(t, far, groupOf(liar).AsStub()).want("www.example.org", "NOERROR 203.0.113.66")

	t.Log("what was stored unvalidated is not served once validation is on")
	r := forwardingRig(t, far, groupOf(liar))
	r.change(func(s *dns.ResolverSettings) { s.Validate = false })
	r.want("www.example.org", "NOERROR ad 203.0.113.66")
	r.change(func(s *dns.ResolverSettings) { s.Validate = true })
	r.want("www.example.org", "SERVFAIL ede6")
}

func (r *rig) route(zone string, action policy.Action) {
	names := policy.NewNames()
	names.AddTree(name(zone), names.Register(action))
	r.config.Policy.Rules = append(slices.Clip(r.config.Policy.Rules), policy.NewEntry(names))
	r.server.Configure(r.config)
}

func TestPrivateZoneBesideIteration(t *testing.T) {
	r := newRig(t, signed("example.org.", exampleServer, "inside CNAME host.corp."))
	group := groupOf(dnstest.Start(t, dnstest.Address("10.0.0.1", 60)))
	r.route("corp", policy.Forward(group.AsStub()))
	r.want("inside.example.org", "NOERROR host.corp. 10.0.0.1")
	if asked := strings.Join(r.asked(), "\n"); strings.Contains(asked, "corp") {
		t.Errorf("the private name was sent to the internet:\n%s", asked)
	}
	r.route("lan", policy.Forward(group))
	r.want("host.lan", "SERVFAIL ede9")
	r.change(func(s *dns.ResolverSettings) { s.Insecure = []wire.Name{name("lan")} })
	r.want("host.lan", "NOERROR 10.0.0.1")
}

func TestDNS64(t *testing.T) {
	r := newRig(t, signed("example.org.", exampleServer, exampleRecords+"both A 198.51.100.5\nboth AAAA 2001:db8::5\nmapped A 198.51.100.6\nmapped AAAA ::ffff:198.51.100.6"),
		unsigned("in-addr.arpa.", spareServer, "4.3.2.1 PTR host.example.org."))
	r.want("www.example.org AAAA", "NOERROR ad")
	r.config.DNS64 = &dns.DNS64{Prefix: netip.MustParsePrefix("64:ff9b::/96"), Exclude: []netip.Prefix{netip.MustParsePrefix("::ffff:0:0/96")}, ReverseTTL: 60}
	r.route("off.wild.example.org", policy.Retune(0, 0, policy.Retuning{Set: policy.NoDNS64}))
	if reply := r.want("www.example.org AAAA +do", "NOERROR 64:ff9b::c633:6401"); len(reply.Answer) != 1 || reply.Answer[0].TTL != 300 {
		t.Error(reply.Answer)
	}
	r.want("alias.example.org AAAA", "NOERROR www.example.org. 64:ff9b::c633:6401")
	r.want("both.example.org AAAA", "NOERROR ad 2001:db8::5")
	r.want("mapped.example.org AAAA", "NOERROR 64:ff9b::c633:6406")
	r.want("mail.example.org AAAA", "NOERROR ad")
	r.want("nothing.example.org AAAA", "NXDOMAIN ad")
	r.want("www.example.org AAAA +cd", "NOERROR")
	r.want("off.wild.example.org AAAA", "NOERROR ad")
	reverse, _ := mdns.ReverseAddr("64:ff9b::1.2.3.4")
	r.want(reverse+" PTR", "NOERROR 4.3.2.1.in-addr.arpa. host.example.org.")
	r.on("a.b.c.example.org. A ", forge)
	r.want("a.b.c.example.org AAAA", "SERVFAIL ede6")
}

func TestDNS64DoesNotHideAPrivateAddress(t *testing.T) {
	r := newRig(t, unsigned("example.org.", exampleServer, "www A 198.51.100.1\nfour A 192.168.0.1\nsix AAAA 64:ff9b::10.0.0.1"))
	r.config.DNS64, r.config.RefuseRebinding = &dns.DNS64{Prefix: netip.MustParsePrefix("64:ff9b::/96")}, true
	r.server.Configure(r.config)
	r.want("www.example.org AAAA", "NOERROR 64:ff9b::c633:6401")
	refused := summary(r.ask("four.example.org"))
	if !strings.HasPrefix(refused, "REFUSED") {
		t.Fatal(refused)
	}
	r.want("four.example.org AAAA", refused)
	r.want("six.example.org AAAA", refused)
}

func TestRenumbering(t *testing.T) {
	r := newRig(t, signed("example.org.", exampleServer, exampleRecords+"two A 203.0.113.1\ntwo A 203.0.113.2\nsix AAAA 2001:db8:1::7"))
	mapping := func(from, to string, whole bool) policy.Mapping {
		return policy.Mapping{From: netip.MustParsePrefix(from), To: netip.MustParseAddr(to), Whole: whole}
	}
	r.config.Renumber = &policy.Renumbering{Mappings: []policy.Mapping{
		mapping("198.51.100.0/30", "10.9.8.255", false), mapping("203.0.113.0/24", "10.0.0.1", true), mapping("2001:db8::/32", "fd00:1::", false),
	}}
	r.route("own.wild.example.org", &policy.Renumbering{Mappings: []policy.Mapping{{Owner: name("own.wild.example.org"), To: netip.MustParseAddr("10.1.1.1")}}})
	for range 2 {
		if reply := r.want("alias.example.org +do", "NOERROR ede4 www.example.org. 10.9.8.253"); len(reply.Answer) != 3 {
			t.Error("the changed record keeps its signature, or the CNAME has lost its own")
		}
		r.want("two.example.org", "NOERROR ede4 10.0.0.1")
		r.want("six.example.org AAAA", "NOERROR ede4 fd00:1:1::7")
		r.want("own.wild.example.org", "NOERROR ede4 10.1.1.1")
		r.want("www.other.org", "NOERROR ad 198.51.100.9")
	}
}
