package sockets

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"time"
)

const (
	acceptPause     = 50 * time.Millisecond
	complaintPeriod = 10 * time.Second
)

// Accept hands each new connection to admit, which must not block, and returns once
// the listener is closed. It sits out other errors, such as a lack of descriptors.
func Accept(listener net.Listener, log *slog.Logger, admit func(net.Conn)) {
	var complained time.Time
	for {
		conn, err := listener.Accept()
		switch {
		case err == nil:
			admit(conn)
			continue
		case errors.Is(err, net.ErrClosed):
			return
		case time.Since(complained) > complaintPeriod:
			complained = time.Now()
			log.Warn(fmt.Sprintf("cannot accept connections on %s, still trying", listener.Addr()), "error", err)
		}
		time.Sleep(acceptPause)
	}
}
