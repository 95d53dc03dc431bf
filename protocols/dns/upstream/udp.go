package upstream

import (
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const (
	maxDatagram = 4096
	// resendInterval is how long a query may go unanswered before it is taken for lost.
	resendInterval = 1500 * time.Millisecond
	// After this many replies that do not match, someone is guessing ids.
	maxMismatches = 8
)

var errNeedsTCP = errors.New("UDP will not do")

// overUDP asks from a port that the system chose at random, with a random id.
// The socket is connected, so only the server's address can reply.
func (s *server) overUDP(ctx context.Context, query []byte, settings *Settings, deadline time.Time) (*dns.Msg, error) {
	conn, second := s.sockets.take()
	if conn == nil {
		var source *net.UDPAddr
		if address := settings.sourceFor(s.target.Address.Addr()); address.IsValid() {
			source = net.UDPAddrFromAddrPort(netip.AddrPortFrom(address, 0))
		}
		var err error
		if conn, err = net.DialUDP("udp", source, net.UDPAddrFromAddrPort(s.target.Address)); err != nil {
			return nil, err
		}
	}
	unwatch := context.AfterFunc(ctx, func() { _ = conn.Close() })
	_, _ = rand.Read(query[:2]) // never fails
	buffer := s.pool.buffers.Get().(*[maxDatagram]byte)
	defer s.pool.buffers.Put(buffer)

	reply, clean, err := awaitDatagram(conn, query, buffer[:], deadline)
	if !unwatch() || !clean || !s.sockets.shelve(conn, second) {
		_ = conn.Close()
	}
	return reply, err
}

// awaitDatagram reports as clean an exchange of exactly one query and one reply.
func awaitDatagram(conn *net.UDPConn, query, buffer []byte, deadline time.Time) (reply *dns.Msg, clean bool, err error) {
	mismatches := 0
	for sent := 1; time.Now().Before(deadline); sent++ {
		if _, err := conn.Write(query); err != nil {
			return nil, false, err
		}
		_ = conn.SetReadDeadline(time.Now().Add(min(resendInterval, time.Until(deadline)))) // if it is closed, Read says so
		for {
			n, err := conn.Read(buffer)
			if errors.Is(err, os.ErrDeadlineExceeded) {
				break
			}
			if err != nil {
				return nil, false, err
			}
			if wire.Answers(buffer[:n], query) {
				// The library's records may point into the bytes that they came from.
				if reply, err = unpack(slices.Clone(buffer[:n])); err != nil {
					return nil, false, errNeedsTCP
				}
				return reply, sent == 1 && mismatches == 0, nil
			}
			if mismatches++; mismatches == maxMismatches {
				return nil, false, errNeedsTCP
			}
		}
	}
	return nil, false, errTimeout
}

// freshPerSecond queries to a server each second get a socket of their own.
// Opening one costs more than the exchange, so later ones reuse that second's.
const freshPerSecond = 1000

// socketShelf holds idle sockets for the rest of a busy second.
type socketShelf struct {
	mu     sync.Mutex
	second int64
	taken  int
	idle   []*net.UDPConn
}

// take returns an idle socket or nil, and the second that it belongs to.
func (s *socketShelf) take() (conn *net.UDPConn, second int64) {
	second = time.Now().Unix()
	s.mu.Lock()
	defer s.mu.Unlock()
	if second != s.second {
		s.second, s.taken = second, 0
		s.closeIdle()
	}
	if s.taken++; s.taken == freshPerSecond {
		time.AfterFunc(time.Second, func() { s.expire(second) })
	}
	if len(s.idle) > 0 {
		conn, s.idle = s.idle[0], s.idle[1:]
	}
	return conn, second
}

func (s *socketShelf) shelve(conn *net.UDPConn, second int64) (kept bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if kept = second == s.second && s.taken >= freshPerSecond; kept {
		s.idle = append(s.idle, conn)
	}
	return kept
}

func (s *socketShelf) expire(second int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.second == second {
		s.second = 0
		s.closeIdle()
	}
}

func (s *socketShelf) closeIdle() {
	for _, conn := range s.idle {
		_ = conn.Close()
	}
	s.idle = nil
}
