package upstream

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"log/slog"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const answer = "60 A 192.0.2.1"

var answering = dnstest.Address("192.0.2.1", 60)

type rig struct {
	t        *testing.T
	pool     *Pool
	group    *Group
	settings *Settings
}

func newRig(t *testing.T, targets ...Target) *rig {
	r := &rig{t, NewPool(slog.New(slog.DiscardHandler)), NewGroup(targets...), &Settings{Timeout: dnstest.Patience, UDPSize: 1232}}
	t.Cleanup(r.pool.Close)
	return r
}

func plain(resolver *dnstest.Resolver) Target { return Target{Address: resolver.Address} }

// ask returns the reply's summary, or the error's text.
func (r *rig) ask(text string) string {
	name, _ := wire.ParseName(text)
	reply, err := r.pool.Exchange(r.t.Context(), r.group, wire.Question{Name: name, Type: dns.TypeA, Class: dns.ClassINET}, r.settings)
	if err != nil {
		return err.Error()
	}
	return dnstest.Summary(reply)
}

func (r *rig) want(name, part string) {
	r.t.Helper()
	if got := r.ask(name); !strings.Contains(got, part) {
		r.t.Errorf("%s: got %q, want %q", name, got, part)
	}
}

func TestFailsOverAndThenPrefersTheServerThatWorks(t *testing.T) {
	for name, script := range map[string]dnstest.Script{
		"silence": dnstest.Silence, "SERVFAIL": dnstest.Fixed(dns.RcodeServerFailure), "REFUSED": dnstest.Fixed(dns.RcodeRefused),
		"referral": func(q dnstest.Query) []*dns.Msg {
			reply := new(dns.Msg).SetReply(q.Msg)
			reply.Ns = dnstest.Records("example. 60 NS ns.example.")
			return []*dns.Msg{reply}
		},
	} {
		t.Run(name, func(t *testing.T) {
			bad, good := dnstest.Start(t, script), dnstest.Start(t, answering)
			r := newRig(t, plain(bad), plain(good))
			for i := range 20 {
				r.want(fmt.Sprint(i, ".example"), answer)
			}
			if asked := len(bad.Queries()); asked == 0 || asked > 5 {
				t.Errorf("the bad server was asked %d times of 20", asked)
			}
		})
	}
}

func TestTheQuickerServerIsChosenAndTheOtherProbed(t *testing.T) {
	slow, quick := dnstest.Start(t, answering), dnstest.Start(t, answering)
	r := newRig(t, plain(slow), plain(quick))
	servers := r.pool.members(nil, r.group, r.settings)
	servers[0].health.noteReply(time.Minute, true)
	servers[1].health.noteReply(time.Second, true)
	r.want("a.example", answer)
	slow.WantQueries(t, 0)
	servers[0].health.noteRequest(time.Now().Add(-probeInterval))
	r.want("b.example", answer)
	dnstest.Eventually(t, "the probe is measured", func() bool { return servers[0].health.cost() < time.Minute })
	quick.WantQueries(t, 2)
}

func TestHealthFollowsSilenceButNotRejection(t *testing.T) {
	resolver := dnstest.Start(t, dnstest.Fixed(dns.RcodeServerFailure))
	r := newRig(t, plain(resolver))
	check := func(down bool, requests, failures, recoveries uint64) {
		t.Helper()
		s := r.pool.Report([]*Group{r.group, r.group}, r.settings)
		if len(s) != 1 || r.pool.Down(r.group, r.settings) != down || s[0].Healthy == down || s[0].Requests != requests ||
			s[0].Failures != failures || r.pool.Recoveries(r.group, r.settings) != recoveries {
			t.Errorf("after %d requests: %+v", requests, s)
		}
	}
	r.want("a.example", "replied SERVFAIL")
	check(false, 1, 1, 0)
	resolver.Play(dnstest.Silence)
	r.settings.Timeout = 20 * time.Millisecond
	r.want("a.example", "no reply in time")
	check(true, 2, 2, 0)
	resolver.Play(answering)
	r.settings.Timeout = dnstest.Patience
	r.want("a.example", answer)
	check(false, 3, 2, 1)
	r.settings.NoIPv4 = true
	r.want("a.example", "rule out every upstream")
}

func TestOnlyAMatchingReplyIsTaken(t *testing.T) {
	forgeries := []func(*dns.Msg){
		func(m *dns.Msg) { m.Id++ },
		func(m *dns.Msg) { m.Response = false },
		func(m *dns.Msg) { m.Question[0].Name = "b.example." },
		func(m *dns.Msg) { m.Question[0].Qtype = dns.TypeAAAA },
		func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS },
		func(m *dns.Msg) { m.Question = nil },
	}
	for rounds, connections := range map[int]int{1: 0, 2: 1} { // many forgeries move the query to TCP
		resolver := dnstest.Start(t, func(q dnstest.Query) (replies []*dns.Msg) {
			for i := range rounds * len(forgeries) {
				replies = append(replies, q.Reply(dns.RcodeSuccess, "a.example. 60 A 192.0.2.66"))
				forgeries[i%len(forgeries)](replies[i])
			}
			genuine := answering(q)
			genuine[0].Question[0].Name = "A.EXAMPLE."
			return append(replies, genuine...)
		})
		newRig(t, plain(resolver)).want("a.example", answer)
		if resolver.Connections() != connections {
			t.Errorf("%d connections after %d forgeries", resolver.Connections(), rounds*len(forgeries))
		}
	}
}

func TestPortsAndIDsVary(t *testing.T) {
	resolver := dnstest.Start(t, answering)
	r := newRig(t, plain(resolver))
	for range 100 {
		r.want("a.example", answer)
	}
	ports, steps, last := map[string]bool{}, map[uint16]bool{}, uint16(0)
	for _, q := range resolver.Queries() {
		ports[q.From.String()], steps[q.Id-last], last = true, true, q.Id
	}
	if len(ports) < 90 || len(steps) < 90 {
		t.Errorf("100 queries had %d ports and %d different steps between ids", len(ports), len(steps))
	}
}

func TestLostQueryIsSentAgain(t *testing.T) {
	var once sync.Once
	resolver := dnstest.Start(t, func(q dnstest.Query) []*dns.Msg {
		replies := answering(q)
		once.Do(func() { replies = nil })
		return replies
	})
	newRig(t, plain(resolver)).want("a.example", answer)
}

func TestServerWithoutEDNSIsAskedWithout(t *testing.T) {
	newRig(t, plain(dnstest.Start(t, func(q dnstest.Query) []*dns.Msg {
		if q.IsEdns0() != nil {
			return []*dns.Msg{new(dns.Msg).SetRcodeFormatError(q.Msg)}
		}
		return answering(q)
	}))).want("a.example", answer)
}

// testCertificate is the standard library's, which is for example.com and signs itself.
func testCertificate() (pair tls.Certificate, authority string, pins [][sha256.Size]byte) {
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	leaf := server.Certificate()
	return server.TLS.Certificates[0], string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: leaf.Raw})), append(pins, sha256.Sum256(leaf.RawSubjectPublicKeyInfo))
}

func TestTLSServerMustProveWhoItIs(t *testing.T) {
	pair, authority, pins := testCertificate()
	resolver, wrongPins := dnstest.Start(t, answering, pair), [][sha256.Size]byte{{1}}
	for _, c := range []struct {
		Authentication
		result string
	}{
		{Authentication{Hostname: "example.com", Authorities: authority}, answer},
		{Authentication{Pins: append(wrongPins, pins...)}, answer},
		{Authentication{Hostname: "any.name", Pins: pins}, answer},
		{Authentication{}, answer},
		{Authentication{Hostname: "other.example", Authorities: authority}, "not other.example"},
		{Authentication{Hostname: "example.com"}, "failed to verify certificate"},
		{Authentication{Pins: wrongPins}, "matches no pin_sha256"},
		{Authentication{Hostname: "example.com", Authorities: authority, Pins: wrongPins}, "matches no pin_sha256"},
	} {
		newRig(t, Target{Address: resolver.Address, TLS: &c.Authentication}).want("a.example", c.result)
	}
	resolver.WantQueries(t, 4)
}

func TestPinnedCertificateThatSignedNothingIsNoProof(t *testing.T) {
	pair, _, pins := testCertificate()
	chain := []*x509.Certificate{{RawSubjectPublicKeyInfo: []byte("another key")}, pair.Leaf}
	if (&Authentication{Pins: pins}).checkPins(tls.ConnectionState{PeerCertificates: chain}) == nil {
		t.Error("the chain was accepted")
	}
}

func TestPinnedIssuerVouchesOnlyForTheHostname(t *testing.T) {
	pair, _, _ := testCertificate()
	// The certificate signs itself, so it can stand as the issuer of a copy with another key.
	leaf := *pair.Leaf
	leaf.RawSubjectPublicKeyInfo = []byte("another key")
	state := tls.ConnectionState{PeerCertificates: []*x509.Certificate{&leaf, pair.Leaf}}
	pins := [][sha256.Size]byte{sha256.Sum256(pair.Leaf.RawSubjectPublicKeyInfo)}
	for hostname, accepted := range map[string]bool{"example.com": true, "": true, "other.example": false} {
		if err := (&Authentication{Hostname: hostname, Pins: pins}).checkPins(state); (err == nil) != accepted {
			t.Errorf("hostname %q: %v", hostname, err)
		}
	}
}

func TestTLSConnectionIsPipelinedKeptAndReopened(t *testing.T) {
	const together = 20
	pair, _, pins := testCertificate()
	var arrived, clients sync.WaitGroup
	arrived.Add(together)
	resolver := dnstest.Start(t, func(q dnstest.Query) []*dns.Msg {
		arrived.Done()
		arrived.Wait()
		return dnstest.Address("192.0.2."+strings.TrimSuffix(q.Name(), "."), 60)(q)
	}, pair)
	r := newRig(t, Target{Address: resolver.Address, TLS: &Authentication{Pins: pins}})
	for i := range together {
		clients.Go(func() { r.want(fmt.Sprint(100+i), fmt.Sprint("60 A 192.0.2.", 100+i)) })
	}
	clients.Wait()
	resolver.Play(answering)
	r.want("a.example", answer)
	if size := resolver.Queries()[0].Len(); resolver.Connections() != 1 || size != 128 {
		t.Errorf("%d connections, and a query of %d bytes", resolver.Connections(), size)
	}

	resolver.Play(func(dnstest.Query) []*dns.Msg {
		resolver.Play(answering)
		resolver.HangUp()
		return nil
	})
	r.want("b.example", answer)
	if resolver.Connections() != 2 {
		t.Errorf("%d connections, want 2", resolver.Connections())
	}
}

func TestFingerprintIsStable(t *testing.T) {
	a, b := Target{Address: netip.MustParseAddrPort("192.0.2.1:53")}, Target{Address: netip.MustParseAddrPort("[2001:db8::1]:53")}
	// Snapshots and other nodes hold this value.
	if got := NewGroup(b, a, b).Fingerprint(); got != NewGroup(a, b).Fingerprint() || got != 0xde2d3ab7c2e41cfc {
		t.Errorf("the fingerprint is %#x", got)
	}
	seen := map[uint64]bool{}
	for _, group := range [][]Target{{a}, {b}, {a, b}, {{Address: a.Address, TLS: &Authentication{}}}, {{Address: a.Address, TLS: &Authentication{Hostname: "x"}}}} {
		seen[NewGroup(group...).Fingerprint()] = true
	}
	if len(seen) != 5 {
		t.Errorf("5 groups have %d fingerprints", len(seen))
	}
}

func TestAddressSpellings(t *testing.T) {
	for text, wanted := range map[string]string{
		"192.0.2.1": "192.0.2.1:53", "192.0.2.1@5353": "192.0.2.1:5353", "192.0.2.1#54": "192.0.2.1:54", "192.0.2.1:54": "192.0.2.1:54",
		"2001:db8::1": "[2001:db8::1]:53", "2001:DB8::1@853": "[2001:db8::1]:853", "[::1]:54": "[::1]:54", "::ffff:192.0.2.1": "192.0.2.1:53",
		"dns.example": "", "192.0.2.1@0": "", "192.0.2.1@65536": "", "192.0.2.1@": "", "": "",
	} {
		if got, err := ParseAddress(text, 53); (err != nil) != (wanted == "") || err == nil && got.String() != wanted {
			t.Errorf("%q gives %s, %v", text, got, err)
		}
	}
}

func TestSystemResolversLeaveOutOurselves(t *testing.T) {
	path := filepath.Join(t.TempDir(), "resolv.conf")
	text := "# nameserver 192.0.2.9\r\nsearch lan\nnameserver 127.0.0.1\nnameserver\t192.0.2.1# first\nnameserver junk\n nameserver fe80::1%eth0 ; second"
	written := os.WriteFile(path, []byte(text), 0o600)
	targets, err := SystemTargets(path, func(address netip.AddrPort) bool { return address.Addr().IsLoopback() })
	if got := fmt.Sprint(targets); errors.Join(written, err) != nil || got != "[192.0.2.1@53 fe80::1%eth0@53]" {
		t.Errorf("got %s, %v", got, err)
	}
}
