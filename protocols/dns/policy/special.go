package policy

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const localhostTTL = 900

// specialNames answers for the names that mean nothing on the internet (RFC 6761,
// 6303, 7686, 7793 and 8375), unless a rule names them and forwards them.
type specialNames struct {
	names *Names
	// A rule for all names may send test and local to any upstream, the zones of
	// private to one with a private address, and the others nowhere.
	private ActionID
}

// keeps reports whether the query is answered here although it has a Group from a rule for all names, or has none.
func (s *specialNames) keeps(q *Query) bool {
	name := q.Name()
	if len(name) < len("\x04test\x00") {
		return false
	}
	switch string(name[len(name)-5:]) { // which rules out most names without a search
	case "arpa\x00", "alid\x00", "nion\x00", "host\x00":
	case "ocal\x00", "test\x00": // these may go anywhere
		if q.Group != nil {
			return false
		}
	default:
		return false
	}
	id := s.names.table.find(name)
	return id != 0 && (id != s.private || q.Group == nil || !q.Group.IsPrivate())
}

func (s *specialNames) answer(q *Query) {
	q.Group, q.Rule = nil, "special-use names"
	s.names.Match(q).Apply(q)
}

func newSpecialNames() *specialNames {
	names := NewNames()
	denial := *Deny("This name is for local use and is not forwarded unless a rule says so.", wire.Extended(dns.ExtendedErrorCodeNotSupported)).(*respond)
	denial.denied = false
	s, others := &specialNames{names, names.Register(&denial)}, names.Register(&denial)
	for id, zones := range map[ActionID][]string{s.private: privateZones(), others: {"test", "local", "invalid", "onion"}} {
		for _, zone := range zones {
			names.AddTree(mustName(zone), id)
		}
	}

	localhost := mustName("localhost")
	record := func(rtype uint16, data []byte) wire.Record {
		return wire.Record{Type: rtype, TTL: localhostTTL, Data: data}
	}
	addresses := []wire.Record{record(dns.TypeA, []byte{127, 0, 0, 1}), record(dns.TypeAAAA, netip.IPv6Loopback().AsSlice())}
	apex := []wire.Record{record(dns.TypeNS, localhost), localSOA(nil, string(localhost), denialTTL)}
	pointer := record(dns.TypePTR, localhost)
	serve := func(zone wire.Name, records ...wire.Record) ActionID {
		data := &localData{other: negative(zone, dns.RcodeSuccess)}
		for _, r := range records {
			data.byType = append(data.byType, typedAnswer{r.Type, wire.Empty(wire.AA, dns.RcodeSuccess, 0).With(wire.AnswerSection, r)})
		}
		return names.Register(data)
	}
	names.AddExact(localhost, serve(localhost, append(addresses, apex...)...))
	names.AddBelow(localhost, serve(localhost, addresses...))

	reverse4, reverse6 := mustName("127.in-addr.arpa"), mustName("1."+strings.Repeat("0.", 31)+"ip6.arpa")
	for _, zone := range []wire.Name{reverse4, reverse6} {
		names.AddBelow(zone, names.Register(&respond{answer: negative(zone, dns.RcodeNameError)}))
	}
	names.AddExact(reverse4, serve(reverse4, apex...))
	names.AddExact(mustName("0.127.in-addr.arpa"), serve(reverse4))
	names.AddExact(mustName("0.0.127.in-addr.arpa"), serve(reverse4))
	names.AddExact(mustName("1.0.0.127.in-addr.arpa"), serve(reverse4, pointer))
	names.AddExact(reverse6, serve(reverse6, append(apex, pointer)...))
	return s
}

func negative(zone wire.Name, rcode int) wire.Answer {
	return wire.Empty(wire.AA, rcode, 0).With(wire.AuthoritySection, localSOA(zone, "\x09localhost\x00", denialTTL))
}

func privateZones() []string {
	zones := []string{"home.arpa"}
	for _, network := range []string{"0", "10", "254.169", "168.192", "2.0.192", "100.51.198", "113.0.203", "255.255.255.255"} {
		zones = append(zones, network+".in-addr.arpa")
	}
	for second := 16; second < 32; second++ {
		zones = append(zones, fmt.Sprintf("%d.172.in-addr.arpa", second))
	}
	for second := 64; second < 128; second++ {
		zones = append(zones, fmt.Sprintf("%d.100.in-addr.arpa", second))
	}
	for _, network := range []string{strings.Repeat("0.", 31) + "0", "d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2"} {
		zones = append(zones, network+".ip6.arpa")
	}
	return zones
}

func mustName(text string) wire.Name {
	name, err := wire.ParseName(text)
	if err != nil {
		panic(err)
	}
	return name
}
