package resolver_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	mdns "github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/servestale"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/internal/authority"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnssec"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/internal/simnet"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

var chains = map[string]dnssec.Chain{"NSEC": {}, "NSEC3": {Hashed: true}, "NSEC3 with salt": {Hashed: true, Iterations: 50, Salt: "salt"}}

// secureAnswers are questions about exampleRecords.
var secureAnswers = map[string]string{
	"www.example.org":          "NOERROR ad 198.51.100.1",
	"mail.example.org MX":      "NOERROR ad 10 WWW.Example.Org.",
	"alias.example.org":        "NOERROR ad www.example.org. 198.51.100.1",
	"www.moved.example.org":    "NOERROR ad other.org. www.other.org. 198.51.100.9",
	"nothing.example.org":      "NXDOMAIN ad",
	"zzz.example.org":          "NXDOMAIN ad",
	"x.www.example.org":        "NXDOMAIN ad",
	"x.own.wild.example.org":   "NXDOMAIN ad",
	"www.example.org AAAA":     "NOERROR ad",
	"www.example.org DS":       "NOERROR ad",
	"example.org AAAA":         "NOERROR ad",
	"b.c.example.org":          "NOERROR ad",
	"wild.example.org":         "NOERROR ad",
	"x.wild.example.org":       "NOERROR ad 198.51.100.3",
	"x.y.wild.example.org":     "NOERROR ad 198.51.100.3",
	"*.wild.example.org":       "NOERROR ad 198.51.100.3",
	"*.y.wild.example.org":     "NOERROR ad 198.51.100.3",
	"own.wild.example.org":     "NOERROR ad 198.51.100.4",
	"x.wild.example.org AAAA":  "NOERROR ad",
	"x.aliases.example.org":    "NOERROR ad www.example.org. 198.51.100.1",
	"x.aliases.example.org MX": "NOERROR ad www.example.org.",
	"nothing":                  "NXDOMAIN ad",
	". DS":                     "NOERROR ad",
}

func chainRig(t testing.TB, chain dnssec.Chain, more ...*simnet.Zone) *rig {
	zones := []*simnet.Zone{signed(".", rootServer, ""), signed("org.", orgServer, ""), signed("example.org.", exampleServer, exampleRecords)}
	for _, z := range zones {
		z.Signer.Chain = chain
	}
	return newRig(t, append(zones, more...)...)
}

func eachChain(t *testing.T, test func(t *testing.T, chain dnssec.Chain)) {
	for title, chain := range chains {
		t.Run(title, func(t *testing.T) { test(t, chain) })
	}
}

func TestSecureAnswersAndDenials(t *testing.T) {
	eachChain(t, func(t *testing.T, chain dnssec.Chain) {
		r := chainRig(t, chain)
		for question, wanted := range secureAnswers {
			r.forget()
			r.want(question, wanted)
		}
		// With a warm cache, answers are made from earlier proofs, and must be the same.
		for _, flags := range []string{"", " +do"} {
			for question, wanted := range secureAnswers {
				r.want(question+flags, wanted)
			}
		}
		if r.stat("synthesised") == 0 {
			t.Error("no answer was synthesised")
		}
	})
}

func TestProofWithAnyRecordMissingIsBogus(t *testing.T) {
	eachChain(t, func(t *testing.T, chain dnssec.Chain) {
		r := chainRig(t, chain)
		r.change(func(s *dns.ResolverSettings) { s.Tuning = policy.NoMinimize })
		for _, question := range []string{"nothing.example.org A", "www.example.org AAAA", "b.c.example.org A", "x.wild.example.org A", "x.wild.example.org AAAA"} {
			r.script = nil
			r.forget()
			for _, needed := range r.ask(question + " +do").Authority {
				if needed.Type == mdns.TypeSOA {
					continue
				}
				r.script = nil
				r.forget()
				r.on(exampleServer+" "+strings.Replace(question, " ", ". ", 1)+" ", dropIf(func(have packet.Record) bool {
					return bytes.Equal(have.Owner, needed.Owner) && have.Type == needed.Type && have.Covered() == needed.Covered()
				}))
				if got := summary(r.ask(question)); got != "SERVFAIL ede12" && got != "SERVFAIL ede10" {
					t.Errorf("%s without %s %d: %s", question, needed.Owner, needed.Type, got)
				}
			}
		}
	})
}

// Every genuine span of the zone is on offer, and none may deny what exists.
func TestGenuineSpansDenyNothingThatExists(t *testing.T) {
	eachChain(t, func(t *testing.T, chain dnssec.Chain) {
		r := chainRig(t, chain)
		r.change(func(s *dns.ResolverSettings) { s.Tuning = policy.NoMinimize })
		spans := slices.DeleteFunc(r.all("example.org."), func(r packet.Record) bool {
			return !slices.Contains([]uint16{mdns.TypeNSEC, mdns.TypeNSEC3}, max(r.Covered(), r.Type)) && r.Covered() != mdns.TypeNSEC
		})
		for question, codes := range map[string][]int{
			"www.example.org. A": {0, 3}, "alias.example.org. AAAA": {0, 3}, "x.wild.example.org. A": {0, 3}, "x.aliases.example.org. A": {0, 3},
			"www.moved.example.org. A": {0, 3}, "b.c.example.org. A": {3}, "x.wild.example.org. AAAA": {3}, "nothing.example.org. A": {0},
		} {
			for _, code := range codes {
				r.script = nil
				r.forget()
				r.on(exampleServer+" "+question+" ", r.deny("example.org.", code, spans))
				if reply := r.ask(question); reply.Rcode != mdns.RcodeServerFailure {
					t.Errorf("%s denied with code %d: %s", question, code, summary(reply))
				}
			}
		}
		r.script = nil
		r.forget()
		replay := r.genuine("example.org.", "*.wild.example.org.", mdns.TypeA)
		r.on(exampleServer+" own.wild.example.org. A", func(reply *packet.Message) {
			reply.Answer, reply.Authority = owned("own.wild.example.org", replay), spans
		})
		r.on(" x.own.wild.example.org. A", func(reply *packet.Message) {
			reply.Rcode, reply.Answer, reply.Authority = 0, owned("x.own.wild.example.org", replay), spans
		})
		r.want("own.wild.example.org", "SERVFAIL ede12")
		r.want("x.own.wild.example.org", "SERVFAIL ede12")
	})
}

func owned(owner string, set []packet.Record) []packet.Record {
	set = slices.Clone(set)
	for i := range set {
		set[i].Owner = name(owner)
	}
	return set
}

func TestForgedRepliesAreBogus(t *testing.T) {
	const www, forged = exampleServer + " www.example.org. A ", "www.example.org. A 203.0.113.66"
	unsign := dropIf(func(r packet.Record) bool { return r.Type == mdns.TypeRRSIG })
	for title, c := range map[string]struct {
		script func(r *rig)
		wanted string
	}{
		"changed data":            {func(r *rig) { r.on(www, func(m *packet.Message) { m.Answer[0].Data = []byte{203, 0, 113, 66} }) }, "ede6"},
		"added data":              {func(r *rig) { r.on(www, func(m *packet.Message) { m.Answer = append(m.Answer, records(forged)...) }) }, "ede6"},
		"no signature":            {func(r *rig) { r.on(www, unsign) }, "ede10"},
		"no signatures at all":    {func(r *rig) { r.on(exampleServer, unsign) }, "ede10"},
		"signed by a sibling":     {func(r *rig) { r.on(www, answer(r.signedBy("other.org.", forged))) }, "ede6"},
		"signed by the parent":    {func(r *rig) { r.on(www, answer(r.signedBy("org.", forged))) }, "ede6"},
		"signed by a text suffix": {func(r *rig) { r.on(www, answer(r.signedBy("ample.org.", forged))) }, "ede6"},
		"signed by an unknown key": {func(r *rig) {
			r.zone("example.org.").Signer.Keys[0] = r.newKey("example.org.", mdns.ED25519)
			r.on(www, answer(r.signedBy("example.org.", forged)))
		}, "ede9"},
		"signed by a name that is no zone": {func(r *rig) {
			r.zone("example.org.").Signer.Keys[0].Public.Hdr.Name = "www.example.org."
			r.on(www, answer(r.signedBy("example.org.", forged)))
		}, "ede6"},
		"no DNSKEY": {func(r *rig) { r.on("example.org. DNSKEY", drop(mdns.TypeDNSKEY)) }, "ede9"},
		"added key": {func(r *rig) {
			r.on("example.org. DNSKEY", func(m *packet.Message) {
				m.Answer = append(m.Answer, owned("example.org", r.genuine("org.", "org.", mdns.TypeDNSKEY)[:1])...)
			})
		}, "ede6"},
		"stripped DS": {func(r *rig) { r.on(orgServer, drop(mdns.TypeDS)) }, "ede12"},
		"unsigned DS": {func(r *rig) { r.on(orgServer+" example.org.", unsign) }, "ede10"},
		"the child denies its DS": {func(r *rig) {
			r.on(orgServer+" example.org. A", drop(mdns.TypeDS))
			r.on(orgServer+" example.org. DS", r.deny("example.org.", 0, r.genuine("example.org.", "example.org.", mdns.TypeNSEC)))
		}, "ede6"},
		"a referral where there is no cut": {func(r *rig) {
			proof := r.genuine("example.org.", "www.example.org.", mdns.TypeNSEC)
			r.on(www, func(m *packet.Message) {
				m.Answer, m.Authority, m.Additional = nil, append(records("www.example.org. NS ns.www.example.org."), proof...), records("ns.www.example.org. A "+spareServer)
			})
			r.on(spareServer, answer(records(forged)))
		}, "ede10"},
		"the parent's NSEC denies a name under the cut": {func(r *rig) {
			r.change(func(s *dns.ResolverSettings) { s.Tuning = policy.NoMinimize })
			r.on(orgServer+" www.", r.deny("org.", mdns.RcodeNameError, r.signedBy("org.", "example.org. NSEC other.org. NS DS RRSIG NSEC"), r.signedBy("org.", "org. NSEC example.org. NS SOA RRSIG NSEC")))
		}, "ede12"},
		"an NSEC from a wildcard": {func(r *rig) {
			r.on(www, r.deny("example.org.", 0, owned("www.example.org", r.signedBy("example.org.", "*.example.org. NSEC zzz.example.org. TXT RRSIG NSEC"))))
		}, "ede6"},
		"an NSEC that leads out of the zone": {func(r *rig) {
			r.on(www, r.deny("example.org.", mdns.RcodeNameError, r.signedBy("example.org.", "example.org. NSEC zzz. NS SOA RRSIG NSEC")))
		}, "ede12"},
		"a wildcard above the signer": {func(r *rig) {
			r.on(www, answer(owned("www.example.org", r.signedBy("example.org.", "*.org. A 203.0.113.66"))))
		}, "ede6"},
		"NSEC3 of an unknown hash": {func(r *rig) {
			r.on(www, r.deny("example.org.", 0, r.signedBy("example.org.", mdns.HashName("www.example.org.", 1, 0, "")+".example.org. NSEC3 2 0 0 - "+strings.Repeat("V", 32))))
		}, "ede12"},
		"costly NSEC3 with a bad signature": {func(r *rig) {
			span := r.signedBy("example.org.", strings.Repeat("0", 32)+".example.org. NSEC3 1 0 0 - "+strings.Repeat("V", 32))
			span[0].Data[2] = 1
			r.on(www, r.deny("example.org.", mdns.RcodeNameError, span))
		}, "ede6"},
	} {
		t.Run(title, func(t *testing.T) {
			r := newRig(t, signed("ample.org.", otherServer, ""))
			c.script(r)
			if reply := r.want("www.example.org +do", "SERVFAIL "+c.wanted); len(reply.Authority) > 0 || r.stat("bogus") != 1 {
				t.Error(reply.Authority, r.stat("bogus"))
			}
		})
	}
}

func TestSignaturesHoldOnlyBetweenTheirDates(t *testing.T) {
	r := newRig(t)
	signer, now := r.zone("example.org.").Signer, r.clock.Wall()
	signer.From, signer.Until = now.Add(10*time.Second), now.Add(110*time.Second)
	r.publish()
	r.config.MinTTL = 3000
	r.start()
	r.want("www.example.org", "SERVFAIL ede8")
	r.clock.Advance(10 * time.Second)
	for _, question := range []string{"www.example.org", "nothing.example.org", "nothing2.example.org", "away.example.org"} {
		reply := r.ask(question)
		if ttl := slices.Concat(reply.Answer, reply.Authority)[0].TTL; ttl != 100 || reply.Flags&wire.AD == 0 {
			t.Errorf("%s: %s with a TTL of %d", question, summary(reply), ttl)
		}
	}
	r.clock.Advance(101 * time.Second)
	r.want("www.example.org", "SERVFAIL ede7")
	r.want("nothing3.example.org", "SERVFAIL ede7")
	r.want("www.example.org +cd", "NOERROR 198.51.100.1")
	if trace := r.trace("www.example.org"); !strings.Contains(trace, "the chain of trust breaks at example.org.: example.org. DNSKEY: the signature by key") {
		t.Error(trace)
	}

	r.change(func(s *dns.ResolverSettings) { s.OverrideTime = now.Unix() - 50 })
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
	r.clock.Advance(50 * time.Second)
	r.want("www.example.org", "SERVFAIL ede7")
}

func TestStaleAnswerEndsWithItsSignature(t *testing.T) {
	r := newRig(t, signed("example.org.", exampleServer, "www 60 A 198.51.100.1"))
	r.zone("example.org.").Signer.Until = r.clock.Wall().Add(10 * time.Minute)
	r.publish()
	r.must(r.engine.LoadModule(servestale.Spec()))
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
	r.silence(exampleServer)
	r.clock.Advance(9 * time.Minute)
	r.want("www.example.org", "NOERROR ad ede3 198.51.100.1")
	r.clock.Advance(time.Minute)
	r.want("www.example.org", "SERVFAIL ede22")
}

func TestRaisedTTLIsCutToTheSignedOne(t *testing.T) {
	r := newRig(t)
	r.on(" www.", func(reply *packet.Message) { reply.Answer[0].TTL, reply.Answer[1].TTL = 80000, 80000 })
	if reply := r.want("www.example.org", "NOERROR ad 198.51.100.1"); reply.Answer[0].TTL != 3600 {
		t.Error(reply.Answer[0].TTL)
	}
}

func TestEveryAlgorithmAndDigest(t *testing.T) {
	for _, algorithm := range []uint8{5, 7, 8, 10, 13, 14, 15} {
		r := newRig(t)
		key, zone := r.newKey("example.org.", algorithm), r.zone("example.org.")
		zone.Signer.Keys, zone.Records = []authority.Key{key}, "www A 198.51.100.1"
		zone.DS = key.Public.ToDS([]uint8{mdns.SHA1, mdns.SHA256, mdns.SHA384}[algorithm%3]).String()
		r.publish()
		r.want("www.example.org", "NOERROR ad 198.51.100.1")
		r.on(" www.", func(reply *packet.Message) { reply.Answer[0].Data = []byte{203, 0, 113, 66} })
		r.want("www.example.org +do", "SERVFAIL ede6")
	}
}

func TestDSSets(t *testing.T) {
	wrong := func(tag uint16, algorithm, digest, size int) string {
		return fmt.Sprintf("example.org. DS %d %d %d %s\n", tag, algorithm, digest, strings.Repeat("ab", size))
	}
	r := newRig(t)
	key := r.zone("example.org.").Signer.Keys[0]
	tag, good, weak := key.Public.KeyTag(), key.DS()+"\n", key.Public.ToDS(mdns.SHA1).String()+"\n"
	for ds, wanted := range map[string]string{
		"; none":                                "NOERROR 198.51.100.1",
		wrong(tag, 13, 2, 32):                   "SERVFAIL ede9",
		wrong(tag, 13, 2, 32) + good:            "NOERROR ad 198.51.100.1",
		wrong(tag, 13, 2, 32) + weak:            "SERVFAIL ede9",
		wrong(tag, 13, 5, 64) + weak:            "NOERROR ad 198.51.100.1",
		wrong(tag, 200, 2, 32) + good:           "NOERROR ad 198.51.100.1",
		wrong(tag, 1, 2, 32):                    "NOERROR ede1 198.51.100.1",
		wrong(1, 3, 2, 32) + wrong(1, 6, 2, 32): "NOERROR ede1 198.51.100.1",
		wrong(tag, 13, 5, 64):                   "NOERROR ede2 198.51.100.1",
	} {
		r.zone("example.org.").DS = ds
		r.publish()
		r.start()
		r.want("www.example.org", wanted)
	}
}

func TestKeyThatTheDSNamesMustSignTheKeys(t *testing.T) {
	r := newRig(t)
	zone, standby := r.zone("example.org."), r.newKey("example.org.", mdns.ECDSAP256SHA256)
	zone.Signer.Standby, zone.DS = []authority.Key{standby}, standby.DS()
	r.publish()
	r.want("www.example.org", "SERVFAIL ede9")

	for _, flags := range []uint16{mdns.ZONE | mdns.REVOKE, mdns.SEP} {
		zone.Signer.Keys[0].Public.Flags, zone.DS = flags, ""
		r.publish()
		r.start()
		r.want("www.example.org", "SERVFAIL ede9")
	}
}

// colliding returns keys with the tag of a zone's key: two words swapped leave the sum alone.
func colliding(key packet.Record, count int) (keys []packet.Record) {
	for i := 0; len(keys) < count; i++ {
		other := key
		other.Data = slices.Clone(key.Data)
		a, b := 4+2*(i%30), 4+2*((i%30+i/30+1)%32)
		other.Data[a], other.Data[b] = other.Data[b], other.Data[a]
		if !bytes.Equal(other.Data, key.Data) {
			keys = append(keys, other)
		}
	}
	return keys
}

func TestCollidingKeyTags(t *testing.T) {
	for count, wanted := range map[int]string{3: "NOERROR ad 198.51.100.1", 100: "SERVFAIL ede6"} {
		r := newRig(t)
		real := r.genuine("example.org.", "example.org.", mdns.TypeDNSKEY)[0]
		keys := append(colliding(real, count), real)
		signatures, err := r.zone("example.org.").Signer.SignSet(keys)
		r.must(err)
		r.on("example.org. DNSKEY", answer(append(keys, signatures...)))
		r.want("www.example.org", wanted)
	}
}

func TestUnsignedZones(t *testing.T) {
	eachChain(t, func(t *testing.T, chain dnssec.Chain) {
		island := signed("island.plain.org.", otherServer, "www A 198.51.100.6")
		r := chainRig(t, chain, unsigned("plain.org.", spareServer, "www A 198.51.100.5\nback CNAME www.example.org."), island,
			unsigned("hidden.example.org.", exampleServer, "www A 198.51.100.7"), signed("a.shown.example.org.", exampleServer, "www A 198.51.100.8"),
			signed("deep.a.shown.example.org.", spareServer, "out CNAME www.plain.org."))
		for question, wanted := range map[string]string{
			"www.plain.org": "NOERROR 198.51.100.5", "nothing.plain.org": "NXDOMAIN", "plain.org DS": "NOERROR ad",
			"www.island.plain.org": "NOERROR 198.51.100.6", "back.plain.org": "NOERROR www.example.org. 198.51.100.1",
			"www.hidden.example.org": "NOERROR 198.51.100.7", "nothing.hidden.example.org": "NXDOMAIN",
			"www.a.shown.example.org": "NOERROR ad 198.51.100.8", "out.deep.a.shown.example.org": "NOERROR www.plain.org. 198.51.100.5",
			"nothing.deep.a.shown.example.org": "NXDOMAIN ad",
		} {
			r.start()
			r.want(question, wanted)
		}
		r.start()
		r.asked()
		r.on(spareServer, func(reply *packet.Message) { reply.Flags |= wire.AD })
		r.want("www.plain.org", "NOERROR 198.51.100.5")
		r.wantAsked("192.0.2.1 org. A", "192.0.2.2 plain.org. A", "192.0.2.5 www.plain.org. A", "192.0.2.1 . DNSKEY", "192.0.2.2 org. DNSKEY")
		if proofs := dnssec.Find(r.ask("nothing.island.plain.org +do").Authority, name("island.plain.org"), mdns.TypeNSEC); len(proofs.Signatures) == 0 {
			t.Error("a client with an anchor of its own gets no proof")
		}
	})
}

func TestOptOut(t *testing.T) {
	org := signed("org.", orgServer, "www A 198.51.100.4\n*.wild A 198.51.100.3")
	org.Signer.Chain, org.Signer.OptOut = dnssec.Chain{Hashed: true}, true
	r := newRig(t, org, unsigned("plain.org.", spareServer, "www A 198.51.100.5"), unsigned("a.empty.org.", spareServer, "www A 198.51.100.5"))
	r.want("www.plain.org", "NOERROR 198.51.100.5")
	r.want("www.a.empty.org", "NOERROR 198.51.100.5")
	r.want("empty.org", "NOERROR")
	r.want("plain.org DS", "NOERROR")
	r.want("nothing.org", "NXDOMAIN")
	r.want("x.wild.org", "NOERROR 198.51.100.3")
	r.want("www.org AAAA", "NOERROR ad")
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
	r.asked()
	r.want("nothing.org AAAA", "NXDOMAIN")
	r.wantAsked("192.0.2.2 nothing.org. AAAA")
	r.on(orgServer+" www.org. A ", answer(records("www.org. A 203.0.113.66")))
	r.want("www.org", "SERVFAIL ede10")
}

func TestTooManyIterationsAreInsecure(t *testing.T) {
	r := chainRig(t, dnssec.Chain{Hashed: true, Iterations: 51})
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
	r.want("nothing.example.org", "NXDOMAIN ede27")
	r.want("x.wild.example.org", "NOERROR ede27 198.51.100.3")
}

func TestHashingIsBounded(t *testing.T) {
	r := chainRig(t, dnssec.Chain{Hashed: true, Iterations: 50, Salt: strings.Repeat("s", 120)})
	r.want("nothing.example.org", "NXDOMAIN ad")
	r.want(strings.Repeat("x.", 100)+"example.org", "SERVFAIL ede6")
	if r.stat("over_budget") != 1 {
		t.Error("the budget was not the reason")
	}
}

func TestAnotherServerIsTriedAfterBogusData(t *testing.T) {
	for _, spoilt := range []string{" www.example.org. A", " example.org. DNSKEY", ""} {
		r := newRig(t, signed("example.org.", exampleServer+" "+spareServer, exampleRecords))
		r.on(exampleServer+spoilt, dropIf(func(r packet.Record) bool { return r.Type == mdns.TypeRRSIG }))
		for range 8 {
			r.start()
			r.want("www.example.org", "NOERROR ad 198.51.100.1")
		}
	}
}

func TestBrokenZoneIsRememberedBriefly(t *testing.T) {
	r := newRig(t)
	r.change(func(s *dns.ResolverSettings) { s.LogBogus = true })
	r.on("example.org. DNSKEY", drop(mdns.TypeDNSKEY))
	r.want("www.example.org", "SERVFAIL ede9")
	r.asked()
	r.want("www.example.org", "SERVFAIL ede9")
	r.wantAsked()
	r.want("mail.example.org MX", "SERVFAIL ede9")
	r.wantAsked("192.0.2.3 mail.example.org. MX")
	r.wantLog("DNSSEC validation failure: www.example.org. A: example.org. has no DNSKEY")
	if got := fmt.Sprint(r.server.ValidationFailures()); got != "[{mail.example.org. MX 1} {www.example.org. A 1}]" {
		t.Error(got)
	}
	r.script = nil
	r.clock.Advance(5 * time.Second)
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
}

func (r *rig) anchor(text string) dns.AnchorSource {
	anchor, err := dns.ParseTrustAnchor(text)
	r.must(err)
	return dns.AnchorSource{Anchor: anchor}
}

func TestAnchorsAtAnyDepth(t *testing.T) {
	r := newRig(t, unsigned("plain.org.", spareServer, ""), signed("island.plain.org.", otherServer, "www A 198.51.100.6"), signed("sub.example.org.", spareServer, "www A 198.51.100.7"))
	r.want("www.island.plain.org", "NOERROR 198.51.100.6")
	r.change(func(s *dns.ResolverSettings) {
		s.Anchors = append(s.Anchors, r.anchor(r.zone("island.plain.org.").Signer.Keys[0].Public.String()))
	})
	r.want("www.island.plain.org", "NOERROR ad 198.51.100.6")
	r.want("nothing.island.plain.org", "NXDOMAIN ad")

	t.Log("an unsigned parent cannot take the island's names away")
	for _, forge := range []func(*packet.Message){answer(records("plain.org. DNAME example.org.")), func(m *packet.Message) { m.Flags, m.Rcode = wire.QR|wire.AA, mdns.RcodeNameError }} {
		r.script = nil
		r.start()
		r.on(spareServer, forge)
		if reply := r.ask("www.island.plain.org"); reply.Rcode != mdns.RcodeServerFailure {
			t.Error(summary(reply))
		}
	}

	t.Log("a negative anchor holds down to the next anchor")
	r.script = nil
	r.on(exampleServer, dropIf(func(r packet.Record) bool { return r.Type == mdns.TypeRRSIG }))
	r.want("www.example.org", "SERVFAIL ede10")
	r.change(func(s *dns.ResolverSettings) { s.Insecure = []wire.Name{name("example.org")} })
	r.want("www.example.org", "NOERROR 198.51.100.1")
	r.want("www.sub.example.org", "NOERROR 198.51.100.7")
	r.want("www.other.org", "NOERROR ad 198.51.100.9")
	r.change(func(s *dns.ResolverSettings) {
		s.Anchors = append(s.Anchors, r.anchor(r.zone("sub.example.org.").Anchor()))
	})
	r.want("www.sub.example.org", "NOERROR ad 198.51.100.7")

	t.Log("with no anchor above a name, nothing is validated; with a wrong or unusable one, it fails")
	r.change(func(s *dns.ResolverSettings) { s.Anchors = s.Anchors[1:] })
	r.want("www.other.org", "NOERROR 198.51.100.9")
	for _, algorithm := range []string{"13", "200"} {
		r.change(func(s *dns.ResolverSettings) {
			s.Anchors = []dns.AnchorSource{r.anchor(". DS 1 " + algorithm + " 2 " + strings.Repeat("ab", 32))}
		})
		r.want("www.other.org", "SERVFAIL ede9")
	}
}

func TestAggressiveUse(t *testing.T) {
	r := newRig(t, unsigned("plain.org.", spareServer, "www A 198.51.100.5"))
	r.want("nothing.example.org", "NXDOMAIN ad")
	r.want("www.example.org AAAA", "NOERROR ad")
	r.want("x.wild.example.org", "NOERROR ad 198.51.100.3")
	r.want("q.org", "NXDOMAIN ad")
	r.asked()
	r.clock.Advance(100 * time.Second)
	reply := r.want("nowhere.example.org +do", "NXDOMAIN ad")
	if len(reply.Authority) != 6 || reply.Authority[0].Type != mdns.TypeSOA || reply.Authority[0].TTL != 200 {
		t.Error(reply.Authority)
	}
	r.want("under.nothing.example.org", "NXDOMAIN ad")
	r.want("www.example.org MX", "NOERROR ad")
	r.want("y.wild.example.org", "NOERROR ad 198.51.100.3")
	r.want("plain.org DS", "NOERROR ad")
	r.wantAsked()

	t.Log("what exists, lies under a cut or is asked with CD goes to the servers")
	r.want("www.example.org TXT", `NOERROR ad "text"`)
	r.want("www.plain.org", "NOERROR 198.51.100.5")
	r.want("plain.org NS", "NOERROR ns1.plain.org.")
	r.asked()
	r.want("nowhere.example.org +cd", "NXDOMAIN")
	r.wantAsked("192.0.2.3 nowhere.example.org. A")

	t.Log("a purge and time each end it")
	r.zone("example.org.").Records += "notes A 198.51.100.6\n"
	r.publish()
	r.want("notes.example.org", "NXDOMAIN ad")
	purges, err := r.engine.Cache("dns").Origin().Select(engine.Selector{Name: "notes.example.org"})
	r.must(err)
	_, err = r.engine.Cache("dns").Purge(purges[0])
	r.must(err)
	r.want("notes.example.org", "NOERROR ad 198.51.100.6")
	r.want("nothing2.example.org", "NXDOMAIN ad")
	r.clock.Advance(300 * time.Second)
	r.asked()
	r.want("nothing3.example.org", "NXDOMAIN ad")
	r.wantAsked("192.0.2.3 nothing3.example.org. A")
}

func TestSpanMadeForOneNameIsNotReused(t *testing.T) {
	r := newRig(t)
	r.on("www.example.org. AAAA", r.deny("example.org.", 0, r.signedBy("example.org.", `www.example.org. NSEC \000.www.example.org. RRSIG NSEC`)))
	r.want("www.example.org AAAA", "NOERROR ad")
	r.want("www.example.org", "NOERROR ad 198.51.100.1")
}

func TestRootKeySentinel(t *testing.T) {
	r := newRig(t, signed("example.org.", exampleServer, "* A 198.51.100.1"), unsigned("plain.org.", spareServer, "* A 198.51.100.1"))
	tag := r.zone(".").Signer.Keys[0].Public.KeyTag()
	ask := func(claim string, tag uint16, rest, wanted string) {
		t.Helper()
		r.want(fmt.Sprintf("root-key-sentinel-%s-ta-%05d.%s", claim, tag, rest), wanted)
	}
	ask("is", tag, "example.org", "NOERROR ad 198.51.100.1")
	ask("not", tag+1, "example.org", "NOERROR ad 198.51.100.1")
	ask("is", tag+1, "example.org", "SERVFAIL ede0")
	ask("not", tag, "example.org", "SERVFAIL ede0")
	ask("not", tag, "example.org +cd", "NOERROR 198.51.100.1")
	ask("not", tag, "example.org TXT", "NOERROR ad")
	ask("not", tag, "plain.org", "NOERROR 198.51.100.1")
	r.change(func(s *dns.ResolverSettings) { s.Sentinel = false })
	ask("not", tag, "example.org", "NOERROR ad 198.51.100.1")
}
