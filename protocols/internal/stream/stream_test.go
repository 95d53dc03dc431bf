package stream

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"testing"
	"time"
)

func onBothPaths(t *testing.T, test func(t *testing.T, pool *Pool, client, server *net.TCPConn)) {
	for name, portable := range map[string]bool{"fast": false, "portable": true} {
		t.Run(name, func(t *testing.T) {
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			if err != nil {
				t.Fatal(err)
			}
			defer listener.Close()
			client, err := net.Dial("tcp", listener.Addr().String())
			if err != nil {
				t.Fatal(err)
			}
			defer client.Close()
			server, err := listener.Accept()
			if err != nil {
				t.Fatal(err)
			}
			defer server.Close()
			_ = server.SetDeadline(time.Now().Add(30 * time.Second))
			test(t, &Pool{Portable: portable}, client.(*net.TCPConn), server.(*net.TCPConn))
		})
	}
}

func TestCloseThatArrivesWithTheLastBytes(t *testing.T) {
	onBothPaths(t, func(t *testing.T, pool *Pool, client, server *net.TCPConn) {
		_, _ = client.Write([]byte("last"))
		_ = client.Close()
		var got []byte
		err := pool.NewReader(server).Run(func(input []byte) (int, Next) {
			got = append(got, input...)
			return len(input), More
		})
		if !errors.Is(err, io.EOF) || string(got) != "last" {
			t.Fatalf("got %q, %v", got, err)
		}
	})
}

func TestWatchNoticesAReset(t *testing.T) {
	onBothPaths(t, func(t *testing.T, pool *Pool, client, server *net.TCPConn) {
		_, _ = client.Write([]byte("last"))
		_ = client.SetLinger(0)
		_ = client.Close()
		err := pool.NewReader(server).Run(func(input []byte) (int, Next) { return len(input), Watch })
		if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestInputArrivesWholeHoweverItIsUsed(t *testing.T) {
	onBothPaths(t, func(t *testing.T, pool *Pool, client, server *net.TCPConn) {
		sent := make([]byte, 3<<20)
		_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
		go func() {
			_, _ = client.Write(sent)
			_ = client.Close()
		}()
		random, want := rand.New(rand.NewPCG(1, 2)), 1
		var got []byte
		reader := pool.NewReader(server)
		err := reader.Run(func(input []byte) (used int, _ Next) {
			for ; len(input)-used >= want; want = 1 + random.IntN(1<<random.IntN(18)) {
				used += want
			}
			got = append(got, input[:used]...)
			return used, More
		})
		if got = append(got, reader.Rest()...); !errors.Is(err, io.EOF) || !bytes.Equal(got, sent) {
			t.Fatalf("got %d of %d bytes, %v", len(got), len(sent), err)
		}
	})
}

func TestWakeAndStopKeepTheRest(t *testing.T) {
	onBothPaths(t, func(t *testing.T, pool *Pool, client, server *net.TCPConn) {
		_, _ = client.Write([]byte("ab"))
		reader, calls := pool.NewReader(server), 0
		err := reader.Run(func([]byte) (int, Next) {
			if calls++; calls == 1 {
				go reader.Wake()
				return 0, More
			}
			return 1, Stop
		})
		if err != nil || string(reader.Rest()) != "b" {
			t.Fatalf("left %q, %v", reader.Rest(), err)
		}
		if reader.Discard(1); reader.lent != nil {
			t.Error("an idle reader holds a buffer")
		}
	})
}

func TestExchangeAllocatesNothing(t *testing.T) {
	onBothPaths(t, func(t *testing.T, pool *Pool, client, server *net.TCPConn) {
		writer := pool.NewWriter(server)
		go func() {
			_ = pool.NewReader(server).Run(func(input []byte) (int, Next) {
				if n := writer.TryWrite(input); n < len(input) {
					_, _ = server.Write(input[n:])
				}
				return len(input), More
			})
		}()
		message := []byte("x")
		if allocations := testing.AllocsPerRun(500, func() {
			_, _ = client.Write(message)
			if _, err := client.Read(message); err != nil {
				t.Fatal(err)
			}
		}); allocations > 0 {
			t.Errorf("%v allocations for each exchange", allocations)
		}
	})
}

func TestStartServesQuietAndBusySpells(t *testing.T) {
	onBothPaths(t, func(t *testing.T, pool *Pool, client, server *net.TCPConn) {
		reader, ended, wakes := pool.NewReader(server), make(chan error, 1), make(chan struct{}, 1)
		reader.Start(func(input []byte) (int, Next) {
			if len(input) == 0 {
				wakes <- struct{}{}
			}
			_, _ = server.Write(input)
			return len(input), More
		}, func(err error) { ended <- err })
		_ = client.SetDeadline(time.Now().Add(30 * time.Second))
		for range 2 {
			for range 5 * busyAfter {
				_, _ = client.Write([]byte("x"))
				if _, err := client.Read(make([]byte, 1)); err != nil {
					t.Fatal(err)
				}
				reader.Wake()
				<-wakes
			}
			for reader.socket != nil && !isParked(reader) {
				time.Sleep(10 * time.Millisecond)
			}
		}
		_ = server.Close()
		reader.Wake()
		if err := <-ended; !errors.Is(err, net.ErrClosed) {
			t.Fatalf("ended with %v", err)
		}
	})
}

func isParked(r *Reader) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.ticket != 0
}
