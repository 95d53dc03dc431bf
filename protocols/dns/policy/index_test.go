package policy

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/hearthcache/hearth/protocols/dns/upstream"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func groupAt(address string) *upstream.Group {
	return upstream.NewGroup(upstream.Target{Address: netip.AddrPortFrom(netip.MustParseAddr(address), 53)})
}

func tree(action Action, zones ...string) *Names {
	names := NewNames()
	id := names.Register(action)
	for _, zone := range zones {
		names.AddTree(mustName(zone), id)
	}
	return names
}

func queryFor(name, client string) *Query {
	q := &Query{Client: netip.AddrPortFrom(netip.MustParseAddr(client), 1), Server: netip.MustParseAddrPort("10.0.1.1:53")}
	q.SetQuestion(mustName(name), dns.TypeA, dns.ClassINET)
	return q
}

var (
	someNames   = rapid.SampledFrom([]string{"a", "b", "a.a", "b.a", "a.b.a", "c.c", "c"})
	someClients = rapid.SampledFrom([]string{"10.0.0.1", "10.0.1.1", "10.1.0.1", "203.0.113.1", "fd00::1", "fd00::1%eth0", "::ffff:10.0.0.1"})
)

func drawPolicy(t *rapid.T) *Policy {
	p := &Policy{Canned: NewCanned(), Clients: PrivateSubnets()}
	actions := rapid.SampledFrom([]Action{p.Canned.Deny, p.Canned.Refuse, p.Canned.Pass, Flags(NoCache, 0), Forward(groupAt("192.0.2.1")), Forward(groupAt("192.0.2.2"))})
	subnets := rapid.Map(rapid.SampledFrom([]string{"10.0.0.0/8", "10.0.0.0/8", "10.0.0.0/8", "10.0.0.0/24", "10.0.1.1/32", "0.0.0.0/0", "fd00::/8"}), netip.MustParsePrefix)
	rules := rapid.Custom(func(t *rapid.T) Rule {
		action := actions.Draw(t, "action")
		switch rapid.IntRange(0, 11).Draw(t, "kind") {
		case 11:
			return All(action)
		case 10:
			return WhenIn(action, subnets.Draw(t, "subnet"), rapid.Bool().Draw(t, "byServer"))
		case 9:
			return When(action, func(name wire.Name) bool { return name.Depth() == 2 })
		case 8, 7, 6:
			names := NewNames()
			names.AddExact(mustName(someNames.Draw(t, "name")), names.Register(action))
			return names
		}
		return tree(action, rapid.SliceOfN(someNames, 1, 2).Draw(t, "names")...)
	})
	for i, rule := range rapid.SliceOfN(rules, rapid.SampledFrom([]int{8, 50}).Draw(t, "least"), 100).Draw(t, "rules") {
		list, entry := &p.Rules, NewEntry(rule)
		if rapid.Bool().Draw(t, "view") {
			list, entry = &p.Views, NewView(subnets.Draw(t, "subnet"), rapid.IntRange(0, 4).Draw(t, "side") == 4, rule)
		}
		*list, entry.Label = append(*list, entry), fmt.Sprint(i)
	}
	return p
}

func TestIndexDecidesAsAPlainSearchDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		plain := drawPolicy(t)
		plain.Clients = append(plain.Clients, plain.Clients...) // enough for an index of their own
		indexed := Policy{Canned: plain.Canned, Clients: plain.Clients}
		// The lists grow as they do on the console, by steps and not always in place.
		for len(indexed.Rules) < len(plain.Rules) || len(indexed.Views) < len(plain.Views) {
			earlier, step := indexed, rapid.SampledFrom([]int{1, 1, 1, 2, 20, 100}).Draw(t, "step")
			indexed.Rules = append(indexed.Rules, plain.Rules[len(earlier.Rules):min(len(earlier.Rules)+step, len(plain.Rules))]...)
			indexed.Views = append(indexed.Views, plain.Views[len(earlier.Views):min(len(earlier.Views)+step, len(plain.Views))]...)
			indexed.Prepare(&earlier)
		}
		if indexed.DependsOnClient() != plain.DependsOnClient() {
			t.Fatal("DependsOnClient differs")
		}
		for range 10 {
			name, client := someNames.Draw(t, "asked"), someClients.Draw(t, "client")
			for _, step := range []func(*Policy, *Query){(*Policy).Decide, (*Policy).Route} {
				a, b := queryFor(name, client), queryFor(name, client)
				step(plain, a)
				if step(&indexed, b); fmt.Sprint(a.Verdict) != fmt.Sprint(b.Verdict) {
					t.Fatalf("%+v, and with the index %+v", a.Verdict, b.Verdict)
				}
			}
		}
	})
}

func TestAddingRulesOneByOneIndexesEachOnlyAFewTimes(t *testing.T) {
	const count = 2000
	p, indexed := Policy{Canned: NewCanned(), Clients: PrivateSubnets()}, 0
	for i := range count {
		earlier := p
		p.Rules = append(p.Rules, NewEntry(tree(p.Canned.Deny, fmt.Sprint("d", i))))
		if p.Prepare(&earlier); p.prepared.rules != nil {
			indexed += len(p.Rules) - p.prepared.rules.start
		}
	}
	parts := 0
	for part := p.prepared.rules; part != nil; part = part.earlier {
		parts++
	}
	if indexed > 50*count || parts > 3 {
		t.Errorf("%d rules were indexed, into %d parts", indexed, parts)
	}
	for i := range count {
		if p.Decide(queryFor(fmt.Sprint("x.d", i), "10.0.0.1")); p.Rules[i].Count() != 1 {
			t.Fatalf("rule %d did not match", i)
		}
	}
}

func TestRuleCalledUnreachableNeverDecides(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := drawPolicy(t)
		without := *p
		for _, list := range []*List{&without.Rules, &without.Views} {
			dead, live := map[*Entry]bool{}, List{}
			for entry := range list.Unreachable() {
				dead[entry] = true
			}
			for _, entry := range *list {
				if !dead[entry] {
					live = append(live, entry)
				}
			}
			*list = live
		}
		for range 20 {
			name, client := someNames.Draw(t, "asked"), someClients.Draw(t, "client")
			a, b := queryFor(name, client), queryFor(name, client)
			p.Decide(a)
			if without.Decide(b); fmt.Sprint(a.Verdict) != fmt.Sprint(b.Verdict) {
				t.Fatalf("%+v, and without those rules %+v", a.Verdict, b.Verdict)
			}
		}
	})
}

func TestPrivateZonesGoOnlyToPrivateUpstreamsUnlessNamed(t *testing.T) {
	public, canned := Forward(groupAt("192.0.2.1")), NewCanned()
	for i, c := range []struct {
		rules, views []Rule
		forwarded    string
	}{
		{rules: []Rule{All(public)}, forwarded: "x.test x.example"},
		{rules: []Rule{tree(public, ".")}, forwarded: "x.test x.example"},
		{rules: []Rule{All(canned.Pass), All(public)}, forwarded: "x.test x.example"},
		{views: []Rule{All(public)}, forwarded: "x.test x.example"},
		{rules: []Rule{All(Forward(groupAt("192.168.0.1")))}, forwarded: "nas.home.arpa 1.10.in-addr.arpa x.test x.example"},
		{rules: []Rule{tree(public, "home.arpa", "onion")}, forwarded: "nas.home.arpa x.onion"},
		{rules: []Rule{tree(canned.Pass, "in-addr.arpa"), All(public)}, forwarded: "1.10.in-addr.arpa x.test x.example"},
	} {
		p := &Policy{Canned: canned, Clients: PrivateSubnets()}
		for _, rule := range c.rules {
			p.Rules = append(p.Rules, NewEntry(rule))
		}
		for _, rule := range c.views {
			p.Views = append(p.Views, NewView(netip.MustParsePrefix("10.0.0.0/8"), false, rule))
		}
		var forwarded []string
		for name := range strings.FieldsSeq("nas.home.arpa 1.10.in-addr.arpa x.onion x.invalid localhost x.test x.example") {
			q := queryFor(name, "10.0.0.1")
			if p.Decide(q); q.Answer == nil {
				forwarded = append(forwarded, name)
			}
		}
		if got := strings.Join(forwarded, " "); got != c.forwarded {
			t.Errorf("config %d forwards %s", i, got)
		}
	}
}

func TestForwardThatAPassedQueryReachesIsNotUnreachable(t *testing.T) {
	canned := NewCanned()
	for _, names := range [][2]string{{"a", "b"}, {"b", "a"}} {
		list := List{
			NewEntry(tree(canned.Pass, "x."+names[0])), NewEntry(tree(canned.Deny, names[0])),
			NewEntry(tree(Forward(groupAt("192.0.2.1")), names[1])), NewEntry(tree(Forward(groupAt("192.0.2.2")), "a", "b")),
		}
		for entry := range list.Unreachable() {
			t.Errorf("%v: rule %d is called unreachable", names, slices.Index(list, entry))
		}
	}
}
