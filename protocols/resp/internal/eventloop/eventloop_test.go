package eventloop

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// onBothPaths runs a test with a way to make a connection in lane 0, and its peer.
func onBothPaths(t *testing.T, test func(t *testing.T, connect func() (Conn, *net.TCPConn))) {
	for _, portable := range []bool{false, true} {
		t.Run(fmt.Sprint("portable=", portable), func(t *testing.T) {
			group := NewGroup(&stream.Pool{Portable: portable}, func([]uint64) {})
			t.Cleanup(group.Close)
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			defer listener.Close()
			test(t, func() (Conn, *net.TCPConn) {
				peer, err := net.Dial("tcp", listener.Addr().String())
				accepted, acceptErr := listener.Accept()
				if err != nil || acceptErr != nil {
					t.Fatal(err, acceptErr)
				}
				conn := group.Adopt(accepted, 0)
				t.Cleanup(conn.Close)
				t.Cleanup(func() { _ = peer.Close() })
				_ = peer.SetDeadline(time.Now().Add(time.Minute))
				return conn, peer.(*net.TCPConn)
			})
		})
	}
}

// echoLines returns whole lines only, so that input is left over between reads.
func echoLines(conn Conn) stream.Handler {
	return func(input []byte) (int, stream.Next) {
		lines := input[:bytes.LastIndexByte(input, '\n')+1]
		if rest := lines[conn.TryWrite(lines):]; len(rest) > 0 {
			conn.WillBlock()
			_, _ = conn.Write(rest)
		}
		return len(lines), stream.More
	}
}

func TestEveryByteArrivesBeforeTheClose(t *testing.T) {
	onBothPaths(t, func(t *testing.T, connect func() (Conn, *net.TCPConn)) {
		var clients sync.WaitGroup
		for seed := range uint64(40) {
			random := rand.New(rand.NewPCG(seed, 0))
			var want []byte
			for range 8 {
				want = append(append(want, bytes.Repeat([]byte{byte('a' + random.IntN(26))}, random.IntN(1<<random.IntN(19)))...), '\n')
			}
			conn, peer := connect()
			conn.Start(echoLines(conn), func(error) { conn.Close() })
			clients.Go(func() {
				for part := range slices.Chunk(want, 1+random.IntN(100_000)) {
					_, _ = peer.Write(part)
				}
				_ = peer.CloseWrite()
			})
			clients.Go(func() {
				if got, err := io.ReadAll(peer); !bytes.Equal(got, want) {
					t.Errorf("seed %d: %d bytes of %d came back: %v", seed, len(got), len(want), err)
				}
			})
		}
		clients.Wait()
	})
}

func TestAHandlerThatWaitsHoldsUpNobodyElse(t *testing.T) {
	t.Run("announced", func(t *testing.T) { testWaitingHandler(t, Conn.WillBlock) })
	t.Run("unannounced", func(t *testing.T) { testWaitingHandler(t, func(Conn) {}) })
}

func testWaitingHandler(t *testing.T, announce func(Conn)) {
	t.Helper()
	onBothPaths(t, func(t *testing.T, connect func() (Conn, *net.TCPConn)) {
		waiting, waitingPeer := connect()
		entered, release, seen := make(chan struct{}), make(chan struct{}), make(chan string, 2)
		wait := sync.OnceFunc(func() {
			announce(waiting)
			close(entered)
			<-release
		})
		waiting.Start(func(input []byte) (int, stream.Next) {
			wait()
			seen <- string(input)
			return len(input), stream.More
		}, func(error) {})
		_, _ = io.WriteString(waitingPeer, "first")
		<-entered
		_, _ = io.WriteString(waitingPeer, "second")

		other, peer := connect()
		other.Start(echoLines(other), func(error) {})
		_, _ = io.WriteString(peer, "\n")
		if _, err := peer.Read(make([]byte, 1)); err != nil {
			t.Error(err)
		}
		close(release)
		if first, second := <-seen, <-seen; first != "first" || second != "second" {
			t.Errorf("the waiting handler saw %q and %q", first, second)
		}
	})
}

// Some handlers and flushes wait, so that workers are replaced in the middle of batches.
func TestAFlushFollowsEveryHandler(t *testing.T) {
	onBothPaths(t, func(t *testing.T, connect func() (Conn, *net.TCPConn)) {
		var clients sync.WaitGroup
		for client := range 40 {
			conn, peer := connect()
			var mu sync.Mutex
			var unsent []byte
			conn.Batch(Batching{
				Preview: func(hashes []uint64, input []byte) []uint64 { return append(hashes, uint64(input[0])) },
				Flush: func() {
					mu.Lock()
					defer mu.Unlock()
					if client == 0 && bytes.Equal(unsent, []byte{7}) {
						time.Sleep(20 * time.Millisecond)
					}
					_, _ = conn.Write(unsent)
					unsent = nil
				},
			})
			conn.Start(func(input []byte) (int, stream.Next) {
				if (client+int(input[0]))%10 == 0 {
					conn.WillBlock()
					runtime.Gosched()
				}
				mu.Lock()
				defer mu.Unlock()
				unsent = append(unsent, input...)
				return len(input), stream.More
			}, func(error) {})
			clients.Go(func() {
				for want := range byte(50) {
					got := []byte{0}
					_, _ = peer.Write([]byte{want})
					if _, err := peer.Read(got); err != nil || got[0] != want {
						t.Errorf("client %d sent %d and got %d: %v", client, want, got[0], err)
						return
					}
				}
			})
		}
		clients.Wait()
	})
}

func TestWakeAbortAndClose(t *testing.T) {
	onBothPaths(t, func(t *testing.T, connect func() (Conn, *net.TCPConn)) {
		conn, _ := connect()
		called, ended := make(chan struct{}, 2), make(chan error, 1)
		conn.Wake()
		conn.Start(func([]byte) (int, stream.Next) {
			called <- struct{}{}
			return 0, stream.More
		}, func(err error) { ended <- err })
		<-called

		failed := make(chan error)
		go func() {
			_, err := conn.Write(make([]byte, 64<<20)) // the peer reads nothing
			failed <- err
		}()
		if conn.AbortWrites(); <-failed == nil {
			t.Error("an aborted write succeeded")
		}
		conn.Close()
		if err := <-ended; !errors.Is(err, net.ErrClosed) {
			t.Errorf("reading ended with %v", err)
		}
	})
}
