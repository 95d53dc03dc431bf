//go:build !386 && !s390x

package eventloop

import (
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestOnlyALoopUnderLoadSleeps(t *testing.T) {
	for _, c := range []struct {
		conns, events int
		later         time.Duration
		want          bool
	}{
		{conns: 1, events: 1000, later: window},
		{conns: 20, events: 20, later: window},
		{conns: 20, events: 100, later: window, want: true},
		{conns: 20, events: 100, later: 2 * window},
	} {
		l := load{conns: c.conns, events: c.events, high: !c.want}
		if l.advance(c.later); l.high != c.want {
			t.Errorf("%+v: got %v", c, l.high)
		}
	}
}

// A read stops at urgent data, which telnet sends on an interrupt, and no further event follows.
func TestInputBehindUrgentDataIsRead(t *testing.T) {
	onBothPaths(t, func(t *testing.T, connect func() (Conn, *net.TCPConn)) {
		conn, peer := connect()
		raw, _ := peer.SyscallConn()
		_, _ = io.WriteString(peer, "one")
		_ = raw.Control(func(fd uintptr) { _ = unix.Send(int(fd), []byte("!"), unix.MSG_OOB) })
		_, _ = io.WriteString(peer, "two\n")
		// A round trip on another connection shows that the loop has taken the events.
		other, otherPeer := connect()
		other.Start(echoLines(other), func(error) {})
		_, _ = io.WriteString(otherPeer, "\n")
		_, _ = otherPeer.Read(make([]byte, 1))

		conn.Start(echoLines(conn), func(error) {})
		got := make([]byte, len("onetwo\n"))
		if _, err := io.ReadFull(peer, got); string(got) != "onetwo\n" {
			t.Errorf("got %q, %v", got, err)
		}
	})
}
