//go:build linux

package soak_test

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/hearthcache/hearth/tests/internal/site"
)

// quicPath is the network between the QUIC clients and the server.
type quicPath struct{ fault atomic.Int32 }

func (p *quicPath) set(fault site.Fault) { p.fault.Store(int32(fault)) }

// faultySocket hides the methods of the UDP socket by which quic-go would go past it.
type faultySocket struct {
	net.PacketConn
	path *quicPath
}

// SetReadBuffer is here, like SetWriteBuffer, because quic-go warns of a socket without it.
func (s faultySocket) SetReadBuffer(n int) error { return s.PacketConn.(*net.UDPConn).SetReadBuffer(n) }

func (s faultySocket) SetWriteBuffer(n int) error {
	return s.PacketConn.(*net.UDPConn).SetWriteBuffer(n)
}

func (s faultySocket) WriteTo(packet []byte, to net.Addr) (int, error) {
	switch site.Fault(s.path.fault.Load()) {
	case site.Dead, site.Reset: // the client vanishes without a word, sooner or later
		if rand.IntN(20) == 0 {
			_ = s.Close()
		}
	case site.Hanging:
		return len(packet), nil
	case site.Garbage:
		_, _ = s.PacketConn.WriteTo(packet[:rand.IntN(len(packet))], to)
	}
	return s.PacketConn.WriteTo(packet, to)
}

func (s faultySocket) ReadFrom(packet []byte) (int, net.Addr, error) {
	for {
		n, from, err := s.PacketConn.ReadFrom(packet)
		if err != nil || site.Fault(s.path.fault.Load()) != site.CutShort || rand.IntN(10) > 0 {
			return n, from, err
		}
	}
}

func (p *quicPath) dial(ctx context.Context, address string, trust *tls.Config, config *quic.Config) (*quic.Conn, error) {
	server, err := net.ResolveUDPAddr("udp", address)
	if err != nil {
		return nil, err
	}
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	conn, err := quic.Dial(ctx, faultySocket{socket, p}, server, trust, config)
	if err != nil {
		return nil, errors.Join(err, socket.Close())
	}
	context.AfterFunc(conn.Context(), func() { _ = socket.Close() })
	return conn, nil
}

// quicConfig has a client give up a connection that the server has forgotten.
func quicConfig() *quic.Config { return &quic.Config{MaxIdleTimeout: 2 * time.Second} }

func (p *quicPath) http3(trust *tls.Config) *http3.Transport {
	return &http3.Transport{TLSClientConfig: trust.Clone(), QUICConfig: quicConfig(), Dial: p.dial}
}

// doqClient sends all its queries on one connection, for as long as that lasts.
type doqClient struct {
	dial    func(context.Context) (*quic.Conn, error)
	timeout time.Duration

	mu   sync.Mutex
	conn *quic.Conn
}

func (p *quicPath) doq(address string, trust *tls.Config, timeout time.Duration) *doqClient {
	trust = trust.Clone()
	trust.NextProtos = []string{"doq"}
	return &doqClient{timeout: timeout, dial: func(ctx context.Context) (*quic.Conn, error) { return p.dial(ctx, address, trust, quicConfig()) }}
}

func (c *doqClient) open(ctx context.Context) (*quic.Stream, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == nil || c.conn.Context().Err() != nil {
		var err error
		if c.conn, err = c.dial(ctx); err != nil {
			return nil, err
		}
	}
	return c.conn.OpenStreamSync(ctx)
}

func (c *doqClient) exchange(query *dns.Msg) (*dns.Msg, error) {
	const requestCancelled = 3 // RFC 9250, section 4.3
	ctx, cancel := context.WithTimeout(context.Background(), c.timeout)
	defer cancel()
	stream, err := c.open(ctx)
	if err != nil {
		return nil, err
	}
	defer stream.CancelRead(requestCancelled)
	_ = stream.SetDeadline(time.Now().Add(c.timeout))
	query.Id = 0
	packed, err := query.Pack()
	if err == nil {
		_, err = stream.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(packed))), packed...))
	}
	if err := errors.Join(err, stream.Close()); err != nil {
		return nil, err
	}
	framed, err := io.ReadAll(stream)
	if err != nil {
		return nil, err
	}
	reply := new(dns.Msg)
	if len(framed) < 2 || int(binary.BigEndian.Uint16(framed)) != len(framed)-2 || reply.Unpack(framed[2:]) != nil || reply.Id != 0 {
		return nil, fmt.Errorf("%w over QUIC to %s: %x", site.ErrWrong, query.Question[0].Name, framed)
	}
	return reply, nil
}

func (c *doqClient) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn != nil {
		_ = c.conn.CloseWithError(0, "")
	}
}
