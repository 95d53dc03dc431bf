//go:build !linux || 386 || s390x

package eventloop

import "net"

// Other systems have only the portable path, and never make a loop.
type loop struct{}

func (*loop) stop() {}

func (*Group) adoptIntoLoop(net.Conn, int) Conn { return nil }
