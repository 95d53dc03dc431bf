package backend

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/alicebob/miniredis/v2/server"
	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

func TestSlotOf(t *testing.T) {
	for key, want := range map[string]int{
		"": 0, "123456789": 0x31c3, "foo": 12182, "bar": 5061, "{bar}x": 5061, "x{bar}{foo}": 5061, "{}bar": 6479,
	} {
		if got := slotOf([]byte(key)); got != want {
			t.Errorf("%q is in slot %d, want %d", key, got, want)
		}
	}
}

func TestCheckNamesTheMistake(t *testing.T) {
	one := []string{"a"}
	for want, config := range map[string]Config{
		"give an address":      {},
		"only one of":          {Address: "a", Cluster: one},
		"needs master":         {Sentinel: one},
		"only apply with":      {Address: "a", Master: "m"},
		"replicas = true":      {Cluster: one, Replicas: []string{"b"}},
		"needs a password":     {Address: "a", Username: "u"},
		"given twice":          {Address: "a:6379", Replicas: one},
		"not a URL":            {Address: "redis://u:secret@a"},
		"from 1 to 65535":      {Cluster: []string{"a:70000"}},
		`"a,b" is not host:po`: {Cluster: []string{"a,b"}},
	} {
		if err := config.Check(); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	config := Config{Sentinel: []string{"a", "::1", "[::2]:7", " b:8 "}, Master: "m"}
	if err, want := config.Check(), "sentinel m a:26379,[::1]:26379,[::2]:7,b:8"; err != nil || config.String() != want {
		t.Errorf("got %q and %v, want %q", config, err, want)
	}
}

func TestRedirectsNameOnlyMembers(t *testing.T) {
	const nodes = "id1 10.0.0.1:7000@17000,one.test master - 0 0 1 connected 0-99\nid2 fd00::2:7001@17001 master - 0 0 2 connected\n"
	for reply, member := range map[string]bool{
		"-MOVED 1 10.0.0.1:7000\r\n": true, "-ASK 1 one.test:7000\r\n": true, "-MOVED 1 fd00::2:7001\r\n": true, "-MOVED 1 :7001\r\n": true,
		"-MOVED 1 10.0.0.1:7001\r\n": false, "-MOVED 1 10.0.0.1:17000\r\n": false, "-ASK 1 two.test:7000\r\n": false,
	} {
		r, found := readRedirect([]byte(reply))
		if _, listed := findMember(nodes, r.host, r.port); !found || listed != member {
			t.Errorf("%q: read as %+v, want member = %t", reply, r, member)
		}
	}
}

// FuzzReplies gives whatever a server might say to everything that takes replies apart.
func FuzzReplies(f *testing.F) {
	f.Add([]byte("*1\r\n*3\r\n:0\r\n:16383\r\n*2\r\n$0\r\n\r\n:7000\r\n"), []byte(":1\r\n"))
	f.Add([]byte("-MOVED 1 ::1:7000\r\n"), []byte("$30\r\nid 10.0.0.1:7000@17000,a.test \r\n"))
	f.Add([]byte("=35\r\ntxt:# Keyspace\r\ndb0:keys=1,expires=\r\n"), []byte("%1\r\n+a\r\n*1\r\n:2\r\n"))
	f.Add([]byte("~2\r\n+a\r\n+b\r\n"), []byte("*-1\r\n"))
	f.Fuzz(func(t *testing.T, a, b []byte) {
		if r, found := readRedirect(a); found && (r.slot < 0 || r.slot >= slotCount) {
			t.Errorf("slot %d", r.slot)
		}
		findMember(string(b), "a.test", "7000")
		ranges, _ := readSlots(parse(a), "host")
		for _, r := range ranges {
			if r.first < 0 || r.last >= slotCount || len(r.addresses) == 0 {
				t.Errorf("range %+v", r)
			}
		}
		_, mget := split(request{name: "mget", args: bytes.Fields([]byte("mget a b a"))}, []int{1, 2, 3})
		_, sdiff := split(request{name: "sdiff", args: bytes.Fields([]byte("sdiff a b"))}, []int{1, 2})
		for i, merge := range []merger{allSucceeded, oneSucceeded, summed, least, joined, anyFound, mergeInfo, mget, sdiff} {
			merged := merge([]wire.Value{parse(a), parse(b)})
			if value, err := wire.Parse(merged); err != nil || len(value.Raw) != len(merged) {
				t.Errorf("merger %d gave %q, which is not one value", i, merged)
			}
		}
	})
}

func TestPipeHasBoundsAndDeadlines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &pipe{readable: newSignal()}
		p.requests, p.replies = newQueue(newSignal()), newQueue(p.readable)
		_ = p.SetWriteDeadline(time.Now().Add(time.Second))
		if n, err := p.Write(make([]byte, 2*queueSize)); n != queueSize || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("wrote %d bytes: %v", n, err)
		}
		time.AfterFunc(time.Hour, func() { _ = p.SetReadDeadline(time.Now()) })
		if _, err := p.Read(make([]byte, 1)); !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("a deadline set during a read: %v", err)
		}
		_ = p.SetDeadline(time.Time{})
		want := bytes.Repeat([]byte("0123456"), queueSize)
		go func() {
			_, _ = p.replies.Write(want)
			p.replies.end(io.EOF)
		}()
		if got, err := io.ReadAll(p); err != nil || !bytes.Equal(got, want) {
			t.Errorf("read %d bytes of %d: %v", len(got), len(want), err)
		}
	})
}

func TestARefusedAUTHDoesNotLendAPooledLink(t *testing.T) {
	primary := miniredis.RunT(t)
	primary.RequireUserAuth("ann", "old")
	// Changing miniredis's own passwords would race with its HELLO, which the backend's checks send.
	var revoked atomic.Bool
	primary.Server().SetPreHook(func(peer *server.Peer, _ string, args ...string) bool {
		refused := revoked.Load() && slices.Contains(args, "old")
		if refused {
			peer.WriteError("WRONGPASS invalid username-password pair")
		}
		return refused
	})
	b := New(Config{Address: primary.Addr(), FindReplicas: true, Timeout: time.Minute}, Events{}, slog.New(slog.DiscardHandler))
	defer b.Close()
	talk := func(requests string) string {
		conn, err := b.Dial(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		_, _ = io.WriteString(conn, requests+encode("QUIT"))
		replies, _ := io.ReadAll(conn)
		return string(replies)
	}
	talk(encode("AUTH", "ann", "old"))
	revoked.Store(true)
	if got := talk(encode("AUTH", "ann", "old") + encode("GET", "k")); !strings.Contains(got, "-NOAUTH") {
		t.Errorf("got %q", got)
	}
}

func TestAHandshakeAsksASecondPrimaryWhileTheFirstIsStillAwaited(t *testing.T) {
	try := func() (reply string, asks int32) {
		shards := []*miniredis.Miniredis{miniredis.RunT(t), miniredis.RunT(t)}
		slots := "*2\r\n"
		for i, shard := range shards {
			slots += fmt.Sprintf("*3\r\n:%d\r\n:%d\r\n*2\r\n$9\r\n127.0.0.1\r\n:%s\r\n", i*8192, i*8192+8191, shard.Port())
		}
		var asked atomic.Int32
		second := make(chan struct{})
		for _, shard := range shards {
			shard.Server().SetPreHook(func(peer *server.Peer, name string, args ...string) bool {
				switch {
				case name == "CLUSTER" && strings.EqualFold(args[0], "slots"):
					peer.WriteRaw(slots)
				case name != "PING" || len(args) == 0:
					return false
				case asked.Add(1) == 2:
					close(second) // and it never answers
				default:
					<-second
					peer.WriteInline("late")
				}
				return true
			})
		}
		b := New(Config{Cluster: []string{shards[0].Addr()}, Timeout: time.Minute}, Events{}, slog.New(slog.DiscardHandler))
		defer b.Close()
		conn, err := b.Dial(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		value, _ := exchange(conn, time.Minute, "PING", "x")
		return string(value.Raw), asked.Load()
	}
	// If the machine stalls for handshakeWait, the first primary is given up and asked again.
	for tries := 1; ; tries++ {
		reply, asks := try()
		if reply == "+late\r\n" && asks == 2 {
			return
		}
		if tries == 5 {
			t.Fatalf("got %q after %d requests", reply, asks)
		}
	}
}

func TestCloseLeavesNothingRunning(t *testing.T) {
	defer goleak.VerifyNone(t)
	primary, replica := miniredis.RunT(t), miniredis.RunT(t)
	defer primary.Close()
	address := replica.Addr()
	replica.Close()
	b := New(Config{Address: primary.Addr(), Replicas: []string{address}, Timeout: time.Minute}, Events{}, slog.New(slog.DiscardHandler))
	var conns []net.Conn
	for _, words := range [][]string{{"SUBSCRIBE", "news"}, {"MULTI"}, {"SET", "k", "v"}} {
		conn, err := b.Dial(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		if reply, err := exchange(conn, time.Minute, words...); err != nil || reply.IsError() {
			t.Fatalf("%v: %q, %v", words, reply.Raw, err)
		}
		conns = append(conns, conn)
	}
	b.Close()
	for _, conn := range conns {
		if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
			t.Errorf("a read after Close: %v", err)
		}
	}
	if _, err := b.Dial(t.Context()); err == nil {
		t.Error("Dial works after Close")
	}
}
