package harness

import (
	"fmt"
	"net"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
)

// NSD is a real nsd behind a relay that records, and on request holds back, the queries. Messages pass through unchanged.
type NSD struct {
	Port       int
	Addr       string
	Target     string // "127.0.0.1@port", as policy.FORWARD takes it
	DirectPort int    // nsd itself, uncounted

	t       testing.TB
	servers []*dns.Server

	mu       sync.Mutex
	queries  []DNSQuery
	released chan struct{} // non-nil while queries are held
}

// DNSQuery is a question that reached the origin.
type DNSQuery struct {
	Name    string // lower case, with the final dot
	Type    string // "A"
	Network string // "udp" or "tcp"
}

const nsdConfig = `server:
	ip-address: 127.0.0.1@%[1]d
	do-ip6: no
	username: ""
	chroot: ""
	database: ""
	zonesdir: "%[2]s"
	pidfile: "%[2]s/nsd.pid"
	zonelistfile: "%[2]s/zone.list"
	xfrdfile: "%[2]s/xfrd.state"
	xfrdir: "%[2]s"
	server-count: 1
	rrl-size: 1
	rrl-ratelimit: 0
	rrl-whitelist-ratelimit: 0
remote-control:
	control-enable: no
`

// StartNSD serves zones, given as origin and zone file text. Text without an SOA gets
// a default TTL of 300 s, an NS record, and an SOA whose negative TTL is 60 s.
func StartNSD(t testing.TB, zones map[string]string) *NSD {
	t.Helper()
	n := &NSD{t: t, Port: Port(t), DirectPort: Port(t)}
	n.Addr, n.Target = Addr(n.Port), fmt.Sprintf("127.0.0.1@%d", n.Port)
	dir := TempDir(t)
	var config strings.Builder
	fmt.Fprintf(&config, nsdConfig, n.DirectPort, dir)
	for origin, text := range zones {
		if !strings.Contains(text, "SOA") {
			text = "$TTL 300\n@ SOA ns hostmaster 1 3600 600 86400 60\n@ NS ns\nns A 127.0.0.1\n" + text
		}
		file := dns.Fqdn(origin) + "zone"
		WriteFiles(t, dir, map[string]string{file: text + "\n"})
		fmt.Fprintf(&config, "zone:\n\tname: %q\n\tzonefile: %q\n", origin, file)
	}
	WriteFiles(t, dir, map[string]string{"nsd.conf": config.String()})
	process := Spawn(t, exec.Command(Need(t, "nsd"), "-d", "-c", dir+"/nsd.conf"))
	client := dns.Client{Timeout: time.Second}
	for origin := range zones {
		var reply *dns.Msg
		process.await("answer", func() bool {
			if reply == nil {
				reply, _, _ = client.Exchange(new(dns.Msg).SetQuestion(dns.Fqdn(origin), dns.TypeSOA), Addr(n.DirectPort))
			}
			return reply != nil
		})
		if reply.Rcode != dns.RcodeSuccess {
			t.Fatalf("nsd did not load %s:\n%s", origin, process.Log())
		}
	}
	n.Start()
	t.Cleanup(n.Stop)
	return n
}

// Start opens the origin's port again after Stop. Counts carry on.
func (n *NSD) Start() {
	n.t.Helper()
	packets, err := net.ListenPacket("udp", n.Addr)
	must(n.t, err)
	stream, err := net.Listen("tcp", n.Addr)
	must(n.t, err)
	n.servers = []*dns.Server{{PacketConn: packets, UDPSize: dns.DefaultMsgSize}, {Listener: stream, MaxTCPQueries: -1}}
	for _, server := range n.servers {
		started := make(chan struct{})
		server.Handler = dns.HandlerFunc(n.relay)
		server.NotifyStartedFunc = func() { close(started) }
		go func() { _ = server.ActivateAndServe() }()
		<-started
	}
}

// Stop closes the origin's port, so that queries are refused.
func (n *NSD) Stop() {
	n.Release()
	for _, server := range n.servers {
		_ = server.Shutdown()
	}
	n.servers = nil
}

// Hold leaves queries unanswered until Release. They are counted as they arrive.
func (n *NSD) Hold() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.released == nil {
		n.released = make(chan struct{})
	}
}

// Release answers the held queries and ends Hold.
func (n *NSD) Release() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.released != nil {
		close(n.released)
		n.released = nil
	}
}

// Queries lists what the origin was asked, in order.
func (n *NSD) Queries() []DNSQuery {
	n.mu.Lock()
	defer n.mu.Unlock()
	return append([]DNSQuery(nil), n.queries...)
}

// Count is how often a name was asked for, in any letter case and with any type.
func (n *NSD) Count(name string) int {
	count := 0
	for _, query := range n.Queries() {
		if query.Name == dns.CanonicalName(name) {
			count++
		}
	}
	return count
}

func (n *NSD) relay(w dns.ResponseWriter, query *dns.Msg) {
	network, question := w.LocalAddr().Network(), query.Question[0]
	n.mu.Lock()
	n.queries = append(n.queries, DNSQuery{dns.CanonicalName(question.Name), dns.Type(question.Qtype).String(), network})
	released := n.released
	n.mu.Unlock()
	if released != nil {
		<-released
	}
	conn, err := dns.DialTimeout(network, Addr(n.DirectPort), Patience)
	if err != nil {
		return
	}
	defer conn.Close()
	conn.UDPSize = dns.MaxMsgSize
	_ = conn.SetDeadline(time.Now().Add(Patience))
	if conn.WriteMsg(query) != nil {
		return
	}
	if reply, err := conn.ReadMsgHeader(nil); err == nil {
		_, _ = w.Write(reply)
	}
}
