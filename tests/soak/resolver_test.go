//go:build linux

package soak_test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/hierarchy"
	"github.com/hearthcache/hearth/tests/internal/internet"
	"github.com/hearthcache/hearth/tests/internal/site"
)

const signedKeys = 100

// leaves are the zones under org. The signatures of bogus.org are for other addresses than it serves.
func leaves() []string {
	return []string{"nsec.org.", "nsec3.org.", "forwarded.org.", "unsigned.org.", "bogus.org."}
}

// startHierarchy returns the config that trusts its root, and what sets the fault of each server.
// Delegations and keys last for seconds, so the chain of trust is built again and again.
func startHierarchy(t *testing.T) (config string, targets []func(site.Fault)) {
	var records strings.Builder
	for n := range signedKeys {
		fmt.Fprintf(&records, "h%d %d A %s\nc%[1]d CNAME h%[1]d.nsec.org.\n", n, []int{300, 1}[n%2], site.Address(n))
	}
	zones := []hierarchy.Zone{
		{Name: ".", Servers: []string{"192.0.2.1"}, TTL: 20, Keygen: "-a RSASHA256 -b 1024"},
		{Name: "org.", Servers: []string{"192.0.2.1", "192.0.2.2"}, TTL: 10, Signzone: "-n -t 0"},
	}
	for _, name := range leaves() {
		zone := hierarchy.Zone{Name: name, Servers: []string{"192.0.2.3", "192.0.2.4"}, TTL: 5, Records: records.String(), Unsigned: name == "unsigned.org."}
		switch name {
		case "nsec3.org.":
			zone.Signzone = "-n -t 0"
		case "bogus.org.":
			zone.Edit = func(line string) string { return strings.Replace(line, " A 127.9.", " A 127.6.", 1) }
		}
		zones = append(zones, zone)
	}
	in := internet.Start(t, zones, func(string) internet.Script {
		var fault atomic.Int32
		targets = append(targets, func(f site.Fault) { fault.Store(int32(f)) })
		return func(_, reply *dns.Msg, tcp bool) bool { return mistreat(site.Fault(fault.Load()), reply, tcp) }
	})
	return fmt.Sprintf(`
		modules = { 'hints' }
		hints.root_file('%[1]s/root.hints')
		trust_anchors.add_file('%[1]s/root.ds', true)
	`, in.Dir), targets
}

// mistreat gives each fault the form that matters to a validator. It returns whether to send the reply.
func mistreat(fault site.Fault, reply *dns.Msg, tcp bool) bool {
	isProof := func(rr dns.RR) bool {
		return slices.Contains([]uint16{dns.TypeRRSIG, dns.TypeDS, dns.TypeNSEC, dns.TypeNSEC3}, rr.Header().Rrtype)
	}
	switch fault {
	case site.Dead:
		reply.Rcode, reply.Answer, reply.Ns = dns.RcodeRefused, nil, nil
	case site.Hanging:
		return false
	case site.Reset: // the zone is made to look unsigned
		reply.Answer, reply.Ns = slices.DeleteFunc(reply.Answer, isProof), slices.DeleteFunc(reply.Ns, isProof)
	case site.CutShort:
		if !tcp {
			reply.Truncated, reply.Answer, reply.Ns = true, nil, nil
		}
	case site.Garbage: // nothing could tell a forgery in an unsigned zone
		for _, rr := range reply.Answer {
			if a, ok := rr.(*dns.A); ok && slices.ContainsFunc(reply.Answer, isProof) {
				a.A = net.IPv4(127, 6, 6, 6)
			}
		}
	}
	return true
}

func lastAddress(reply *dns.Msg) string {
	if len(reply.Answer) > 0 {
		if a, ok := reply.Answer[len(reply.Answer)-1].(*dns.A); ok {
			return a.A.String()
		}
	}
	return ""
}

// validated asks for an address, an alias into a signed zone, or a new name that does not exist.
func validated(client *site.Client, n int) error {
	zone := leaves()[n%len(leaves())]
	name, rcode, address := fmt.Sprintf("h%d.%s", n, zone), dns.RcodeSuccess, site.Address(n)
	switch {
	case zone == "bogus.org.":
	case n%3 == 1:
		name = "c" + name[1:]
	case n%3 == 2:
		name, rcode, address = fmt.Sprintf("x%d.%s", rand.Uint32(), zone), dns.RcodeNameError, ""
	}
	reply, err := client.Exchange([]string{"udp", "udp", "udp", "tcp"}[n%4], name, dns.TypeA)
	switch {
	case zone == "bogus.org." && reply != nil && reply.Rcode == dns.RcodeServerFailure:
		return nil
	case err != nil:
		return err
	case zone == "bogus.org." || reply.Rcode != rcode || lastAddress(reply) != address || reply.AuthenticatedData != (zone != "unsigned.org."):
		return fmt.Errorf("%w to %s: %s", site.ErrWrong, name, reply)
	}
	return nil
}

// forwarder is a second Hearth, which the first asks over QUIC and does not trust.
type forwarder struct {
	*harness.Hearth
	rule string
}

func startForwarder(t *testing.T, hierarchyConfig string, cert *harness.Cert) *forwarder {
	port := harness.Port(t)
	f := &forwarder{rule: fmt.Sprintf(
		"policy.add(policy.suffix(policy.QUIC_FORWARD{ { '127.0.0.1@%d', hostname = 'localhost', ca_file = %q } }, { 'forwarded.org' }))", port, cert.CAFile)}
	f.Hearth = harness.Start(t, hierarchyConfig+fmt.Sprintf(`
		resolver.config{ recurse = true }
		cache.persist = false
		cache.min_ttl(0)
		net.tls(%q, %q)
		net.listen('127.0.0.1', %d, { kind = 'doq' })`, cert.CertFile, cert.KeyFile, port))
	return f
}

// set has the forwarder hang, or crash and come back knowing none of its connections.
func (f *forwarder) set(fault site.Fault) {
	switch fault {
	case site.Hanging:
		f.Signal(syscall.SIGSTOP)
	case site.Dead, site.Reset:
		f.Kill()
		f.Start()
	default:
		f.Signal(syscall.SIGCONT)
	}
}
