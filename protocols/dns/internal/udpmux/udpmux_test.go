package udpmux

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// newClient returns a client, and the goroutines of its sockets.
func newClient(t *testing.T, server netip.AddrPort) (*Client, *sync.WaitGroup) {
	sockets := &sync.WaitGroup{}
	return &Client{Lifetime: t.Context(), Server: server, Go: func(run func()) bool {
		sockets.Go(run)
		return true
	}}, sockets
}

func ask(t *testing.T, c *Client, now time.Time) (*socket, error) {
	call := &Call{Query: wire.Question{Name: wire.Name("\x01a\x00"), Type: dns.TypeA, Class: dns.ClassINET}.Message(0, 0)}
	if err := c.Start(call, netip.Addr{}, now, nil); err != nil {
		return nil, err
	}
	_, err := call.Wait(t.Context(), time.Now().Add(dnstest.Patience))
	return call.socket, err
}

func TestSocketsAreSharedOnlyUnderLoadAndThenRetired(t *testing.T) {
	c, _ := newClient(t, dnstest.Start(t, dnstest.Address("192.0.2.1", 60)).Address)
	now := time.Now().Add(time.Hour) // which stands still, and which no real deadline reaches
	uses := map[*socket]int{}
	for range ownSockets + sharedQueries + 1 {
		s, err := ask(t, c, now)
		if err != nil {
			t.Fatal(err)
		}
		uses[s]++
	}
	sizes := map[int]int{}
	for _, count := range uses {
		sizes[count]++
	}
	if len(sizes) != 2 || sizes[1] != ownSockets+1 || sizes[sharedQueries] != 1 {
		t.Errorf("sockets by their number of queries: %v", sizes)
	}
	if s, _ := ask(t, c, now.Add(sharedTime)); uses[s] > 0 {
		t.Error("a socket outlives its second")
	}
}

func TestIdleSharedSocketCloses(t *testing.T) {
	c, sockets := newClient(t, dnstest.Start(t, dnstest.Address("192.0.2.1", 60)).Address)
	now := time.Now()
	c.second, c.sent = now, ownSockets
	s, err := ask(t, c, now)
	if sockets.Wait(); err != nil || !errors.Is(s.conn.Close(), net.ErrClosed) {
		t.Errorf("the socket is open, or %v", err)
	}
}

func TestClosedPortFailsAtOnce(t *testing.T) {
	packets, stream := dnstest.Bind(t)
	defer stream.Close()
	_ = packets.Close()
	c, _ := newClient(t, netip.MustParseAddrPort(stream.Addr().String()))
	if _, err := ask(t, c, time.Now()); err == nil || errors.Is(err, ErrTimeout) {
		t.Errorf("got %v", err)
	}
}
