package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"

	"github.com/hearthcache/hearth/protocols/dns/internal/packet"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// requestCancelled is the error code of RFC 9250, 4.3.
const requestCancelled = 3

// quicConn is DNS over QUIC (RFC 9250): a stream for each query, whose id is 0.
type quicConn struct {
	socket    *net.UDPConn
	transport *quic.Transport
	conn      *quic.Conn
}

func dialQUIC(ctx context.Context, source, server netip.AddrPort, config *tls.Config) (transport, error) {
	network := "udp6"
	if server.Addr().Is4() {
		network = "udp4"
	}
	socket, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(source))
	if err != nil {
		return nil, err
	}
	config = config.Clone()
	config.NextProtos = []string{"doq"}
	q := &quicConn{socket: socket, transport: &quic.Transport{Conn: socket}}
	q.conn, err = q.transport.Dial(ctx, net.UDPAddrFromAddrPort(server), config,
		&quic.Config{MaxIdleTimeout: idleTimeout, MaxIncomingStreams: -1, MaxIncomingUniStreams: -1})
	if err != nil {
		q.close()
		return nil, err
	}
	return q, nil
}

func (q *quicConn) close() {
	if q.conn != nil {
		_ = q.conn.CloseWithError(0, "")
	}
	_, _ = q.transport.Close(), q.socket.Close()
}

func (q *quicConn) exchange(ctx context.Context, query []byte) ([]byte, error) {
	stream, err := q.conn.OpenStreamSync(ctx)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errBroken, err)
	}
	defer context.AfterFunc(ctx, func() {
		stream.CancelWrite(requestCancelled)
		stream.CancelRead(requestCancelled)
	})()
	// A failure to write shows again in reading.
	_, _ = stream.Write(packet.AppendFrame(nil, query))
	_ = stream.Close()
	reply, err := packet.ReadFrame(stream)
	if err == nil {
		_, _ = stream.Read(make([]byte, 1)) // the stream is freed only once its end has been read
	}
	stream.CancelRead(requestCancelled)
	switch {
	case errors.Is(err, packet.ErrShortFrame), err == nil && !wire.Answers(reply, query):
		return nil, errMismatch
	case err != nil:
		return nil, classifyQUIC(err)
	}
	return reply, nil
}

// classifyQUIC takes a stream that the server has reset for its failure of that one query.
func classifyQUIC(err error) error {
	if reset, ok := errors.AsType[*quic.StreamError](err); ok && reset.Remote {
		return &RejectedError{Rcode: dns.RcodeServerFailure}
	}
	return fmt.Errorf("%w: %w", errBroken, err)
}
