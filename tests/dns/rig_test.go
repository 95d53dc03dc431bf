// Package dns_test tests the DNS front end of the built binary.
package dns_test

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

const exampleZone = `
www   A     192.0.2.1
www   AAAA  2001:db8::1
other A     192.0.2.2
a.b   A     192.0.2.3
alias CNAME www
lan   A     10.0.0.1
mail  MX    10 www
brief 1 A   192.0.2.4
`

// resolver is a DNS server on a loopback port.
type resolver struct {
	t    *testing.T
	port int
}

// rig is Hearth with one DNS listener.
type rig struct {
	*harness.Hearth
	resolver
}

func startExample(t *testing.T) *harness.NSD {
	t.Helper()
	return harness.StartNSD(t, map[string]string{"example.com": exampleZone})
}

func listenOn(port int) string { return fmt.Sprintf("net.listen('127.0.0.1', %d)\n", port) }

func forwardAll(origin *harness.NSD) string {
	return fmt.Sprintf("\npolicy.add(policy.all(policy.FORWARD('%s')))\n", origin.Target)
}

// start needs a config that forwards everything, or else a namespace.
func start(t *testing.T, config string, options ...harness.Option) rig {
	t.Helper()
	port := harness.Port(t)
	return rig{harness.Start(t, listenOn(port)+config, options...), resolver{t, port}}
}

// question reads "name [type] [+do] [+cd] [+ad] [+edns] [+nord]"; other words are for exchange.
func question(text string) *dns.Msg {
	words := strings.Fields(text)
	query := new(dns.Msg).SetQuestion(dns.Fqdn(words[0]), dns.TypeA)
	for _, word := range words[1:] {
		switch word {
		case "+do", "+edns":
			query.SetEdns0(1232, word == "+do")
		case "+cd":
			query.CheckingDisabled = true
		case "+ad":
			query.AuthenticatedData = true
		case "+nord":
			query.RecursionDesired = false
		case "CH":
			query.Question[0].Qclass = dns.ClassCHAOS
		default:
			if qtype, known := dns.StringToType[word]; known {
				query.Question[0].Qtype = qtype
			}
		}
	}
	return query
}

// exchange also knows "+tcp", and "from=ADDRESS" for the client's own address.
func (r resolver) exchange(text string) (*dns.Msg, error) {
	network, source := "udp", ""
	for word := range strings.FieldsSeq(text) {
		if address, given := strings.CutPrefix(word, "from="); given {
			source = address
		} else if word == "+tcp" {
			network = "tcp"
		}
	}
	reply, _, err := newClient(network, source).Exchange(question(text), harness.Addr(r.port))
	return reply, err
}

func (r resolver) ask(text string) *dns.Msg {
	r.t.Helper()
	reply, err := r.exchange(text)
	if err != nil {
		r.t.Fatalf("%s: %v", text, err)
	}
	return reply
}

// want compares the reply's summary.
func (r resolver) want(text, wanted string) *dns.Msg {
	r.t.Helper()
	reply := r.ask(text)
	if got := summary(reply); got != wanted {
		r.t.Errorf("%s: got %q, want %q", text, got, wanted)
	}
	return reply
}

func (r resolver) await(text, wanted string) {
	r.t.Helper()
	harness.Eventually(r.t, text+" gives "+wanted, func() bool { return summary(r.ask(text)) == wanted })
}

// summary is the data of the answer section or else the response code, then TC and any extended error.
func summary(reply *dns.Msg) string {
	var parts []string
	for _, rr := range reply.Answer {
		parts = append(parts, strings.TrimPrefix(rr.String(), rr.Header().String()))
	}
	if parts == nil || reply.Rcode != dns.RcodeSuccess {
		parts = append(parts, dns.RcodeToString[reply.Rcode])
	}
	if reply.Truncated {
		parts = append(parts, "TC")
	}
	if opt := reply.IsEdns0(); opt != nil {
		for _, option := range opt.Option {
			if extended, ok := option.(*dns.EDNS0_EDE); ok {
				parts = append(parts, fmt.Sprint("EDE", extended.InfoCode))
			}
		}
	}
	return strings.Join(parts, " ")
}

func wantCount(t *testing.T, origin *harness.NSD, name string, wanted int) {
	t.Helper()
	if got := origin.Count(name); got != wanted {
		t.Errorf("the origin was asked for %s %d times, want %d", name, got, wanted)
	}
}

func (r rig) wantEval(code, wanted string) {
	r.t.Helper()
	if got := r.Eval(code); got != wanted {
		r.t.Errorf("%s: got %s, want %s", code, got, wanted)
	}
}

func newClient(network, source string) *dns.Client {
	dialer := &net.Dialer{Timeout: harness.Patience}
	if source != "" && network == "udp" {
		dialer.LocalAddr = &net.UDPAddr{IP: net.ParseIP(source)}
	} else if source != "" {
		dialer.LocalAddr = &net.TCPAddr{IP: net.ParseIP(source)}
	}
	return &dns.Client{Net: network, Dialer: dialer, Timeout: harness.Patience}
}
