// Package resolver_test tests recursion and validation in the built binary. Every test
// runs in a network namespace that has only loopback, so nothing can reach the real root.
package resolver_test

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/hierarchy"
	"github.com/hearthcache/hearth/tests/internal/internet"
)

const rootServer, tldServer, leafServer, secondServer, sixServer = "192.0.2.1", "192.0.2.2", "192.0.2.3", "192.0.2.4", "2001:db8::3"

type script = internet.Script

// network is where resolvers are started.
type network struct {
	*internet.Internet
	t *testing.T
}

// startInternet runs the script on all replies, or none if it is nil.
func startInternet(t *testing.T, zones []hierarchy.Zone, script script) *network {
	t.Helper()
	return &network{internet.Start(t, zones, func(string) internet.Script { return script }), t}
}

// knotConfig serves kresd and `hearth --knot` alike.
func (in *network) knotConfig(port int) string {
	return fmt.Sprintf(`
		net.listen('127.0.0.1', %d)
		modules = { 'hints > iterate' }
		hints.root_file('%[2]s/root.hints')
		trust_anchors.remove('.')
		trust_anchors.add_file('%[2]s/root.ds', true)
	`, port, in.Dir)
}

// client asks one resolver.
type client struct {
	t    *testing.T
	port int
}

type hearth struct {
	*harness.Hearth
	client
}

func (in *network) startHearth(more string, options ...harness.Option) hearth {
	in.t.Helper()
	port := harness.Port(in.t)
	return hearth{harness.Start(in.t, in.knotConfig(port)+more, append(options, harness.Args("--knot"))...), client{in.t, port}}
}

func (in *network) startKnot(more string) client {
	in.t.Helper()
	port, dir := harness.Port(in.t), harness.TempDir(in.t)
	harness.WriteFiles(in.t, dir, map[string]string{"config": in.knotConfig(port) + "cache.size = 10 * MB\n" + more})
	internet.Await(in.t, harness.Spawn(in.t, exec.Command(harness.Need(in.t, "kresd"), "-n", "-c", dir+"/config", dir)), port)
	return client{in.t, port}
}

func (in *network) startUnbound(more string) client {
	in.t.Helper()
	port, dir := harness.Port(in.t), harness.TempDir(in.t)
	harness.WriteFiles(in.t, dir, map[string]string{"config": fmt.Sprintf(`server:
		interface: 127.0.0.1@%d
		do-daemonize: no
		username: ""
		chroot: ""
		directory: %q
		pidfile: ""
		use-syslog: no
		ede: yes
		root-hints: "%[3]s/root.hints"
		trust-anchor-file: "%[3]s/root.ds"
		%s
	`, port, dir, in.Dir, more)})
	internet.Await(in.t, harness.Spawn(in.t, exec.Command(harness.Need(in.t, "unbound"), "-c", dir+"/config")), port)
	return client{in.t, port}
}

// question reads "name [type] [+do] [+cd] [+plain]". Unless it is plain, it has EDNS and AD.
func question(text string) *dns.Msg {
	words := strings.Fields(text)
	query := new(dns.Msg).SetQuestion(dns.Fqdn(words[0]), dns.TypeA)
	if len(words) > 1 && words[1][0] != '+' {
		query.Question[0].Qtype = dns.StringToType[words[1]]
	}
	if query.CheckingDisabled = slices.Contains(words, "+cd"); !slices.Contains(words, "+plain") {
		query.SetEdns0(1232, slices.Contains(words, "+do")).AuthenticatedData = true
	}
	return query
}

func (c client) ask(text string) *dns.Msg {
	c.t.Helper()
	reply, _, err := (&dns.Client{Net: "tcp", Timeout: harness.Patience}).Exchange(question(text), harness.Addr(c.port))
	if err != nil {
		c.t.Errorf("%s: %v", text, err)
		return new(dns.Msg).SetRcode(question(text), dns.RcodeNotAuth)
	}
	return reply
}

// summary is the response code, "ad", and the answer's data in order of text. A signature is "sig".
func summary(reply *dns.Msg) string {
	var data []string
	for _, rr := range reply.Answer {
		switch text := strings.ToLower(strings.TrimPrefix(rr.String(), rr.Header().String())); {
		case rr.Header().Rrtype == dns.TypeRRSIG:
			data = append(data, "sig")
		case len(text) > 60:
			data = append(data, strings.ToLower(dns.Type(rr.Header().Rrtype).String()))
		default:
			data = append(data, text)
		}
	}
	if slices.Sort(data); reply.AuthenticatedData {
		data = append([]string{"ad"}, data...)
	}
	return strings.Join(append([]string{dns.RcodeToString[reply.Rcode]}, data...), " ")
}

func (c client) want(text, wanted string) {
	c.t.Helper()
	if got := summary(c.ask(text)); got != wanted {
		c.t.Errorf("%s: got %q, want %q", text, got, wanted)
	}
}

const usualRecords = `
www A 198.51.100.1
mail MX 10 WWW
alias CNAME www
dangling CNAME nothing
a.b.c A 198.51.100.2
*.wild A 198.51.100.3
own.wild A 198.51.100.4
*.aliases CNAME www
`

func leaf(name string) hierarchy.Zone {
	return hierarchy.Zone{Name: name, Servers: []string{leafServer}, Records: usualRecords}
}

// smallZones are a signed root, org and nsec.org, and the unsigned plain.org.
func smallZones() []hierarchy.Zone {
	plain := leaf("plain.org.")
	plain.Unsigned = true
	return []hierarchy.Zone{
		{Name: ".", Servers: []string{rootServer}, Keygen: "-a RSASHA256 -b 1024"},
		{Name: "org.", Servers: []string{tldServer}, Signzone: "-n -t 0"}, leaf("nsec.org."), plain,
	}
}
