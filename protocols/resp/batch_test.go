package resp

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/alicebob/miniredis/v2"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/stream"
	"github.com/hearthcache/hearth/protocols/resp/internal/cachekey"
	"github.com/hearthcache/hearth/protocols/resp/internal/eventloop"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

type hookModule engine.Hooks

func (hookModule) Configure(engine.Settings)          {}
func (m hookModule) Hooks(*engine.Cache) engine.Hooks { return engine.Hooks(m) }
func (hookModule) Close()                             {}

func addHooks(t *testing.T, s *Server, hooks engine.Hooks) {
	t.Helper()
	if err := s.engine.LoadModule(&engine.ModuleSpec{Name: "test", New: func(*engine.Engine) engine.Module { return hookModule(hooks) }}); err != nil {
		t.Fatal(err)
	}
}

// exchange sends the commands in one write, and returns their replies.
func exchange(t *testing.T, conn net.Conn, commands ...string) (replies []string) {
	t.Helper()
	var requests []byte
	for _, command := range commands {
		requests = append(requests, wire.Command(strings.Fields(command)...)...)
	}
	_, _ = conn.Write(requests)
	for reader := wire.NewReader(conn, 1<<20); len(replies) < len(commands); {
		reply, err := reader.Next()
		if err != nil {
			t.Errorf("after %q: %v", replies, err)
			break
		}
		replies = append(replies, string(reply))
	}
	return replies
}

func onBothPaths(t *testing.T, test func(t *testing.T, redis *miniredis.Miniredis, s *Server, connect func() net.Conn)) {
	t.Helper()
	for _, portable := range []bool{false, true} {
		t.Run(fmt.Sprint("portable=", portable), func(t *testing.T) {
			redis := miniredis.RunT(t)
			s, connect := serve(t, portable, redis.Addr())
			test(t, redis, s, connect)
		})
	}
}

// A run of hits takes a short cut, which whatever interrupts the run must end.
func TestPipelinesOfManyClientsGetWhatRedisWouldSay(t *testing.T) {
	commands := []string{
		"GET @a", "GET @a", "GET @a", "get @b", "GET @b", "GeT @longer-name", "GET @a @b", "GET", "STRLEN @a", "MGET @a @b", "MGET @b",
		"HGET @h f", "HGET @h g", "HGET @h", "APPEND @a x", "INCR @b", "HINCRBY @h f 1", "SELECT 0", "SELECT 1",
	}
	onBothPaths(t, func(t *testing.T, _ *miniredis.Miniredis, s *Server, connect func() net.Conn) {
		reference := miniredis.RunT(t)
		var clients sync.WaitGroup
		for seed := range uint64(20) {
			proxied := connect()
			direct, err := net.Dial("tcp", reference.Addr())
			if err != nil {
				t.Fatal(err)
			}
			clients.Go(func() {
				defer direct.Close()
				random := rand.New(rand.NewPCG(seed, 0))
				for range 30 {
					var pipeline []string
					choices := commands[:1+random.IntN(len(commands))]
					for range 1 + random.IntN(12) {
						pipeline = append(pipeline, strings.ReplaceAll(choices[random.IntN(len(choices))], "@", fmt.Sprint(seed)))
					}
					if got, want := exchange(t, proxied, pipeline...), exchange(t, direct, pipeline...); !slices.Equal(got, want) {
						t.Errorf("seed %d: %q gives %q, want %q", seed, pipeline, got, want)
						return
					}
				}
			})
		}
		clients.Wait()
		if hits, _ := s.engine.Metrics().Get("query_cache.resp.hits"); hits < 500 {
			t.Errorf("only %v hits", hits)
		}
	})
}

func TestHooksSeeAndChangeEachHitOfARun(t *testing.T) {
	onBothPaths(t, func(t *testing.T, redis *miniredis.Miniredis, s *Server, connect func() net.Conn) {
		_, _ = redis.Set("a", "1"), redis.Set("b", "2")
		addHooks(t, s, engine.Hooks{Request: func(req *engine.Request) {
			switch req.Detail.Name() {
			case "alias":
				_ = req.Detail.(engine.Editor).SetField("args", engine.List(engine.Text("b")))
			case "secret":
				req.Deny("no")
			}
		}})
		conn := connect()
		for range 5 {
			exchange(t, conn, "GET a", "GET b")
		}
		redis.FlushAll()
		const one, two = "$1\r\n1\r\n", "$1\r\n2\r\n"
		got := exchange(t, conn, "GET a", "GET alias", "GET a", "GET secret", "GET b", "GET a")
		if want := []string{one, two, one, "-ERR denied by test: no\r\n", two, one}; !slices.Equal(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}

func TestWhatAHookWritesInARequestDoesNotReachTheNextOfARun(t *testing.T) {
	onBothPaths(t, func(t *testing.T, redis *miniredis.Miniredis, s *Server, connect func() net.Conn) {
		_ = redis.Set("a", "1")
		seen := make(chan string, 3)
		conn := connect()
		for range 5 {
			exchange(t, conn, "GET a")
		}
		addHooks(t, s, engine.Hooks{
			Request: func(req *engine.Request) { seen <- fmt.Sprintf("%q %q %d", req.Key, req.Tags, req.Access) },
			Hit: func(req *engine.Request, _ *engine.Entry) {
				req.Key, req.Tags, req.Access = append([]byte("other"), req.Key...), append(req.Tags, []byte("more")), engine.ReadOnly
			},
		})
		redis.FlushAll()
		if got := exchange(t, conn, "GET a", "GET a", "GET a"); !slices.Equal(got, slices.Repeat([]string{"$1\r\n1\r\n"}, 3)) {
			t.Errorf("got %q, want three hits", got)
		}
		if first, second, third := <-seen, <-seen, <-seen; second != first || third != first {
			t.Errorf("the requests began as\n%s\n%s\n%s", first, second, third)
		}
	})
}

// roomyConn is a socket that takes every write at once.
type roomyConn struct{ eventloop.Conn }

func (roomyConn) TryWrite(data []byte) int { return len(data) }
func (roomyConn) WillBlock()               {}

// Hits wait for the end of their batch, and a flush that the socket takes whole wakes nobody.
func TestAPausedLinkGoesOnAfterHitsThatWereNotFlushedYet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &session{conn: roomyConn{}}
		s.moved.L, s.link = &s.mu, &link{session: s, conn: roomyConn{}}
		s.out.Init(s.conn, new(stream.Pool), &s.mu, s.notify)
		s.out.Share(make([]byte, maxHeld))
		go func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.link.pause()
		}()
		synctest.Wait()
		s.flushReplies()
		if synctest.Wait(); s.link.paused {
			t.Error("replies are no longer read, though the client has taken everything")
			s.moved.Broadcast()
		}
	})
}

func TestASlowHookHoldsUpOnlyItsOwnClient(t *testing.T) {
	onBothPaths(t, func(t *testing.T, _ *miniredis.Miniredis, s *Server, connect func() net.Conn) {
		entered, release := make(chan struct{}), make(chan struct{})
		addHooks(t, s, engine.Hooks{Request: func(req *engine.Request) {
			if req.Detail.Name() == "slow" {
				close(entered)
				<-release
			}
		}})
		slow := connect()
		exchange(t, slow, "PING")
		_, _ = io.WriteString(slow, "GET slow\r\n")
		<-entered
		for range 16 { // one for each loop that there can be
			exchange(t, connect(), "GET other")
		}
		close(release)
		if reply, err := wire.NewReader(slow, 100).Next(); string(reply) != "$-1\r\n" {
			t.Errorf("got %q, %v", reply, err)
		}
	})
}

func TestPreviewFindsTheKeysThatAreLookedUp(t *testing.T) {
	s, connect := serve(t, false, miniredis.RunT(t).Addr())
	looked := make(chan engine.Request, 2)
	conn := connect()
	exchange(t, conn, "SELECT 2")
	addHooks(t, s, engine.Hooks{Miss: func(req *engine.Request) { looked <- *req }})
	exchange(t, conn, "get a", "HGET h field")
	first, second := <-looked, <-looked

	var other session
	other.server, other.lastCommand = s, s.builtin().Lookup([][]byte{[]byte("get")})
	other.state.Scope = cachekey.Scope{Upstream: s.upstream.Load().id, Protocol: 2, DB: 2, User: "default"}
	input := slices.Concat(wire.Command("get", "a"), wire.Command("HGET", "h", "field"), []byte("*2\r\n$3\r\nGET\r\n$4\r\nha"))
	if got, want := other.preview(nil, input), []uint64{first.Hash(), second.Hash()}; !slices.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}
