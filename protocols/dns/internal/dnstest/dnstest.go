// Package dnstest has a scripted resolver on loopback, for tests.
package dnstest

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// Patience bounds every wait.
const Patience = 45 * time.Second

// Query is what a resolver was sent.
type Query struct {
	*dns.Msg
	From net.Addr
}

// Name returns the name asked for.
func (q Query) Name() string { return q.Question[0].Name }

// OverUDP reports whether the query came as a datagram.
func (q Query) OverUDP() bool { return q.From.Network() == "udp" }

// Reply returns a reply with the records, of which an SOA goes in the authority section.
func (q Query) Reply(rcode int, records ...string) *dns.Msg {
	reply := new(dns.Msg).SetRcode(q.Msg, rcode)
	reply.RecursionAvailable = true
	for _, rr := range Records(records...) {
		if rr.Header().Rrtype == dns.TypeSOA {
			reply.Ns = append(reply.Ns, rr)
		} else {
			reply.Answer = append(reply.Answer, rr)
		}
	}
	return reply
}

// Records parses lines of a zone file.
func Records(lines ...string) (records []dns.RR) {
	for _, line := range lines {
		rr, err := dns.NewRR(line)
		if err != nil {
			panic(err)
		}
		records = append(records, rr)
	}
	return records
}

// Script returns the messages to send for a query. It may block.
type Script func(Query) []*dns.Msg

// Address answers every query with one A record.
func Address(address string, ttl int) Script {
	return func(q Query) []*dns.Msg {
		return []*dns.Msg{q.Reply(dns.RcodeSuccess, fmt.Sprintf("%s %d A %s", q.Name(), ttl, address))}
	}
}

// Fixed answers every query alike.
func Fixed(rcode int, records ...string) Script {
	return func(q Query) []*dns.Msg { return []*dns.Msg{q.Reply(rcode, records...)} }
}

// Silence never answers.
func Silence(Query) []*dns.Msg { return nil }

// Resolver answers each query on a goroutine of its own, until the test ends.
type Resolver struct {
	Address netip.AddrPort

	mu          sync.Mutex
	script      Script
	queries     []Query
	connections []net.Conn
}

// Start listens on UDP and TCP or, with a certificate, on TLS.
func Start(t testing.TB, script Script, certificates ...tls.Certificate) *Resolver {
	t.Helper()
	packets, stream := Bind(t)
	r := &Resolver{Address: netip.MustParseAddrPort(stream.Addr().String()), script: script}
	if certificates != nil {
		stream = tls.NewListener(stream, &tls.Config{Certificates: certificates})
	}
	t.Cleanup(func() {
		_, _ = packets.Close(), stream.Close()
		r.HangUp()
	})
	go r.servePackets(packets)
	go r.serveStream(stream)
	return r
}

// Bind opens one loopback port for both transports.
func Bind(t testing.TB) (net.PacketConn, net.Listener) {
	t.Helper()
	for range 100 {
		stream, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		if packets, err := net.ListenPacket("udp", stream.Addr().String()); err == nil {
			return packets, stream
		}
		_ = stream.Close()
	}
	t.Fatal("no port is free")
	return nil, nil
}

func (r *Resolver) servePackets(conn net.PacketConn) {
	buffer := make([]byte, dns.MaxMsgSize)
	for {
		n, from, err := conn.ReadFrom(buffer)
		if err != nil {
			return
		}
		go r.answer(slices.Clone(buffer[:n]), from, func(reply []byte) { _, _ = conn.WriteTo(reply, from) })
	}
}

func (r *Resolver) serveStream(listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		r.mu.Lock()
		r.connections = append(r.connections, conn)
		r.mu.Unlock()
		go func() {
			framed := &dns.Conn{Conn: conn}
			for {
				query, err := framed.ReadMsgHeader(nil)
				if err != nil {
					return
				}
				go r.answer(query, conn.RemoteAddr(), func(reply []byte) { _, _ = framed.Write(reply) })
			}
		}()
	}
}

func (r *Resolver) answer(packed []byte, from net.Addr, send func([]byte)) {
	query := Query{new(dns.Msg), from}
	if query.Unpack(packed) != nil || len(query.Question) != 1 {
		return
	}
	r.mu.Lock()
	r.queries = append(r.queries, query)
	script := r.script
	r.mu.Unlock()
	for _, reply := range script(query) {
		if packed, err := reply.Pack(); err == nil {
			send(packed)
		}
	}
}

// Play replaces the script.
func (r *Resolver) Play(script Script) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.script = script
}

// Queries returns what has been asked, in order.
func (r *Resolver) Queries() []Query {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.queries)
}

// WantQueries checks how many queries there have been. One that was sent again counts once.
func (r *Resolver) WantQueries(t testing.TB, wanted int) {
	t.Helper()
	distinct := map[string]bool{}
	for _, q := range r.Queries() {
		distinct[fmt.Sprint(q.From, q.Id, q.Question)] = true
	}
	if len(distinct) != wanted {
		t.Errorf("the upstream was asked %d times, want %d", len(distinct), wanted)
	}
}

// Connections returns how many have been accepted.
func (r *Resolver) Connections() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.connections)
}

// HangUp closes every connection.
func (r *Resolver) HangUp() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, conn := range r.connections {
		_ = conn.Close()
	}
}

// Eventually waits until the condition holds.
func Eventually(t testing.TB, description string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !condition(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited in vain: %s", description)
		}
	}
}

// Summary puts a reply on one line: the response code unless it is NOERROR, TC,
// each record as TTL, type and first word of data, and any extended error.
func Summary(reply *dns.Msg) string {
	var parts []string
	if reply.Rcode != dns.RcodeSuccess {
		parts = append(parts, dns.RcodeToString[reply.Rcode])
	}
	if reply.Truncated {
		parts = append(parts, "TC")
	}
	for _, rr := range slices.Concat(reply.Answer, reply.Ns, reply.Extra) {
		opt, isOPT := rr.(*dns.OPT)
		if !isOPT {
			words := strings.Fields(rr.String())
			parts = append(parts, fmt.Sprintf("%s %s %.20s", words[1], words[3], words[4]))
			continue
		}
		for _, option := range opt.Option {
			if extended, ok := option.(*dns.EDNS0_EDE); ok {
				parts = append(parts, fmt.Sprint("EDE", extended.InfoCode))
			}
		}
	}
	return strings.Join(parts, ", ")
}
