package resp

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/querycache"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// serve starts a server that caches every read, and returns a way to connect to it.
func serve(t testing.TB, portable bool, upstream string) (*Server, func() net.Conn) {
	t.Helper()
	e := engine.New(engine.Config{Protocols: []string{"resp"}})
	s := NewServer(e)
	s.buffers.Portable = portable
	s.Configure(Config{Upstream: &Upstream{Address: upstream, Timeout: 30 * time.Second}})
	err := e.LoadModule(querycache.Spec(),
		engine.Field{Name: "enabled", Value: engine.Number(1)}, engine.Field{Name: "hot_qps", Value: engine.Number(1)},
		engine.Field{Name: "expire", Value: engine.Number(60000)}, engine.Field{Name: "invalidate", Value: engine.Text("proxy")})
	if err != nil {
		t.Fatal(err)
	}
	bound, err := s.Listen(engine.Endpoint{Address: netip.MustParseAddrPort("127.0.0.1:0")})
	if err != nil {
		t.Fatal(err)
	}
	bound.Serve()
	t.Cleanup(func() {
		ended, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
		cancel()
		bound.Shutdown(ended)
		e.Close()
		s.Close()
	})
	return s, func() net.Conn {
		conn, err := net.Dial("tcp", bound.(*listener).socket.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		return conn
	}
}

// hitter returns a function that makes a pipeline of hits.
func hitter(t testing.TB, portable bool, depth int) func() {
	t.Helper()
	redis := miniredis.RunT(t)
	_ = redis.Set("k", "value")
	_, connect := serve(t, portable, redis.Addr())
	conn := connect()
	request, want := bytes.Repeat(wire.Command("get", "k"), depth), bytes.Repeat([]byte("$5\r\nvalue\r\n"), depth)
	reply := make([]byte, len(want))
	hit := func() {
		_, _ = conn.Write(request)
		if _, err := io.ReadFull(conn, reply); err != nil || !bytes.Equal(reply, want) {
			t.Fatalf("got %q, %v", reply, err)
		}
	}
	for range 200 {
		hit()
	}
	redis.Del("k")
	return hit
}

func TestHitAllocatesNothing(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector makes pools drop what they are given")
	}
	for _, portable := range []bool{false, true} {
		if allocations := testing.AllocsPerRun(2000, hitter(t, portable, 4)); allocations > 0 {
			t.Errorf("portable %v: %v allocations for each pipeline of hits", portable, allocations)
		}
	}
}

func BenchmarkPipelineOfHits(b *testing.B) {
	hit := hitter(b, false, 256)
	for b.Loop() {
		hit()
	}
}

// scripted is a server that answers PING, then meets a GET with the reply and closes.
func scripted(t testing.TB, reply func() string) string {
	t.Helper()
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = socket.Close() })
	answer := func(conn net.Conn) {
		defer conn.Close()
		for reader := wire.NewReader(conn, 1<<20); ; {
			if request, _ := reader.Next(); string(request) != string(wire.Command("PING")) {
				_, _ = io.WriteString(conn, reply())
				return
			}
			_, _ = io.WriteString(conn, "+PONG\r\n")
		}
	}
	go func() {
		for conn, err := socket.Accept(); err == nil; conn, err = socket.Accept() {
			go answer(conn)
		}
	}()
	return socket.Addr().String()
}

func TestBrokenReplies(t *testing.T) {
	for reply, want := range map[string]string{
		"":                   "", // it still answers PING, so it has closed just this client
		"HTTP/1.1 400\r\n":   "-ERR upstream failed: " + wire.ErrBadReply.Error(),
		"$10\r\nhalf":        "$10\r\nhalf",
		"*2\r\n:1\r\n?bad\n": "-ERR upstream failed: " + wire.ErrBadReply.Error(),
	} {
		for _, portable := range []bool{false, true} {
			_, connect := serve(t, portable, scripted(t, func() string { return reply }))
			conn := connect()
			_, _ = io.WriteString(conn, "TTL k\r\nQUIT\r\n")
			// Half a reply is followed by nothing, and an error by the next reply.
			got, _ := io.ReadAll(conn)
			if !strings.HasPrefix(string(got), want) || strings.HasSuffix(string(got), "+OK\r\n") != strings.HasPrefix(want, "-") {
				t.Errorf("%q, portable %v: got %q", reply, portable, got)
			}
		}
	}
}

// Whatever either side sends, the session ends and leaves no key claimed.
func FuzzSession(f *testing.F) {
	f.Add("MULTI\r\nSET k v\r\nSUBSCRIBE a\r\nEXEC\r\n", "+OK\r\n+QUEUED\r\n+QUEUED\r\n*2\r\n+OK\r\n*3\r\n$9\r\nsubscribe\r\n$1\r\na\r\n:1\r\n")
	f.Add("GET k\r\nGET k\r\nGET k\r\nRESET\r\n", "$-1\r\n:-1\r\n$1\r\nv\r\n")
	f.Add("AUTH\r\nHELLO 3 AUTH u\r\nSELECT\r\n", "+OK\r\n+OK\r\n+OK\r\n")
	f.Add("MULTI\r\nPING\r\nEXEC\r\n", "+OK\r\n+QUEUED\r\n\r\n")
	f.Add("SUBSCRIBE a\r\nMONITOR\r\nQUERYCACHE KEYS\r\nCONFIG GET query_cache*\r\n", "*\r\n+\r\n>1\r\n\r\n")
	f.Add("SYNC\r\nPING\r\n", "\n$3\r\nabc")
	f.Fuzz(func(t *testing.T, requests, replies string) {
		s, connect := serve(t, false, scripted(t, func() string { return replies }))
		conn := connect()
		_, _ = io.WriteString(conn, requests)
		_ = conn.(*net.TCPConn).CloseWrite()
		if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("the session did not end")
		}
		if s.writes.ClaimedAll() || s.writes.Claimed([][]byte{[]byte("k")}) {
			t.Fatal("a key is still claimed")
		}
	})
}
