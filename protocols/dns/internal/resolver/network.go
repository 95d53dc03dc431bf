package resolver

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Exchange is one query to an authoritative server.
type Exchange struct {
	Server netip.AddrPort
	// Source, if valid, is the address to ask from.
	Source   netip.Addr
	Query    []byte
	TCP      bool
	Deadline time.Time
}

// Network carries exchanges. It returns only a reply whose id and question match,
// letter case aside, and os.ErrDeadlineExceeded if there is none in time.
type Network interface {
	Exchange(ctx context.Context, e Exchange) ([]byte, error)
}

const (
	maxDatagram = 4096
	// After maxMismatches replies that do not match, someone is guessing ids.
	maxMismatches = 8
	// freshPerSecond queries each second get a socket, and so a random port, of their own.
	// Opening one costs more than the exchange, so later ones reuse that second's.
	freshPerSecond, maxIdleSockets = 1000, 1024
)

var errForged = errors.New("too many replies do not match the query")

// sockets is the real network.
type sockets struct {
	buffers sync.Pool

	mu     sync.Mutex
	second int64
	taken  int
	idle   map[route][]*net.UDPConn
	count  int
	sweep  *time.Timer
}

type route struct {
	server netip.AddrPort
	source netip.Addr
}

// Exchange implements Network.
func (s *sockets) Exchange(ctx context.Context, e Exchange) (reply []byte, err error) {
	if e.TCP {
		reply, err = overTCP(ctx, &e)
	} else {
		reply, err = s.overUDP(ctx, &e)
	}
	if err == nil {
		return reply, nil
	}
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		if err = failure.Err; failure.Timeout() {
			return nil, os.ErrDeadlineExceeded
		}
	}
	if errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.EAFNOSUPPORT) {
		return nil, errNoRoute
	}
	return nil, err
}

// overUDP connects its socket, so that only the server's address can reply.
func (s *sockets) overUDP(ctx context.Context, e *Exchange) (reply []byte, err error) {
	way := route{e.Server, e.Source}
	conn, second := s.take(way)
	if conn == nil {
		var source *net.UDPAddr
		if e.Source.IsValid() {
			source = net.UDPAddrFromAddrPort(netip.AddrPortFrom(e.Source, 0))
		}
		if conn, err = net.DialUDP("udp", source, net.UDPAddrFromAddrPort(e.Server)); err != nil {
			return nil, err
		}
	}
	unwatch := context.AfterFunc(ctx, func() { _ = conn.Close() })
	reply, mismatches, err := s.awaitDatagram(conn, e)
	if !unwatch() || err != nil || mismatches > 0 || !s.shelve(way, conn, second) {
		_ = conn.Close()
	}
	return reply, err
}

func (s *sockets) awaitDatagram(conn *net.UDPConn, e *Exchange) (reply []byte, mismatches int, err error) {
	buffer, _ := s.buffers.Get().(*[maxDatagram]byte)
	if buffer == nil {
		buffer = new([maxDatagram]byte)
	}
	defer s.buffers.Put(buffer)
	_ = conn.SetReadDeadline(e.Deadline) // if it is closed, Write says so
	if _, err := conn.Write(e.Query); err != nil {
		return nil, 0, err
	}
	for ; mismatches < maxMismatches; mismatches++ {
		n, err := conn.Read(buffer[:])
		if err != nil {
			return nil, mismatches, err
		}
		if matches(buffer[:n], e.Query) {
			return slices.Clone(buffer[:n]), mismatches, nil
		}
	}
	return nil, mismatches, errForged
}

func matches(reply, query []byte) bool {
	var buffer [wire.HeaderSize + wire.MaxName + 4]byte
	lowered := buffer[:copy(buffer[:], query)]
	lowerCase(lowered[wire.HeaderSize:][:wire.NameLength(lowered[wire.HeaderSize:])])
	// Some servers leave the question out of a truncated reply, which is only a call for TCP.
	bare := len(reply) >= wire.HeaderSize && bytes.Equal(reply[:2], query[:2]) && wire.FlagsOf(reply)&(wire.QR|wire.TC) == wire.QR|wire.TC
	return wire.Answers(reply, lowered) || bare
}

func overTCP(ctx context.Context, e *Exchange) ([]byte, error) {
	dialer := net.Dialer{Deadline: e.Deadline}
	var source netip.AddrPort
	if e.Source.IsValid() {
		source = netip.AddrPortFrom(e.Source, 0)
	}
	conn, err := dialer.DialTCP(ctx, "tcp", source, e.Server)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	_ = conn.SetDeadline(e.Deadline) // if it is closed, Write says so
	if _, err := conn.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(e.Query))), e.Query...)); err != nil {
		return nil, err
	}
	var length [2]byte
	if _, err := io.ReadFull(conn, length[:]); err != nil {
		return nil, fmt.Errorf("the connection gave no reply: %w", err)
	}
	reply := make([]byte, binary.BigEndian.Uint16(length[:]))
	if _, err := io.ReadFull(conn, reply); err != nil {
		return nil, fmt.Errorf("the connection gave half a reply: %w", err)
	}
	if !matches(reply, e.Query) {
		return nil, errors.New("the reply is to another query")
	}
	return reply, nil
}

// take returns an idle socket or nil, and the second that it belongs to.
func (s *sockets) take(way route) (conn *net.UDPConn, second int64) {
	second = time.Now().Unix()
	s.mu.Lock()
	defer s.mu.Unlock()
	if second != s.second {
		s.second, s.taken = second, 0
		s.closeIdle()
	}
	if s.taken++; s.taken == freshPerSecond {
		s.sweep = time.AfterFunc(time.Second, func() { s.expire(second) })
	}
	if idle := s.idle[way]; len(idle) > 0 {
		conn, s.idle[way], s.count = idle[0], idle[1:], s.count-1
	}
	return conn, second
}

func (s *sockets) shelve(way route, conn *net.UDPConn, second int64) (kept bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if kept = second == s.second && s.taken >= freshPerSecond && s.count < maxIdleSockets; kept {
		if s.idle == nil {
			s.idle = map[route][]*net.UDPConn{}
		}
		s.idle[way], s.count = append(s.idle[way], conn), s.count+1
	}
	return kept
}

func (s *sockets) expire(second int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.second == second {
		s.second = 0
		s.closeIdle()
	}
}

// closeIdle needs the lock.
func (s *sockets) closeIdle() {
	for _, idle := range s.idle {
		for _, conn := range idle {
			_ = conn.Close()
		}
	}
	if s.sweep != nil {
		s.sweep.Stop()
	}
	s.idle, s.count, s.sweep = nil, 0, nil
}

func (s *sockets) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closeIdle()
}
