package dns

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
)

func (r *rig) listen(host string) netip.AddrPort {
	r.t.Helper()
	var err error
	for range 10 { // another test may take the port first
		packets, stream := dnstest.Bind(r.t)
		address := netip.AddrPortFrom(netip.MustParseAddr(host), addressOf(stream.Addr()).Port())
		r.must(errors.Join(packets.Close(), stream.Close()))
		var listener engine.Listener
		if listener, err = r.server.Listen(engine.Endpoint{Kind: "dns", Address: address}); err == nil {
			listener.Serve()
			r.t.Cleanup(func() { listener.Shutdown(context.Background()) })
			return address
		}
	}
	r.t.Skip("cannot listen: ", err)
	return netip.AddrPort{}
}

func (r *rig) dial(network string, address netip.AddrPort) *dns.Conn {
	r.t.Helper()
	conn, err := dns.Dial(network, address.String())
	r.must(err)
	r.t.Cleanup(func() { _ = conn.Close() })
	r.must(conn.SetDeadline(time.Now().Add(dnstest.Patience)))
	conn.UDPSize = dns.MaxMsgSize
	return conn
}

func (r *rig) read(conn *dns.Conn) *dns.Msg {
	r.t.Helper()
	reply, err := conn.ReadMsg()
	r.must(err)
	return reply
}

func (r *rig) wantOn(conn *dns.Conn, text, summary string) {
	r.t.Helper()
	r.must(conn.WriteMsg(query(text)))
	if got := dnstest.Summary(r.read(conn)); got != summary {
		r.t.Errorf("%s: got %q, want %q", text, got, summary)
	}
}

func (r *rig) wantClosed(conn *dns.Conn) {
	r.t.Helper()
	if _, err := conn.ReadMsg(); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		r.t.Errorf("the connection is still open: %v", err)
	}
}

func onBothPaths(t *testing.T, script dnstest.Script, test func(t *testing.T, r *rig)) {
	for name, portable := range map[string]bool{"native": false, "portable": true} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, script)
			r.server.portableUDP = portable
			test(t, r)
		})
	}
}

func TestLargeAnswerIsTruncatedOnlyWhereItMustBe(t *testing.T) {
	text := strings.Repeat(strings.Repeat("x", 215)+" ", 4)
	whole := `300 TXT "` + strings.Repeat("x", 19)
	onBothPaths(t, func(q dnstest.Query) []*dns.Msg {
		reply := q.Reply(dns.RcodeSuccess, "big.example. 300 TXT "+text)
		if q.OverUDP() {
			reply.Truncate(512)
		}
		return []*dns.Msg{reply}
	}, func(t *testing.T, r *rig) {
		address := r.listen("127.0.0.1")
		udp := r.dial("udp", address)
		r.wantOn(udp, "big.example TXT", "TC")
		r.wantOn(r.dial("tcp", address), "big.example TXT", whole)
		r.wantOn(udp, "big.example TXT", "TC")
		r.wantOn(udp, "big.example TXT +edns", whole)
		r.change(func(c *Config) { c.UDPSize = 800 })
		r.wantOn(udp, "big.example TXT +edns", "TC")
		r.upstream.WantQueries(t, 2)
		if entries := slices.Collect(r.server.cache.Entries()); len(entries) != 1 || entries[0].Size() < 860 {
			t.Errorf("the cache holds %d entries", len(entries))
		}
	})
}

func TestEveryQueryOfABurstGetsItsOwnAnswer(t *testing.T) {
	onBothPaths(t, func(q dnstest.Query) []*dns.Msg {
		return dnstest.Address("192.0.2."+strings.TrimSuffix(q.Name(), ".example."), 300)(q)
	}, func(t *testing.T, r *rig) {
		for _, host := range []string{"127.0.0.1", "::1"} {
			address := r.listen(host)
			for _, network := range []string{"udp", "udp", "tcp"} {
				conn, seen := r.dial(network, address), map[uint16]bool{}
				for i := range 100 {
					q := query(fmt.Sprint(i, ".example"))
					q.Id = uint16(i)
					r.must(conn.WriteMsg(q))
				}
				for range 100 {
					reply := r.read(conn)
					if got := dnstest.Summary(reply); got != fmt.Sprint("300 A 192.0.2.", reply.Id) || seen[reply.Id] {
						t.Errorf("query %d over %s got %s", reply.Id, network, got)
					}
					seen[reply.Id] = true
				}
			}
		}
		r.upstream.WantQueries(t, 100)
	})
}

func TestWildcardListenerAnswersFromTheAddressAsked(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has all of 127.0.0.0/8 on loopback")
	}
	onBothPaths(t, dnstest.Address("192.0.2.1", 300), func(_ *testing.T, r *rig) {
		for wildcard, hosts := range map[string][]string{"0.0.0.0": {"127.0.0.7", "127.0.0.8"}, "::": {"::1"}} {
			port := r.listen(wildcard).Port()
			for _, host := range hosts {
				conn := r.dial("udp", netip.AddrPortFrom(netip.MustParseAddr(host), port)) // connected, so deaf to other addresses
				for range 2 {
					r.wantOn(conn, strings.ReplaceAll(host, ":", "x")+".example", "300 A 192.0.2.1")
				}
			}
		}
	})
}

func TestMalformedMessagesGetFormerrOrSilence(t *testing.T) {
	const header, question, opt = "\x00\x07\x01\x00\x00\x01\x00\x00\x00\x00", "\x01a\x00\x00\x01\x00\x01", "\x00\x00\x29\x04\xd0\x00\x00\x00\x00"
	onBothPaths(t, dnstest.Address("192.0.2.1", 300), func(t *testing.T, r *rig) {
		address := r.listen("127.0.0.1")
		for _, conn := range []*dns.Conn{r.dial("udp", address), r.dial("tcp", address)} {
			for name, c := range map[string]struct {
				message string
				rcode   int
			}{
				"empty":           {"", -1},
				"half a header":   {header[:6], -1},
				"a response":      {"\x00\x07\x81\x80" + header[4:] + "\x00\x00" + question, -1},
				"no question":     {header + "\x00\x00", dns.RcodeFormatError},
				"two questions":   {header[:5] + "\x02" + header[6:] + "\x00\x00" + question + question, dns.RcodeFormatError},
				"pointer loop":    {header + "\x00\x00\xc0\x0c\x00\x01\x00\x01", dns.RcodeFormatError},
				"long name":       {header + "\x00\x00" + strings.Repeat("\x01a", 128) + question[2:], dns.RcodeFormatError},
				"trailing bytes":  {header + "\x00\x00" + question + "x", dns.RcodeFormatError},
				"missing record":  {header + "\x00\x01" + question, dns.RcodeFormatError},
				"two OPT records": {header + "\x00\x02" + question + opt + "\x00\x00" + opt + "\x00\x00", dns.RcodeFormatError},
				"overlong option": {header + "\x00\x01" + question + opt + "\x00\x04\x00\x08\x00\x09", dns.RcodeFormatError},
				"EDNS version 1":  {header + "\x00\x01" + question + opt[:6] + "\x01\x00\x00\x00\x00", dns.RcodeBadVers},
				"an update":       {"\x00\x07\x28\x00" + header[4:] + "\x00\x00" + question, dns.RcodeNotImplemented},
				"no recursion":    {"\x00\x07\x00\x00" + header[4:] + "\x00\x00" + question, dns.RcodeRefused},
				"much junk":       {header + "\x00\x00" + strings.Repeat("\xff", 3000), dns.RcodeFormatError},
			} {
				_, err := conn.Write([]byte(c.message))
				r.must(err)
				if c.rcode >= 0 {
					if reply := r.read(conn); reply.Rcode != c.rcode || reply.Id != 7 || !reply.Response {
						t.Errorf("%s: got %v", name, reply)
					}
				}
				r.wantOn(conn, "a.example", "300 A 192.0.2.1")
			}
		}
		r.awaitStat("dns.ignored", 6)
	})
}

func TestPipelinedHitOvertakesAMiss(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 300))
	conn := r.dial("tcp", r.listen("127.0.0.1"))
	r.wantOn(conn, "hit.example", "300 A 192.0.2.1")
	script, release := held(t, dnstest.Address("192.0.2.2", 300))
	r.upstream.Play(script)
	for _, c := range packet.AppendFrame(nil, pack(t, query("miss.example"))) {
		_, err := conn.Conn.Write([]byte{c})
		r.must(err)
	}
	r.wantOn(conn, "hit.example", "300 A 192.0.2.1")
	r.must(conn.Conn.(*net.TCPConn).CloseWrite())
	release()
	if got := dnstest.Summary(r.read(conn)); got != "300 A 192.0.2.2" {
		t.Errorf("after closing its side, the client got %q", got)
	}
	if _, err := conn.ReadMsg(); !errors.Is(err, io.EOF) {
		t.Errorf("the connection ends with %v", err)
	}
}

func TestPipelineLimitHoldsBackTheReader(t *testing.T) {
	script, release := held(t, dnstest.Address("192.0.2.1", 300))
	r := newRig(t, script)
	r.change(func(c *Config) { c.MaxPipelined = 3 })
	conn := r.dial("tcp", r.listen("127.0.0.1"))
	for i := range 10 {
		r.must(conn.WriteMsg(query(fmt.Sprint(i, ".example"))))
	}
	dnstest.Eventually(t, "three queries are forwarded", func() bool { return len(r.upstream.Queries()) >= 3 })
	if pending := r.stat("dns.pending"); pending != 3 {
		t.Errorf("%d queries wait, want 3", pending)
	}
	release()
	for range 10 {
		r.read(conn)
	}
}

func TestConnectionsAreCappedAndIdleOnesClosed(t *testing.T) {
	r := newRig(t, dnstest.Address("192.0.2.1", 300))
	r.change(func(c *Config) { c.MaxConnections, c.IdleTimeout = 1, time.Hour })
	address := r.listen("127.0.0.1")
	first := r.dial("tcp", address)
	r.wantOn(first, "a.example", "300 A 192.0.2.1")
	r.wantClosed(r.dial("tcp", address))
	r.change(func(c *Config) { c.IdleTimeout = 20 * time.Millisecond })
	r.wantOn(first, "a.example", "300 A 192.0.2.1")
	r.wantClosed(first)
	r.awaitStat("dns.connections", 0)
	r.awaitStat("dns.connections_refused", 1)
}
