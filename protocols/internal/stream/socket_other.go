//go:build !linux || 386 || s390x

package stream

import "net"

// Other systems have only the portable path, and never make these.
type (
	socket       struct{}
	socketWriter struct{}
	idleWatcher  struct{}
)

func newSocket(net.Conn) *socket             { return nil }
func newSocketWriter(net.Conn) *socketWriter { return nil }

func (*socket) run(r *Reader, handle Handler, _ bool) error { return r.runPortably(handle) }
func (*idleWatcher) add(*Reader) int32                      { return 0 }
func (*idleWatcher) remove(*Reader)                         {}
func (*socketWriter) tryWrite([]byte) int                   { return 0 }
func (*socketWriter) tryWriteBoth(_, _ []byte) int          { return 0 }

// Cork does nothing on this system.
func Cork(net.Conn, bool) {}
