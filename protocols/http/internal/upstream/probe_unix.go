//go:build unix

package upstream

import (
	"net"
	"os"
	"syscall"
)

// probe uses a socket in ways that net.Conn does not allow. Its functions are bound once, so that a use allocates nothing.
type probe struct {
	raw  syscall.RawConn
	look func(fd uintptr)
	step func(fd uintptr) (done bool)

	// These are the arguments and results of the use under way.
	unsent, room []byte
	n            int
	errno        syscall.Errno
	wasQuiet     bool
	one          [1]byte
}

func newProbe(socket net.Conn) *probe {
	p := &probe{}
	p.raw, _ = socket.(syscall.Conn).SyscallConn() // it fails only for a connection that was never open
	p.look = func(fd uintptr) {
		_, errno := readNow(fd, p.one[:])
		p.wasQuiet = errno == syscall.EAGAIN
	}
	p.step = p.advance
	return p
}

// quiet reports whether the socket is open and has nothing to read. If not, it may have lost a byte.
func (p *probe) quiet() bool { return p.raw.Control(p.look) == nil && p.wasQuiet }

// exchange writes a request to a quiet socket, and reads the start of the response. If the socket
// is not quiet, the error is errStale. With neither bytes nor an error, the connection's own Write
// and Read go on from unsent.
//
// Write and Read would make a second read that finds nothing. Here the first serves the poller
// too: it comes inside RawConn.Read, so whatever arrives after it ends the wait.
func (p *probe) exchange(request, room []byte) (unsent []byte, n int, err error) {
	p.unsent, p.room, p.n, p.errno, p.wasQuiet = request, room, 0, 0, false
	err = p.raw.Read(p.step)
	unsent, p.unsent, p.room = p.unsent, nil, nil
	switch {
	case err != nil:
	case !p.wasQuiet:
		err = errStale
	case p.errno != 0 && p.errno != syscall.EAGAIN && p.errno != syscall.EINTR:
		err = os.NewSyscallError("exchange", p.errno)
	}
	return unsent, p.n, err
}

func (p *probe) advance(fd uintptr) (done bool) {
	if p.wasQuiet {
		p.n, p.errno = readNow(fd, p.room)
		return p.errno != syscall.EAGAIN
	}
	if p.look(fd); p.wasQuiet {
		var sent int
		sent, p.errno = writeNow(fd, p.unsent)
		p.unsent = p.unsent[sent:]
	}
	return len(p.unsent) > 0
}
