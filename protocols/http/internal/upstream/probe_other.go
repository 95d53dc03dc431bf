//go:build !unix

package upstream

import (
	"errors"
	"net"
	"os"
	"time"
)

// probe looks at a socket, and waits as briefly as the system allows.
type probe struct{ socket net.Conn }

func newProbe(socket net.Conn) *probe { return &probe{socket} }

// quiet reports whether the socket is open and has nothing to read. If not, it may have lost a byte.
func (p *probe) quiet() bool {
	_ = p.socket.SetReadDeadline(time.Now().Add(time.Millisecond))
	var one [1]byte
	_, err := p.socket.Read(one[:])
	return errors.Is(err, os.ErrDeadlineExceeded) && p.socket.SetReadDeadline(time.Time{}) == nil
}

// exchange only looks at the socket, and leaves the rest to the connection's own Write and Read.
func (p *probe) exchange(request, _ []byte) (unsent []byte, n int, err error) {
	if !p.quiet() {
		err = errStale
	}
	return request, 0, err
}
