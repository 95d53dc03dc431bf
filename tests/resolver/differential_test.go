package resolver_test

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/hierarchy"
)

const (
	secure, insecure, failed = "NOERROR ad 198.51.100.1", "NOERROR 198.51.100.1", "SERVFAIL"
	someDigest               = "7B1A58F1C3E04D1D8A9C2F60B7E5D3A41F0C6E92B8D47A35C1E0F92D6B4A8C37"
)

// A comparison is a question and what Hearth must make of it. kresd and unbound are set where those differ, and why says why.
type comparison struct {
	question, wanted    string
	kresd, unbound, why string
}

func with(z hierarchy.Zone, change func(*hierarchy.Zone)) hierarchy.Zone {
	change(&z)
	return z
}

// without drops the lines of a signed zone that hold the text.
func without(name, text string) hierarchy.Zone {
	return with(leaf(name), func(z *hierarchy.Zone) {
		z.Edit = func(line string) string {
			if strings.Contains(line, text) {
				return ""
			}
			return line
		}
	})
}

func signedAs(name, keygen, signzone string) hierarchy.Zone {
	return with(leaf(name), func(z *hierarchy.Zone) { z.Keygen, z.Signzone = keygen, signzone })
}

func unsigned(name string) hierarchy.Zone {
	return with(leaf(name), func(z *hierarchy.Zone) { z.Unsigned = true })
}

func delegated(z hierarchy.Zone, to string) hierarchy.Zone {
	z.Delegation = z.Name + " NS " + to
	return z
}

func soundZones() []hierarchy.Zone {
	long := strings.Repeat(strings.Repeat("x", 60)+".", 3)
	return append(smallZones(),
		hierarchy.Zone{Name: "net.", Servers: []string{tldServer}, Signzone: "-n -t 0 -p", Edit: func(line string) string {
			if strings.Contains(line, " IN SOA ") { // ldns would put the delegation in the chain
				line += "\noptout.net. 3600 IN NS ns1.plain.net."
			}
			return line
		}},
		with(unsigned("optout.net."), func(z *hierarchy.Zone) { z.Delegation = "; added after signing" }),
		signedAs("nsec3.org.", "", "-n -t 5 -s aabb"), signedAs("signed.net.", "", ""), unsigned("plain.net."),
		signedAs("rsa512.org.", "-a RSASHA256 -b 512", ""), signedAs("sha512.org.", "-a RSASHA512 -b 1024", ""),
		signedAs("sha1.org.", "-a RSASHA1 -b 1024", ""), signedAs("sha1n3.org.", "-a RSASHA1-NSEC3-SHA1 -b 1024", "-n -t 0"),
		signedAs("p384.org.", "-a ECDSAP384SHA384", ""), signedAs("ed25519.org.", "-a ED25519", ""), signedAs("ed448.org.", "-a ED448", ""),
		leaf("hidden.nsec.org."), unsigned("unsigned.nsec.org."),
		with(leaf("deep.x.nsec3.org."), func(z *hierarchy.Zone) { z.Servers = []string{secondServer} }),
		with(leaf("island.plain.org."), func(z *hierarchy.Zone) { z.Servers = []string{secondServer} }),
		with(leaf("six.org."), func(z *hierarchy.Zone) { z.Servers = []string{sixServer} }),
		delegated(leaf("glueless.org."), "ns1.signed.net."),
		with(leaf("links.org."), func(z *hierarchy.Zone) {
			z.Records += "out CNAME www.signed.net.\ndown CNAME www.plain.org.\nmoved DNAME nsec3.org.\nlong DNAME " + long + "org.\n" +
				`odd CAA 0 issue "a\\b"` + "\nodd TYPE65280 \\# 2 0102\n"
			for i := range 20 {
				z.Records += fmt.Sprintf("big TXT %d%s\n", i, strings.Repeat("x", 200))
			}
		}))
}

func soundComparisons() (all []comparison) {
	for _, zone := range []string{"nsec.org", "nsec3.org", "plain.org"} {
		for question, wanted := range map[string]string{
			"www.%s": "NOERROR ad 198.51.100.1", "www.%s AAAA": "NOERROR ad", "mail.%s MX": "NOERROR ad 10 www.%s.",
			"nothing.%s": "NXDOMAIN ad", "x.y.nothing.%s": "NXDOMAIN ad", "x.www.%s": "NXDOMAIN ad", "b.c.%s": "NOERROR ad", "a.b.c.%s": "NOERROR ad 198.51.100.2",
			"alias.%s": "NOERROR ad 198.51.100.1 www.%s.", "alias.%s AAAA": "NOERROR ad www.%s.", "alias.%s CNAME": "NOERROR ad www.%s.",
			"dangling.%s": "NXDOMAIN ad nothing.%s.", "x.wild.%s": "NOERROR ad 198.51.100.3", "x.y.wild.%s": "NOERROR ad 198.51.100.3",
			"x.wild.%s TXT": "NOERROR ad", "x.own.wild.%s": "NXDOMAIN ad", "x.aliases.%s": "NOERROR ad 198.51.100.1 www.%s.",
			"%s NS": "NOERROR ad ns1.%s.", "www.%s DS": "NOERROR ad", "WwW.%s +plain": "NOERROR 198.51.100.1",
		} {
			if zone == "plain.org" {
				wanted = strings.Replace(wanted, " ad", "", 1)
			}
			all = append(all, comparison{question: strings.ReplaceAll(question, "%s", zone), wanted: strings.ReplaceAll(wanted, "%s", zone)})
		}
	}
	for _, zone := range strings.Fields("signed.net rsa512.org sha512.org sha1.org sha1n3.org p384.org ed25519.org ed448.org hidden.nsec.org deep.x.nsec3.org six.org glueless.org") {
		all = append(all, comparison{question: "www." + zone, wanted: secure}, comparison{question: "nothing." + zone, wanted: "NXDOMAIN ad"})
	}
	for _, zone := range strings.Fields("plain.net optout.net unsigned.nsec.org island.plain.org") {
		all = append(all, comparison{question: "www." + zone, wanted: insecure}, comparison{question: "nothing." + zone, wanted: "NXDOMAIN"})
	}
	all = append(all, []comparison{
		{question: "nothing", wanted: "NXDOMAIN ad"},
		{question: "nothing.net", wanted: "NXDOMAIN"},
		{question: "plain.org DS", wanted: "NOERROR ad"},
		{question: "nsec.org DS", wanted: "NOERROR ad ds"},
		{question: "nsec.org DNSKEY", wanted: "NOERROR ad dnskey"},
		{question: "www.nsec.org +do", wanted: secure + " sig"},
		{question: "y.wild.nsec3.org +do", wanted: "NOERROR ad 198.51.100.3 sig"},
		{question: "out.links.org", wanted: secure + " www.signed.net."},
		{question: "down.links.org", wanted: insecure + " www.plain.org."},
		{question: "www.moved.links.org", wanted: secure + " nsec3.org. www.nsec3.org."},
		{question: "odd.links.org CAA", wanted: `NOERROR ad 0 issue "ab"`}, // the library prints no backslash
		{question: "big.links.org TXT", wanted: "NOERROR ad" + strings.Repeat(" txt", 20)},
	}...)
	slices.SortFunc(all, func(a, b comparison) int { return cmp.Compare(a.question, b.question) })
	return all
}

func brokenZones() []hierarchy.Zone {
	zones := []hierarchy.Zone{
		signedAs("expired.org.", "", "-i 20200101 -e 20200201"), signedAs("future.org.", "", "-i 20500101 -e 20500201"),
		signedAs("costly.org.", "", "-n -t 200"), signedAs("fifty-one.org.", "", "-n -t 51"),
		without("nosig.org.", "RRSIG A "), without("nosigs.org.", "RRSIG "), without("nokey.org.", "IN DNSKEY"), without("nonsec.org.", "IN NSEC"),
		with(leaf("changed.org."), func(z *hierarchy.Zone) {
			z.Edit = func(line string) string { return strings.Replace(line, "A 198.51.100.1", "A 203.0.113.66", 1) }
		}),
		with(leaf("wrongds.org."), func(z *hierarchy.Zone) { z.DS = "wrongds.org. DS 1 13 2 " + someDigest }),
		with(leaf("oddalg.org."), func(z *hierarchy.Zone) { z.DS = "oddalg.org. DS 1 200 2 " + someDigest }),
		with(leaf("odddigest.org."), func(z *hierarchy.Zone) { z.DS = "odddigest.org. DS 1 13 200 " + someDigest }),
		with(leaf("loop.org."), func(z *hierarchy.Zone) { z.Records = "a CNAME b\nb CNAME a" }),
		with(leaf("lame.org."), func(z *hierarchy.Zone) { z.Delegation = "lame.org. NS ns1.deep.x.nsec3.org." }),
		with(leaf("halflame.org."), func(z *hierarchy.Zone) {
			z.Delegation = "halflame.org. NS ns1.six.org.\nhalflame.org. NS ns1.nsec.org."
		}),
		with(unsigned("local.org."), func(z *hierarchy.Zone) { z.Delegation = "local.org. NS ns.local.org.\nns.local.org. A 127.0.0.1" }),
		delegated(unsigned("cycle.org."), "ns.cycle.net."), delegated(unsigned("cycle.net."), "ns.cycle.org."),
	}
	for _, name := range strings.Fields("stripped signer halfproof nowildproof nxent") {
		zones = append(zones, leaf(name+".org."))
	}
	for _, name := range strings.Fields("noaa lower noedns tconly badent nosoa poison") {
		zones = append(zones, with(unsigned(name+".org."), func(z *hierarchy.Zone) { z.Servers = []string{fmt.Sprint("192.0.2.", 10+len(name)%3)} }))
	}
	return zones
}

func dropping(section []dns.RR, unwanted func(dns.RR) bool) []dns.RR {
	return slices.DeleteFunc(section, unwanted)
}

func isOrSigns(rtype uint16) func(dns.RR) bool {
	return func(rr dns.RR) bool {
		signature, signs := rr.(*dns.RRSIG)
		return rr.Header().Rrtype == rtype || signs && signature.TypeCovered == rtype
	}
}

// misbehave plays the sloppy and the broken servers, by the zone that the name is in.
func misbehave(query, reply *dns.Msg, tcp bool) bool {
	name := strings.ToLower(query.Question[0].Name)
	labels := dns.SplitDomainName(name)
	if len(labels) < 2 {
		return true
	}
	zone, fromChild := labels[len(labels)-2], reply.Authoritative && query.Question[0].Qtype != dns.TypeDS
	if zone == "stripped" {
		reply.Answer, reply.Ns = dropping(reply.Answer, isOrSigns(dns.TypeDS)), dropping(reply.Ns, isOrSigns(dns.TypeDS))
	}
	if !fromChild {
		return true
	}
	switch empty := len(reply.Answer) == 0 && strings.HasPrefix(strings.TrimPrefix(name, "b."), "c."); {
	case zone == "signer" && len(labels) == 3 && len(reply.Answer) == 2:
		reply.Answer[1].(*dns.RRSIG).SignerName = "nsec.org."
	case zone == "halfproof" && reply.Rcode == dns.RcodeNameError:
		reply.Ns = dropping(reply.Ns, func(rr dns.RR) bool {
			return isOrSigns(dns.TypeNSEC)(rr) && strings.EqualFold(rr.Header().Name, "halfproof.org.")
		})
	case zone == "nowildproof" && len(reply.Answer) > 0:
		reply.Ns = nil
	case (zone == "nxent" || zone == "badent") && empty:
		reply.Rcode = dns.RcodeNameError
	case zone == "noaa":
		reply.Authoritative = false
	case zone == "lower":
		reply.Question[0].Name = name
	case zone == "noedns" && query.IsEdns0() != nil:
		*reply = *new(dns.Msg).SetRcode(query, dns.RcodeFormatError)
	case zone == "tconly" && !tcp:
		reply.Truncated, reply.Answer, reply.Ns, reply.Extra = true, nil, nil, nil
	case zone == "nosoa":
		reply.Ns = nil
	case zone == "poison" && labels[0] == "www":
		alias, _ := dns.NewRR(name + " CNAME mail.plain.net.")
		forged, _ := dns.NewRR("mail.plain.net. A 203.0.113.66")
		reply.Answer = []dns.RR{alias, forged}
	}
	return true
}

func brokenComparisons() (all []comparison) {
	for _, zone := range strings.Fields("expired future nosig nosigs nokey changed wrongds stripped signer lame local cycle") {
		all = append(all, comparison{question: "www." + zone + ".org", wanted: failed})
	}
	for _, zone := range strings.Fields("oddalg odddigest noaa lower noedns tconly") {
		all = append(all, comparison{question: "www." + zone + ".org", wanted: insecure})
	}
	return append(all, []comparison{
		{question: "www.expired.org +cd", wanted: insecure},
		{question: "www.nsec.org +cd", wanted: insecure, unbound: secure, why: "it has validated the record before"},
		{question: "www.halflame.org", wanted: secure},
		{question: "a.loop.org", wanted: failed, kresd: "SERVFAIL a.loop.org. b.loop.org.", why: "it sends what it has gathered"},
		{question: "www.nonsec.org", wanted: secure},
		{question: "nothing.nonsec.org", wanted: failed},
		{question: "www.nonsec.org AAAA", wanted: failed},
		{question: "nothing.halfproof.org", wanted: failed},
		{question: "x.wild.nowildproof.org", wanted: failed},
		{question: "www.costly.org", wanted: secure},
		{question: "nothing.costly.org", wanted: "NXDOMAIN"},
		{question: "nothing.fifty-one.org", wanted: "NXDOMAIN", unbound: "NXDOMAIN ad", why: "it allows 150 iterations"},
		{question: "a.b.c.badent.org", wanted: "NOERROR 198.51.100.2"},
		{question: "a.b.c.nxent.org", wanted: "NOERROR ad 198.51.100.2"},
		{question: "b.c.nxent.org", wanted: failed, unbound: "NOERROR ad", why: "it corrects a response code that the proof contradicts"},
		{question: "www.nosoa.org AAAA", wanted: "NOERROR"},
		{question: "nothing.nosoa.org", wanted: "NXDOMAIN"},
		{question: "www.poison.org", wanted: "NOERROR mail.plain.net."},
		{question: "optout.net DS", wanted: "NOERROR"},
		{question: "www.nsec.org RRSIG", wanted: "NOERROR sig sig"},
		{question: strings.Repeat("y", 63) + ".yyyyyy.long.links.org", wanted: "YXDOMAIN ad dname", unbound: "YXDOMAIN dname dname", why: "it does not validate this code, and repeats the DNAME"},
	}...)
}

func compare(t *testing.T, server string, c client, comparisons []comparison) {
	for _, k := range comparisons {
		wanted := cmp.Or(map[string]string{"kresd": k.kresd, "unbound": k.unbound}[server], k.wanted)
		if got := summary(c.ask(k.question)); got != wanted && (wanted == k.wanted || got != k.wanted) { // a newer peer may agree
			t.Errorf("%s, %s: got %q, want %q (%s)", server, k.question, got, wanted, cmp.Or(k.why, "all agree"))
		}
	}
}

func TestAnswersAgreeWithKnotAndUnbound(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	in := startInternet(t, append(soundZones(), brokenZones()...), misbehave)
	sound, broken := soundComparisons(), brokenComparisons()
	clients, cost := map[string]client{}, map[string]int64{}
	for server, start := range map[string]func() client{
		"hearth": func() client { return in.startHearth("").client }, "kresd": func() client { return in.startKnot("") },
		"unbound": func() client { return in.startUnbound("") },
	} {
		before := in.Queries()
		clients[server] = start()
		compare(t, server, clients[server], sound)
		cost[server] = in.Queries() - before
	}
	if t.Logf("queries upstream for %d questions, from a cold start: %v", len(sound), cost); cost["hearth"] > cost["unbound"] {
		t.Error("Hearth asks more often than Unbound")
	}

	// Hearth validates again what Unbound passes on with CD.
	clients["hearth through unbound"] = in.startHearth(fmt.Sprintf("policy.add(policy.all(policy.FORWARD('127.0.0.1@%d')))", clients["unbound"].port)).client
	var servers sync.WaitGroup
	for server, c := range clients {
		servers.Go(func() {
			compare(t, server, c, sound)
			if server != "hearth through unbound" {
				compare(t, server, c, broken)
			}
		})
	}
	servers.Wait()
	for _, zone := range strings.Fields("expired nosig changed wrongds signer") {
		clients["hearth through unbound"].want("www."+zone+".org", failed)
	}

	t.Log("and the peers can validate what Hearth passes on, be it made from earlier proofs")
	target := fmt.Sprint("127.0.0.1@", clients["hearth"].port)
	compare(t, "unbound through hearth", in.startUnbound("do-not-query-localhost: no\nforward-zone:\nname: .\nforward-addr: "+target), sound)
}
