//go:build unix

package upstream

import (
	"errors"
	"net"
	"syscall"
)

// probe looks at a socket without waiting.
type probe struct {
	raw  syscall.RawConn
	read func(fd uintptr) // bound once, so that a look allocates nothing
	err  error
	one  [1]byte
}

func newProbe(socket net.Conn) *probe {
	p := &probe{}
	p.raw, _ = socket.(syscall.Conn).SyscallConn() // it fails only for a connection that was never open
	p.read = func(fd uintptr) { _, p.err = syscall.Read(int(fd), p.one[:]) }
	return p
}

// quiet reports whether the socket is open and has nothing to read. If not, it may have lost a byte.
func (p *probe) quiet() bool { return p.raw.Control(p.read) == nil && errors.Is(p.err, syscall.EAGAIN) }
