// Package listen opens the endpoints of the front ends, and reads the PROXY protocol for them.
package listen

import (
	"context"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/sockets"
)

func tableOf(endpoint engine.Endpoint) *sockets.Table {
	if endpoint.Sockets == nil {
		return new(sockets.Table)
	}
	return endpoint.Sockets
}

// Packets binds an endpoint's UDP port with at least one socket, and more up to most where the
// system spreads clients over them. A service manager may have passed any number.
func Packets(endpoint engine.Endpoint, most int) ([]*net.UDPConn, error) {
	return tableOf(endpoint).UDP(endpoint.Address, endpoint.Freebind, most)
}

// Listener is a bound TCP or Unix endpoint, without TLS. Take its connections with
// Serve or with Accept, not both. Those from a proxy come with their header read.
type Listener struct {
	socket  net.Listener
	proxies *sockets.Senders
	log     *slog.Logger

	// open ends with Close.
	open context.Context
	end  context.CancelFunc

	// readers are the goroutines that wait for a header, of which there are waiting.
	readers    sync.WaitGroup
	waiting    atomic.Int64
	complained atomic.Int64 // Unix nanoseconds

	startQueue sync.Once
	queue      chan net.Conn
}

// Stream binds an endpoint.
func Stream(endpoint engine.Endpoint, log *slog.Logger) (*Listener, error) {
	l := &Listener{proxies: endpoint.Proxies, log: log, queue: make(chan net.Conn)}
	var err error
	if endpoint.Path != "" {
		l.socket, err = tableOf(endpoint).Unix(endpoint.Path)
	} else {
		l.socket, err = tableOf(endpoint).TCP(endpoint.Address, endpoint.Freebind)
	}
	if err != nil {
		return nil, err
	}
	l.open, l.end = context.WithCancel(context.Background())
	return l, nil
}

// Serve hands each connection to admit, which must not block and may be called from
// several goroutines at once. It returns after Close, when the last call has ended.
func (l *Listener) Serve(admit func(net.Conn)) {
	sockets.Accept(l.socket, l.log, func(conn net.Conn) {
		if may, must := l.proxies.Expect(senderOf(conn)); may {
			l.awaitHeader(conn, must, admit)
		} else {
			admit(conn)
		}
	})
	l.readers.Wait()
}

// Accept is for servers that take a net.Listener. It fails only after Close.
func (l *Listener) Accept() (net.Conn, error) {
	l.startQueue.Do(func() {
		go l.Serve(func(conn net.Conn) {
			select {
			case l.queue <- conn:
			case <-l.open.Done():
				_ = conn.Close()
			}
		})
	})
	select {
	case conn := <-l.queue:
		return conn, nil
	case <-l.open.Done():
		return nil, net.ErrClosed
	}
}

// Close frees the address, and closes the connections whose header has not come.
func (l *Listener) Close() error {
	l.end()
	return l.socket.Close()
}

// Addr returns the bound address.
func (l *Listener) Addr() net.Addr { return l.socket.Addr() }
