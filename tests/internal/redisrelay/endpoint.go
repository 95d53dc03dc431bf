// Package redisrelay stands between Hearth and a real Redis, as a managed address
// that can move, or as a newer server than the one that is installed.
package redisrelay

import (
	"context"
	"io"
	"net"
	"sync/atomic"
	"testing"
)

// listen serves each connection on a goroutine, and closes them all when the test ends.
func listen(t testing.TB, serve func(net.Conn)) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			go func() {
				defer conn.Close()
				defer context.AfterFunc(t.Context(), func() { _ = conn.Close() })()
				serve(conn)
			}()
		}
	}()
	return listener.Addr().String()
}

// Endpoint is an address that leads to one server, or to several in turn. As with
// a name in DNS, a move leaves the open connections where they are.
type Endpoint struct {
	Addr    string
	targets atomic.Pointer[[]string]
	// Accepted counts the connections so far.
	Accepted atomic.Int64
}

// StartEndpoint returns an endpoint that leads to the targets.
func StartEndpoint(t testing.TB, targets ...string) *Endpoint {
	t.Helper()
	e := &Endpoint{}
	e.Move(targets...)
	e.Addr = listen(t, func(front net.Conn) {
		targets := *e.targets.Load()
		back, err := net.Dial("tcp", targets[int(e.Accepted.Add(1))%len(targets)])
		if err != nil {
			return
		}
		go func() {
			_, _ = io.Copy(back, front)
			_ = back.Close()
		}()
		_, _ = io.Copy(front, back)
	})
	return e
}

// Move sends new connections elsewhere.
func (e *Endpoint) Move(targets ...string) { e.targets.Store(&targets) }
