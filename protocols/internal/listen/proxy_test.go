package listen

import (
	"bytes"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/sockets"
)

const (
	textHeader   = "PROXY TCP6 2001:db8::1 2001:db8::2 1000 443\r\n"
	binaryHeader = binarySignature + "\x21\x11\x00\x0c\xc0\x00\x02\x01\xc0\x00\x02\x02\x03\xe8\x01\xbb"
	localHeader  = binarySignature + "\x20\x00\x00\x00"
)

func TestAHeaderIsReadToItsLastByteAndNoFurther(t *testing.T) {
	for _, header := range []string{textHeader, "PROXY TCP4 192.0.2.1 192.0.2.2 1 22\r\n", "PROXY UNKNOWN\r\n", binaryHeader, localHeader} {
		for _, pace := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, func(r io.Reader) io.Reader { return r }} {
			if got, err := readHeader(pace(strings.NewReader(header + "GET / HTTP/1.1\r\n"))); string(got) != header || err != nil {
				t.Errorf("%q reads as %q, %v", header, got, err)
			}
		}
	}
	for _, endless := range []string{"PROXY " + strings.Repeat("x", 5000), binarySignature + "\x21\x11\xff\xff" + strings.Repeat("x", 5000)} {
		if got, err := readHeader(strings.NewReader(endless)); err == nil || len(got) > maxTextHeader+1 {
			t.Errorf("read %d bytes of an endless header, and got %v", len(got), err)
		}
	}
}

func TestAProxiedConnectionUnwrapsToTheBareSocket(t *testing.T) {
	proxies := new(sockets.Senders)
	proxies.Set([]netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")}, nil)
	l, err := Stream(engine.Endpoint{Address: netip.MustParseAddrPort("127.0.0.1:0"), Proxies: proxies}, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	client, err := net.Dial("tcp", l.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	_, _ = io.WriteString(client, binaryHeader+"payload")
	_ = client.Close()
	conn, err := l.Accept()
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	bare, peer := Unwrap(conn)
	rest, _ := io.ReadAll(bare.(*net.TCPConn))
	want := Peer{Client: netip.MustParseAddrPort("192.0.2.1:1000"), Server: netip.MustParseAddrPort("192.0.2.2:443"), Sender: netip.MustParseAddr("127.0.0.1")}
	if peer != want || string(rest) != "payload" || conn.RemoteAddr().String() != "192.0.2.1:1000" {
		t.Errorf("got %+v, %q and %v", peer, rest, conn.RemoteAddr())
	}
}

func TestSilentSendersAreBoundedInNumberAndTime(t *testing.T) {
	l, err := Stream(engine.Endpoint{Address: netip.MustParseAddrPort("127.0.0.1:0")}, slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	synctest.Test(t, func(t *testing.T) {
		l := &Listener{socket: l.socket, log: l.log, open: t.Context()}
		l.waiting.Store(maxAwaited - 1)
		var clients []net.Conn
		for range 2 {
			client, server := net.Pipe()
			clients = append(clients, client)
			l.awaitHeader(server, true, func(net.Conn) { t.Error("a silent sender was admitted") })
		}
		began := time.Now()
		for i, want := range []time.Duration{0, headerTimeout} {
			if _, _ = io.ReadAll(clients[1-i]); time.Since(began) != want {
				t.Errorf("closed after %v, want %v", time.Since(began), want)
			}
		}
	})
}

// cannedConn reads from memory.
type cannedConn struct {
	net.Conn
	input *bytes.Reader
}

func (c cannedConn) Read(p []byte) (int, error) { return c.input.Read(p) }

func (cannedConn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(10, 0, 0, 1)} }

func FuzzHeader(f *testing.F) {
	for _, seed := range []string{textHeader + "x", binaryHeader + "x", localHeader, "\x00\x1dquery", "PROX"} {
		f.Add([]byte(seed))
	}
	proxies := new(sockets.Senders)
	proxies.Set(nil, []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")})
	f.Fuzz(func(t *testing.T, input []byte) {
		if payload, _, ok := Datagram(proxies, netip.MustParseAddr("10.0.0.1"), input); ok && !bytes.HasSuffix(input, payload) {
			t.Errorf("the datagram %q has the payload %q", input, payload)
		}
		conn, err := introduce(cannedConn{input: bytes.NewReader(input)}, false)
		if err != nil {
			return
		}
		rest, _ := io.ReadAll(conn)
		_, rewound := conn.(*rewoundConn)
		if !bytes.HasSuffix(input, rest) || rewound != (len(rest) == len(input)) {
			t.Errorf("%q leaves %q", input, rest)
		}
	})
}
