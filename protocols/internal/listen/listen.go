// Package listen binds the sockets of the front ends.
package listen

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// Network returns "tcp" or "udp" narrowed to the endpoint's family, so that the
// IPv4 and IPv6 wildcards can be bound side by side.
func Network(transport string, endpoint engine.Endpoint) string {
	if endpoint.Address.Addr().Is4() {
		return transport + "4"
	}
	return transport + "6"
}

// Config returns a ListenConfig that honours Freebind. prepare, if set, may set
// further options on the socket before it is bound.
func Config(endpoint engine.Endpoint, prepare func(fd uintptr) error) *net.ListenConfig {
	return &net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var failure error
		err := raw.Control(func(fd uintptr) {
			if endpoint.Freebind {
				failure = setFreebind(fd)
			}
			if failure == nil && prepare != nil {
				failure = prepare(fd)
			}
		})
		return errors.Join(err, failure)
	}}
}

// Stream binds a TCP or Unix endpoint, without TLS. Accept on the result fails
// only once it is closed: it sits out other errors, such as a lack of descriptors.
func Stream(endpoint engine.Endpoint, log *slog.Logger) (net.Listener, error) {
	network, config := "unix", &net.ListenConfig{}
	if endpoint.Path == "" {
		network, config = Network("tcp", endpoint), Config(endpoint, nil)
	} else {
		removeDeadSocket(endpoint.Path)
	}
	inner, err := config.Listen(context.Background(), network, endpoint.String())
	if err != nil {
		return nil, err
	}
	return &patientListener{Listener: inner, log: log}, nil
}

// removeDeadSocket clears a socket file that a killed process left behind.
func removeDeadSocket(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	dialer := net.Dialer{Timeout: time.Second}
	if conn, err := dialer.DialContext(context.Background(), "unix", path); err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // if this fails, so does the bind, with a clearer error
	}
}

const (
	acceptPause     = 50 * time.Millisecond
	complaintPeriod = 10 * time.Second
)

type patientListener struct {
	net.Listener
	log        *slog.Logger
	complained atomic.Int64 // Unix nanoseconds
}

func (l *patientListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err == nil || errors.Is(err, net.ErrClosed) {
			return conn, err
		}
		if now := time.Now().UnixNano(); now-l.complained.Load() > int64(complaintPeriod) {
			l.complained.Store(now)
			l.log.Warn(fmt.Sprintf("cannot accept connections on %s, still trying", l.Addr()), "error", err)
		}
		time.Sleep(acceptPause)
	}
}
