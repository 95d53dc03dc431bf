package listen

import (
	"bufio"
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
	"time"

	"github.com/pires/go-proxyproto"
	"github.com/pires/go-proxyproto/tlvparse"

	"github.com/hearthcache/hearth/engine/sockets"
)

const (
	headerTimeout = 10 * time.Second
	// maxAwaited bounds the connections of one listener whose header has not come.
	maxAwaited      = 4096
	complaintPeriod = 10 * time.Second

	// Version 1 is a line of text. Version 2 is binary, and starts with its length.
	textSignature   = "PROXY "
	maxTextHeader   = 107
	binarySignature = "\r\n\r\n\x00\r\nQUIT\n"
	binaryHeadSize  = 16
	maxBinaryHeader = 4096
)

var errNoHeader = errors.New("it sent no PROXY protocol header")

// Peer is who is behind a connection or a datagram.
type Peer struct {
	// Client and Server are the two ends, as a header gives them or else as the socket does.
	// They are unset for a Unix socket.
	Client, Server netip.AddrPort
	// Sender is the proxy that spoke for the client, if one did.
	Sender netip.Addr
	// Secure is whether that proxy says that the client reached it over TLS.
	Secure bool
}

// Unwrap returns the socket under a connection from a Listener, from which nothing but
// the header has been read, and who is behind it.
func Unwrap(conn net.Conn) (net.Conn, Peer) {
	if proxied, ok := conn.(*proxiedConn); ok {
		return proxied.Conn, proxied.peer
	}
	return conn, Peer{Client: addressOf(conn.RemoteAddr()), Server: addressOf(conn.LocalAddr())}
}

// proxiedConn has the addresses that its header gave.
type proxiedConn struct {
	net.Conn
	peer Peer
}

func (c *proxiedConn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.peer.Client) }

func (c *proxiedConn) LocalAddr() net.Addr { return net.TCPAddrFromAddrPort(c.peer.Server) }

// rewoundConn gives back the bytes that turned out to be no header.
type rewoundConn struct {
	net.Conn
	unread []byte
}

func (c *rewoundConn) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func addressOf(address net.Addr) netip.AddrPort {
	var plain netip.AddrPort
	if ip, ok := address.(interface{ AddrPort() netip.AddrPort }); ok {
		plain = ip.AddrPort()
	}
	return netip.AddrPortFrom(plain.Addr().Unmap(), plain.Port())
}

// senderOf takes the peer of a Unix socket to be on loopback.
func senderOf(conn net.Conn) netip.Addr {
	if address := addressOf(conn.RemoteAddr()); address.IsValid() {
		return address.Addr()
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}

// awaitHeader reads on a goroutine of its own, so that a slow sender holds up nobody else.
func (l *Listener) awaitHeader(conn net.Conn, required bool, admit func(net.Conn)) {
	if l.waiting.Add(1) > maxAwaited {
		l.waiting.Add(-1)
		l.refuse(conn, fmt.Errorf("%d others are waiting to send their PROXY protocol header", maxAwaited))
		return
	}
	l.readers.Go(func() {
		defer l.waiting.Add(-1)
		_ = conn.SetReadDeadline(time.Now().Add(headerTimeout))
		keepOpen := context.AfterFunc(l.open, func() { _ = conn.Close() })
		introduced, err := introduce(conn, required)
		switch {
		case !keepOpen():
		case err != nil:
			l.refuse(conn, err)
		default:
			_ = conn.SetReadDeadline(time.Time{})
			admit(introduced)
		}
	})
}

// refuse logs now and then, since only a listed sender can cause it, and mostly by a mistake in its set-up.
func (l *Listener) refuse(conn net.Conn, why error) {
	_ = conn.Close()
	if errors.Is(why, io.EOF) { // a health check that only connects
		return
	}
	now, last := time.Now().UnixNano(), l.complained.Load()
	if now-last > int64(complaintPeriod) && l.complained.CompareAndSwap(last, now) {
		l.log.Warn(fmt.Sprintf("closed a connection from %s to %s: %v", senderOf(conn), l.Addr(), why))
	}
}

func introduce(conn net.Conn, required bool) (net.Conn, error) {
	raw, err := readHeader(conn)
	silent := len(raw) == 0 && errors.Is(err, os.ErrDeadlineExceeded)
	switch {
	case !required && (silent || errors.Is(err, errNoHeader)):
		return &rewoundConn{conn, raw}, nil
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, fmt.Errorf("it sent no whole PROXY protocol header within %v", headerTimeout)
	case err != nil:
		return nil, err
	}
	header, err := proxyproto.Read(bufio.NewReaderSize(bytes.NewReader(raw), len(raw)))
	if err != nil {
		return nil, fmt.Errorf("its PROXY protocol header is not valid: %w", err)
	}
	if peer, named := peerIn(header, senderOf(conn)); named {
		return &proxiedConn{conn, peer}, nil
	}
	return conn, nil
}

// readHeader reads a header and not a byte more, so that the front ends get a bare socket.
// On an error it returns what it has read.
func readHeader(r io.Reader) (raw []byte, err error) {
	for {
		missing, err := missingBytes(raw)
		if missing == 0 || err != nil {
			return raw, err
		}
		raw = slices.Grow(raw, missing)
		n, err := r.Read(raw[len(raw) : len(raw)+missing])
		if raw = raw[:len(raw)+n]; n == 0 && err != nil {
			return raw, err
		}
	}
}

// missingBytes returns how many more bytes a header that starts with raw has at least.
func missingBytes(raw []byte) (int, error) {
	const shortestText = len("PROXY UNKNOWN\r\n")
	startsAs := func(signature string) bool {
		n := min(len(raw), len(signature))
		return string(raw[:n]) == signature[:n]
	}
	switch {
	case !startsAs(textSignature) && !startsAs(binarySignature):
		return 0, errNoHeader
	case len(raw) < shortestText:
		return shortestText - len(raw), nil
	case startsAs(binarySignature) && len(raw) < binaryHeadSize:
		return binaryHeadSize - len(raw), nil
	case startsAs(binarySignature):
		size := binaryHeadSize + int(binary.BigEndian.Uint16(raw[binaryHeadSize-2:]))
		if size > maxBinaryHeader {
			return 0, fmt.Errorf("its PROXY protocol header has more than %d bytes", maxBinaryHeader)
		}
		return size - len(raw), nil
	case len(raw) <= maxTextHeader && bytes.IndexByte(raw, '\n') >= 0:
		return 0, nil
	case len(raw) >= maxTextHeader:
		return 0, fmt.Errorf("its PROXY protocol header has more than %d bytes", maxTextHeader)
	case raw[len(raw)-1] == '\r':
		return 1, nil
	}
	return len("\r\n"), nil
}

// peerIn reports false for a header that names no client, as that of a health check.
func peerIn(header *proxyproto.Header, sender netip.Addr) (Peer, bool) {
	peer := Peer{Client: addressOf(header.SourceAddr), Server: addressOf(header.DestinationAddr), Sender: sender}
	if tlvs, err := header.TLVs(); err == nil {
		ssl, found := tlvparse.FindSSL(tlvs)
		peer.Secure = found && ssl.ClientSSL()
	}
	return peer, header.Command.IsProxy() && peer.Client.IsValid()
}

// Datagram takes the header off a UDP message from sender, if it has one. Only version 2
// has a form for UDP. It reports false if the message must be dropped. Without a
// header, or with one that names no client, peer is the zero value.
func Datagram(proxies *sockets.Senders, sender netip.Addr, message []byte) (payload []byte, peer Peer, ok bool) {
	may, must := proxies.Expect(sender)
	if !bytes.HasPrefix(message, []byte(binarySignature)) {
		return message, Peer{}, !must
	}
	if !may {
		return nil, Peer{}, false
	}
	header, payload, err := proxyproto.ParseUDPDatagram(message)
	if err != nil {
		return nil, Peer{}, false
	}
	if peer, named := peerIn(header, sender); named {
		return payload, peer, true
	}
	return payload, Peer{}, true
}
