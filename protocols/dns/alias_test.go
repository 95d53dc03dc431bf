package dns

import (
	"net/netip"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/modules/servestale"
	"github.com/hearthcache/hearth/protocols/dns/hints"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	intoCorp     = "300 CNAME app.corp., "
	publicAnswer = intoCorp + "300 A 192.0.2.66"
)

// newAliasRig has a public upstream that leads www.public into corp.
func newAliasRig(t *testing.T) (r *rig, corp *dnstest.Resolver) {
	r = newRig(t, dnstest.Fixed(dns.RcodeSuccess, "www.public. 300 CNAME app.corp.", "app.corp. 300 A 192.0.2.66"))
	return r, dnstest.Start(t, dnstest.Address("10.0.0.1", 60))
}

func TestCNAMEShowsNothingThatTheClientCouldNotAskFor(t *testing.T) {
	r, corp := newAliasRig(t)
	canned := r.config.Policy.Canned
	r.prepend(r.suffix(r.forward(corp), "corp"))
	r.view("10.1.0.0/16", r.suffix(canned.Refuse, "corp"))
	r.view("10.2.0.0/16", r.suffix(policy.Answer([]wire.Record{{Type: dns.TypeA, TTL: 9, Data: []byte{192, 0, 2, 9}}}, true), "corp"))
	r.view("10.3.0.0/16", r.suffix(canned.Truncate, "corp"))
	r.view("10.4.0.0/16", r.suffix(canned.NoAnswer, "corp"))
	r.view("203.0.113.0/24", r.suffix(canned.Pass, "public"))
	for range 2 {
		r.want("www.public from 10.1.0.1", "REFUSED")
		r.want("www.public from 10.2.0.1", intoCorp+"9 A 192.0.2.9")
		r.want("www.public from 10.3.0.1", "TC")
		if reply := r.send("10.4.0.1", pack(t, query("www.public"))); reply != nil {
			t.Error("NO_ANSWER was answered")
		}
		r.want("www.public from 203.0.113.1", publicAnswer)
		r.want("www.public", intoCorp+"60 A 10.0.0.1")
	}
	r.prepend(r.suffix(canned.Drop, "app.corp"))
	r.want("www.public", "SERVFAIL")
	corp.WantQueries(t, 1)
}

func TestCNAMETargetKeepsItsOwnNoCache(t *testing.T) {
	r, corp := newAliasRig(t)
	r.prepend(r.suffix(r.forward(corp), "corp"))
	r.prepend(r.suffix(policy.Flags(policy.NoCache, 0), "corp"))
	for range 2 {
		r.want("www.public", intoCorp+"60 A 10.0.0.1")
	}
	corp.WantQueries(t, 2)
}

func TestCNAMETargetStaysOutOfALaterView(t *testing.T) {
	r, other := newAliasRig(t)
	r.view("10.1.0.0/16", policy.All(r.config.Policy.Canned.Pass))
	r.view("10.0.0.0/8", policy.All(r.forward(other)))
	r.want("www.public from 10.1.0.1", publicAnswer)
	other.WantQueries(t, 0)
}

func TestCNAMEToAHintDoesNotRebind(t *testing.T) {
	r, _ := newAliasRig(t)
	table := hints.NewTable()
	r.must(table.Add(wire.Name("\x03app\x04corp\x00"), netip.MustParseAddr("10.0.0.7")))
	r.change(func(c *Config) { c.Policy.Hints, c.RefuseRebinding = table, true })
	r.prepend(r.suffix(policy.Flags(policy.AllowLocal, 0), "corp"))
	r.want("www.public", `REFUSED, 10800 TXT "blocked`)
	r.want("app.corp", "5 A 10.0.0.7")
	r.prepend(r.suffix(policy.Answer([]wire.Record{{Type: dns.TypeCNAME, TTL: 300, Data: []byte("\x03app\x04corp\x00")}}, true), "short"))
	r.want("short", intoCorp+"5 A 10.0.0.7")
	r.prepend(r.suffix(policy.Flags(policy.AllowLocal, 0), "public"))
	r.want("www.public", intoCorp+"5 A 10.0.0.7")
}

func TestLocalCNAMEIsNoAliasOfItself(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 60))
	r.prepend(r.suffix(policy.Answer([]wire.Record{{Type: dns.TypeCNAME, TTL: 9, Data: []byte("\x04Safe\x06search\x00")}}, true), "search"))
	r.want("www.search", "9 CNAME Safe.search., 60 A 192.0.2.1")
	r.want("safe.search", "60 A 192.0.2.1")
}

// failingRule stands for a script that might have forwarded the names in corp.
type failingRule struct{ policy.Rule }

func (failingRule) Reach() policy.Reach { return policy.Reach{MayForward: true, SeesClient: true} }

func TestRuleThatFailsIsNeverSkipped(t *testing.T) {
	r, _ := newAliasRig(t)
	r.prepend(failingRule{r.suffix(policy.Failure{}, "corp")})
	r.prepend(r.suffix(r.config.Policy.Canned.Pass, "app.corp"))
	r.want("app.corp", "SERVFAIL")
	r.upstream.WantQueries(t, 0)
	r.want("www.public", "SERVFAIL")
}

func TestOverloadNeverServesAnotherZonesRecordsStale(t *testing.T) {
	r := newRig(t, dnstest.Fixed(dns.RcodeSuccess, "www.public. 300 CNAME app.corp.", "app.corp. 300 A 192.0.2.66"), servestale.Spec())
	r.prepend(r.suffix(r.forward(dnstest.Start(t, dnstest.Address("10.0.0.1", 60))), "corp"))
	r.want("www.public", intoCorp+"60 A 10.0.0.1")
	r.clock.Advance(time.Hour)
	r.change(func(c *Config) { c.MaxPending = 0 })
	r.want("www.public", "SERVFAIL")
}
