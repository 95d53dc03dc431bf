//go:build unix

package upstream

import (
	"net"
	"syscall"
)

// rawSocket does what net.Conn cannot, or not as cheaply. Its functions are bound once, so that a call allocates nothing.
type rawSocket struct {
	raw  syscall.RawConn
	look func(fd uintptr)
	step func(fd uintptr) (done bool)

	// These are the arguments and results of the call under way.
	unsent, room []byte
	n            int
	errno        syscall.Errno
	one          [1]byte
}

func newRawSocket(socket net.Conn) *rawSocket {
	s := &rawSocket{}
	s.raw, _ = socket.(syscall.Conn).SyscallConn() // it fails only for a connection that was never open
	s.look = func(fd uintptr) { _, s.errno = readNow(fd, s.one[:]) }
	s.step = func(fd uintptr) bool {
		if len(s.unsent) > 0 {
			n, _ := writeNow(fd, s.unsent)
			s.unsent = s.unsent[n:]
			return len(s.unsent) > 0
		}
		s.n, s.errno = readNow(fd, s.room)
		return s.errno != syscall.EAGAIN
	}
	return s
}

// quiet reports whether the socket is open and has nothing to read. If not, it may have lost a byte.
func (s *rawSocket) quiet() bool { return s.raw.Control(s.look) == nil && s.errno == syscall.EAGAIN }

// exchange writes a request and reads the start of its response. It waits in between, where Write
// and Read would first make a read that finds nothing. If it reads nothing, it returns what it has
// not written, and the connection's own Write and Read go on, or report why they cannot.
func (s *rawSocket) exchange(request, room []byte) (unsent []byte, n int) {
	s.unsent, s.room, s.n = request, room, 0
	_ = s.raw.Read(s.step)
	unsent, s.unsent, s.room = s.unsent, nil, nil
	return unsent, s.n
}
