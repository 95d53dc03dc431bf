package dns

import (
	"context"
	"fmt"
	"net/netip"
	"testing"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
)

func TestMergedRepliesArriveOneByOne(t *testing.T) {
	for _, refusing := range []bool{false, true} {
		t.Run(fmt.Sprint("the kernel refuses segments: ", refusing), func(t *testing.T) {
			r := newRig(t, dnstest.Address("192.0.2.1", 300))
			names := []string{"a.example", "b.example", "longer.example"}
			for _, name := range names {
				r.exchange("127.0.0.1", query(name+" A"))
			}
			r.server.portableUDP = true // for one socket, whose port the system can choose
			l, err := r.server.listenUDP(engine.Endpoint{Address: netip.MustParseAddrPort("127.0.0.1:0")})
			r.must(err)
			defer l.Shutdown(context.Background())
			r.server.portableUDP, l.wildcard = false, true
			raw, err := l.sockets[0].SyscallConn()
			r.must(err)
			r.must(raw.Control(func(fd uintptr) {
				r.must(unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)) // as on a wildcard socket
				if refusing {
					r.must(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_NO_CHECK, 1))
				}
			}))

			// Queries that wait before the listener serves are read in full batches.
			const each = 40
			address := netip.MustParseAddrPort(l.sockets[0].LocalAddr().String())
			clients := []*dns.Conn{r.dial("udp", address), r.dial("udp", address)}
			for id := range uint16(2 * each) {
				q := query(names[id%3] + " A")
				q.Id = id
				r.must(clients[id%2].WriteMsg(q))
			}
			l.Serve()
			answered := map[uint16]bool{}
			for i := range 2 * each {
				reply := r.read(clients[i%2])
				if id := reply.Id; answered[id] || int(id)%2 != i%2 || len(reply.Answer) != 1 || reply.Question[0].Name != names[id%3]+"." {
					t.Fatalf("client %d got %v", i%2, reply)
				}
				answered[reply.Id] = true
			}
			r.upstream.WantQueries(t, len(names))
		})
	}
}
