package resolver

import (
	"context"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/internal/dnstest"
	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func exchangeWith(t *testing.T, s *sockets, server *dnstest.Resolver, tcp bool, patience time.Duration) (string, error) {
	query := newQuery(wire.Name("\x03www\x07example\x00"), dns.TypeA, 1232, true)
	packed, err := s.Exchange(t.Context(), Exchange{Server: server.Address, Query: query, TCP: tcp, Deadline: time.Now().Add(patience)})
	if err != nil {
		return "", err
	}
	reply, err := packet.Unpack(packed)
	if err != nil {
		t.Fatal(err)
	}
	return reply.Answer[0].Text(), nil
}

func forgeries(count int) dnstest.Script {
	return func(q dnstest.Query) (replies []*dns.Msg) {
		for i := range count {
			forged := q.Reply(dns.RcodeSuccess, "www.example. A 203.0.113.66")
			if i%2 == 0 {
				forged.Id++
			} else {
				forged.Question = []dns.Question{{Name: "www.exampel.", Qtype: dns.TypeA, Qclass: dns.ClassINET}}
			}
			replies = append(replies, forged)
		}
		return append(replies, q.Reply(dns.RcodeSuccess, "www.example. A 192.0.2.1"))
	}
}

func TestSocketsTakeOnlyRepliesThatMatch(t *testing.T) {
	var s sockets
	defer s.close()
	for _, c := range []struct {
		forged int
		tcp    bool
		wanted string
	}{{0, false, "192.0.2.1"}, {0, true, "192.0.2.1"}, {maxMismatches - 1, false, "192.0.2.1"}, {maxMismatches, false, ""}, {1, true, ""}} {
		got, err := exchangeWith(t, &s, dnstest.Start(t, forgeries(c.forged)), c.tcp, dnstest.Patience)
		if got != c.wanted || errors.Is(err, errForged) != (c.forged == maxMismatches) {
			t.Errorf("%+v: %q, %v", c, got, err)
		}
	}
	for _, tcp := range []bool{false, true} {
		if _, err := exchangeWith(t, &s, dnstest.Start(t, dnstest.Silence), tcp, 20*time.Millisecond); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Error(err)
		}
	}
}

func TestEachQueryHasAPortOfItsOwn(t *testing.T) {
	var s sockets
	defer s.close()
	server, ports := dnstest.Start(t, forgeries(0)), map[string]bool{}
	for range 20 {
		if _, err := exchangeWith(t, &s, server, false, dnstest.Patience); err != nil {
			t.Fatal(err)
		}
	}
	for _, q := range server.Queries() {
		ports[q.From.String()] = true
	}
	if len(ports) < 18 {
		t.Error(ports)
	}
}

func TestExchangeEndsWithItsContext(t *testing.T) {
	var s sockets
	ctx, cancel := context.WithCancel(t.Context())
	server := dnstest.Start(t, func(dnstest.Query) []*dns.Msg {
		cancel()
		return nil
	})
	_, err := s.Exchange(ctx, Exchange{Server: server.Address, Query: newQuery(root(), dns.TypeNS, 0, false), Deadline: time.Now().Add(time.Hour)})
	if err == nil {
		t.Error("it has a reply")
	}
}

// FuzzStoredValues covers what comes back from a snapshot.
func FuzzStoredValues(f *testing.F) {
	f.Add((&delegation{addresses: hintedRoot(nil).addresses, glueless: []wire.Name{root()}}).encode())
	f.Add((&link{standing: signed, keys: nil}).encode())
	f.Add((&part{next: root()}).encode())
	f.Fuzz(func(t *testing.T, value []byte) {
		if d := decodeDelegation(root(), Item{Value: value}); d != nil && len(d.encode()) != len(value) {
			t.Errorf("the delegation %x reads as %x", value, d.encode())
		}
		if l := decodeLink(root(), value); l != nil && string(l.encode()) != string(value) {
			t.Errorf("the link %x reads as %x", value, l.encode())
		}
		if p := decodePart(value); p != nil {
			p.ttl()
		}
	})
}
