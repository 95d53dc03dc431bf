package dns_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// sharedConfig runs unchanged on both servers, given the origin and the folder of the files.
const sharedConfig = `
modules = { 'view', 'hints > iterate', 'stats', 'nsid', 'serve_stale < cache', 'rebinding < iterate' }
for _, name in ipairs({ 'priming', 'detect_time_skew' }) do modules.unload(name) end
trust_anchors.remove('.')
cache.size = 10 * MB
cache.max_ttl(200)
nsid.name('node')
hints['nas.example.com'] = '192.0.2.70'
hints.add_hosts('%[2]s/hosts')
view:addr('127.0.0.2', policy.all(policy.REFUSE))
view:addr('127.0.0.3', policy.suffix(policy.DENY, { todname('www.example.com') }))

policy.add(policy.suffix(policy.DENY, policy.todnames({ 'ads.example.com' })))
policy.add(policy.suffix(policy.DENY_MSG('ask the help desk'), policy.todnames({ 'games.example.com' })))
policy.add(policy.domains(policy.DROP, policy.todnames({ 'drop.example.com' })))
policy.add(policy.pattern(policy.REFUSE, '^\4bad%%d\7example'))
policy.add(policy.domains(policy.TC, policy.todnames({ 'tc.example.com' })))
policy.add(policy.domains(policy.ANSWER({ [kres.type.A] = { rdata = kres.str2ip('192.0.2.80'), ttl = 120 } }, true), { todname('fixed.example.com') }))
policy.add(policy.domains(policy.FLAGS({ 'ALLOW_LOCAL' }), { todname('printer.example.com') }))
policy.add(policy.rpz(policy.DENY, '%[2]s/block.rpz', false))
policy.add(function(req, qry) if qry.stype == kres.type.SRV then return policy.REFUSE end end)
policy.add(policy.suffix(policy.STUB('%[1]s'), policy.todnames({ 'stub.example', 'refused.example' })))
policy.add(policy.suffix(policy.FORWARD('%[1]s'), policy.todnames({ 'com' })))
`

const differentialRPZ = `$ORIGIN rpz.example.
$TTL 30
@ SOA ns hostmaster ( 1 3600 600
  86400 60 )
  NS ns
Blocked.example.com CNAME .
*.wild.example.com  CNAME .
empty.example.com   CNAME *.
dropped.example.com CNAME rpz-drop.
local.example.com   A 192.0.2.90
                    TXT "local; data"
`

// signedZone has one key, and is signed afresh so that it never expires.
func signedZone(t *testing.T, origin, records string) string {
	t.Helper()
	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"zone": "$ORIGIN " + origin + ".\n$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns A 192.0.2.53\n" + records})
	run := func(program string, args ...string) string {
		cmd := exec.Command(harness.Need(t, program), args...)
		cmd.Dir = dir
		result := harness.Exec(t, cmd)
		if result.Code != 0 {
			t.Fatalf("%s: %s", program, result.Output())
		}
		return strings.TrimSpace(result.Stdout)
	}
	run("ldns-signzone", "zone", run("ldns-keygen", "-a", "ECDSAP256SHA256", "-k", origin))
	signed, err := os.ReadFile(filepath.Join(dir, "zone.signed"))
	if err != nil {
		t.Fatal(err)
	}
	return string(signed)
}

func startKnot(t *testing.T, config string) resolver {
	t.Helper()
	knot, dir := resolver{t, harness.Port(t)}, harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"config": listenOn(knot.port) + config})
	process := harness.Spawn(t, exec.Command(harness.Need(t, "kresd"), "-n", "-c", dir+"/config", dir))
	harness.Eventually(t, "kresd answers", func() bool {
		if process.Exited() {
			t.Fatalf("kresd: %s", process.Log())
		}
		_, _, err := (&dns.Client{Timeout: time.Second}).Exchange(question("localhost"), harness.Addr(knot.port))
		return err == nil
	})
	return knot
}

// aspects are what is compared of a reply. TTLs count down, so only local ones are.
func aspects(reply *dns.Msg) map[string]string {
	section := func(records []dns.RR) string {
		var lines []string
		for _, rr := range records {
			if rr.Header().Rrtype == dns.TypeOPT {
				continue
			}
			if rr = dns.Copy(rr); !reply.Authoritative {
				rr.Header().Ttl = 0
			}
			lines = append(lines, strings.ToLower(strings.Join(strings.Fields(rr.String()), " ")))
		}
		slices.Sort(lines)
		return strings.Join(lines, "\n")
	}
	edns := "none"
	if opt := reply.IsEdns0(); opt != nil {
		edns = fmt.Sprint(opt.UDPSize(), opt.Do(), summary(&dns.Msg{Extra: reply.Extra}))
	}
	header := reply.MsgHdr
	header.Id, header.Rcode = 0, 0
	return map[string]string{
		"rcode": dns.RcodeToString[reply.Rcode], "flags": header.String(), "question": fmt.Sprint(reply.Question), "edns": edns,
		"answer": section(reply.Answer), "authority": section(reply.Ns), "additional": section(reply.Extra),
	}
}

func TestAgreesWithKnotResolver(t *testing.T) {
	t.Parallel()
	harness.Need(t, "kresd")
	if !harness.InNamespace(t) {
		return
	}
	records := exampleZone + `
*.any   A     192.0.2.5
broken  CNAME nowhere
two     CNAME alias
loop    CNAME loop
old     DNAME b
printer A     10.0.0.2
tc      A     192.0.2.6
many    A     192.0.2.11
many    A     192.0.2.12
many    A     192.0.2.13
svc     HTTPS 1 . alpn=h2
big     TXT   ` + strings.Repeat(`"`+strings.Repeat("x", 220)+`" `, 4) + "\n"
	origin := harness.StartNSD(t, map[string]string{
		"example.com": signedZone(t, "example.com", records), "stub.example": signedZone(t, "stub.example", records),
	})
	files := harness.TempDir(t)
	harness.WriteFiles(t, files, map[string]string{"block.rpz": differentialRPZ, "hosts": "192.0.2.71 tv.example.com telly.example.com # the lounge\n198.18.0.1 bench.example.com\n"})
	config := fmt.Sprintf(sharedConfig, origin.Target, files)
	knot, h := startKnot(t, config), start(t, config)

	queries := slices.Clone(policyQueries)
	for _, zone := range []string{"example.com", "stub.example"} {
		for _, text := range zoneQueries {
			queries = append(queries, strings.Replace(text, "ZONE", zone, 1))
		}
	}
	seen := map[int]bool{}
	for _, text := range queries {
		for _, round := range []string{"first", "cached"} {
			theirs, ours := aspects(knot.ask(text)), aspects(h.ask(text))
			for aspect := range theirs {
				if theirs[aspect] == ours[aspect] {
					continue
				}
				known := slices.IndexFunc(differences, func(d difference) bool { return d.covers(text, aspect) })
				if seen[known] = true; known < 0 {
					t.Errorf("%s (%s), %s:\nkresd:  %s\nhearth: %s", text, round, aspect, theirs[aspect], ours[aspect])
				}
			}
		}
	}
	for i, d := range differences {
		if !seen[i] {
			t.Logf("this kresd does not differ in that %s", d.reason)
		}
	}
}

var zoneQueries = []string{
	"www.ZONE", "WwW.ZONE +edns", "www.ZONE AAAA +tcp", "www.ZONE +do", "www.ZONE +cd", "www.ZONE +ad", "www.ZONE +do +cd",
	"www.ZONE TXT", "www.ZONE TXT +do", "missing.ZONE", "missing.ZONE +do", "b.ZONE", "x.any.ZONE", "x.any.ZONE +do",
	"alias.ZONE", "alias.ZONE +do", "alias.ZONE CNAME", "alias.ZONE MX", "two.ZONE AAAA", "broken.ZONE", "loop.ZONE", "a.old.ZONE", "a.old.ZONE +do",
	"mail.ZONE MX", "many.ZONE", "svc.ZONE HTTPS", "ZONE SOA", "ZONE NS", "ZONE DNSKEY", "ZONE DNSKEY +do", "www.ZONE NSEC",
	"big.ZONE TXT", "big.ZONE TXT +tcp", "big.ZONE TXT +edns", "lan.ZONE +edns",
}

var policyQueries = []string{
	"ads.example.com +edns", "x.ADS.example.com MX", "games.example.com +edns", "drop.example.com +edns", "x.drop.example.com",
	"bad1.example.com +edns", "badx.example.com", "tc.example.com", "fixed.example.com +edns", "fixed.example.com AAAA", "printer.example.com",
	"www.example.com SRV +edns", "blocked.example.com", "x.blocked.example.com", "wild.example.com", "x.y.wild.example.com",
	"empty.example.com", "dropped.example.com", "local.example.com", "local.example.com TXT", "local.example.com AAAA",
	"nas.example.com +edns", "nas.example.com AAAA", "nas.example.com MX", "telly.example.com", "1.0.18.198.in-addr.arpa PTR", "71.2.0.192.in-addr.arpa PTR",
	"www.example.com +edns from=127.0.0.2", "www.example.com from=127.0.0.3", "other.example.com from=127.0.0.3", "ads.example.com from=127.0.0.2",
	"localhost", "x.localhost AAAA", "localhost MX", "localhost SOA", "1.0.0.127.in-addr.arpa PTR", "2.0.0.127.in-addr.arpa PTR", "0.127.in-addr.arpa PTR",
	"x.test +edns", "x.onion", "1.1.168.192.in-addr.arpa PTR", "x.refused.example +edns",
	"www.example.com +nord +edns", "www.example.com ANY +edns", "example.com AXFR +tcp", "version.bind TXT CH +edns",
}

// difference excuses some aspects of the queries that contain one of some texts.
type difference struct {
	queries []string
	aspects string
	reason  string
}

func (d difference) covers(query, aspect string) bool {
	return strings.Contains(d.aspects, aspect) && slices.ContainsFunc(d.queries, func(part string) bool { return strings.Contains(query, part) })
}

// differences are also listed in docs/knot.md.
var differences = []difference{
	{
		[]string{"stub.example +do", "stub.example TXT +do", "stub.example DNSKEY +do"}, "answer authority",
		"Knot's STUB does not ask for signatures; a client that validates needs them",
	},
	{[]string{"x.any.example.com +do"}, "authority", "a client that validates needs the proof that comes with a wildcard"},
	{[]string{"alias.stub.example MX"}, "authority", "Knot's STUB drops the SOA after a CNAME, which says how long the denial holds"},
	{[]string{"loop.stub.example"}, "rcode answer", "a CNAME loop is an error (RFC 1034), as it is under Knot's FORWARD"},
	{[]string{"refused.example"}, "rcode edns", "REFUSED from an upstream is a failure to resolve, not a refusal of this client"},
	{[]string{"71.2.0.192"}, "rcode flags answer authority additional", "a hint goes before the built-in denial of local zones"},
	{[]string{"x.test", "x.onion", "168.192.in-addr"}, "additional", "the explanation is worded differently"},
	{[]string{"ads.example.com from=127.0.0.2"}, "rcode flags authority", "views go first, so a refused client learns nothing of the policy"},
	{[]string{" ANY"}, "rcode edns answer", "ANY gets the one record that RFC 8482 gives it"},
	{[]string{" AXFR", " CH"}, "rcode edns", "NOTIMP says why there is no answer"},
}
