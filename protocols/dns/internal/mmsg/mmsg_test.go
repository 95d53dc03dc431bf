package mmsg

import (
	"bytes"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func bind(t *testing.T) *net.UDPConn {
	conn, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_, _ = conn.SetReadBuffer(1<<20), conn.SetReadDeadline(time.Now().Add(time.Minute))
	return conn
}

func addressOf(conn *net.UDPConn) netip.AddrPort { return conn.LocalAddr().(*net.UDPAddr).AddrPort() }

func TestEveryDatagramArrivesWholeAtItsOwnPeer(t *testing.T) {
	refused := func(err error) { t.Error(err) }
	peers := []*net.UDPConn{bind(t), bind(t), bind(t)}
	connected, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(addressOf(peers[0])))
	if err != nil {
		t.Fatal(err)
	}
	defer connected.Close()
	toFirst, toAny := NewSocket(connected, refused), NewSocket(bind(t), refused)
	random, buffer := rand.New(rand.NewPCG(1, 2)), make([]byte, MaxDatagram)
	var w Writer
	for round := range 200 {
		sizes := [][]int{{40}, {1232}, {0, 12, 40, 41, 1232, 1233}, {30, 31, 32, 33, 34, 35, 36, 37, 38, 39}}[round%4]
		want := make([][]string, len(peers))
		for i := range 1 + random.IntN(BatchSize+10) {
			payload, peer := bytes.Repeat([]byte{byte(i)}, sizes[random.IntN(len(sizes))]), random.IntN(1+round%len(peers))
			if want[peer] = append(want[peer], string(payload)); peer == 0 && round%5 < 3 {
				w.Add(toFirst, payload, nil, netip.AddrPort{})
			} else {
				w.Add(toAny, payload, nil, addressOf(peers[peer]))
			}
		}
		w.Flush()
		for i, peer := range peers {
			for len(want[i]) > 0 {
				n, err := peer.Read(buffer)
				at := slices.Index(want[i], string(buffer[:n]))
				if err != nil || at < 0 {
					t.Fatalf("round %d: peer %d got %d bytes that were not sent to it, or %v", round, i, n, err)
				}
				want[i] = slices.Delete(want[i], at, at+1)
			}
		}
	}
}

func TestAGroupIsDoneOnlyAfterTheFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var w Writer
		var group sync.WaitGroup
		group.Add(1)
		w.DoneAfterFlush(&group)
		done := make(chan struct{}, 1)
		go func() {
			group.Wait()
			done <- struct{}{}
		}()
		if synctest.Wait(); len(done) > 0 {
			t.Fatal("done before the flush")
		}
		w.Flush()
		w.Flush() // which must not count again
		<-done
	})
}
