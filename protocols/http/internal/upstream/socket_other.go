//go:build !unix

package upstream

import (
	"errors"
	"net"
	"os"
	"time"
)

// rawSocket looks at a socket, and waits as briefly as the system allows.
type rawSocket struct{ socket net.Conn }

func newRawSocket(socket net.Conn) *rawSocket { return &rawSocket{socket} }

// quiet reports whether the socket is open and has nothing to read. If not, it may have lost a byte.
func (s *rawSocket) quiet() bool {
	_ = s.socket.SetReadDeadline(time.Now().Add(time.Millisecond))
	var one [1]byte
	_, err := s.socket.Read(one[:])
	return errors.Is(err, os.ErrDeadlineExceeded) && s.socket.SetReadDeadline(time.Time{}) == nil
}

// exchange leaves it all to the connection's own Write and Read.
func (*rawSocket) exchange(request, _ []byte) (unsent []byte, n int) { return request, 0 }
