// Package udpmux sends DNS queries to one server over UDP and matches the replies
// to them. Each query has a random id, and each socket a port that the system chose
// at random. Sockets are connected, so only the server's address can reply.
package udpmux

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/hearthcache/hearth/protocols/dns/internal/mmsg"
)

const (
	// The first ownSockets queries of each second get a socket of their own. Opening
	// one costs more than the exchange, so later queries share one, which takes no
	// new ones after sharedQueries or sharedTime.
	ownSockets    = 128
	sharedQueries = 256
	sharedTime    = time.Second

	// ResendInterval is how long a query may go unanswered before it is taken for lost.
	ResendInterval = 1500 * time.Millisecond
	// After this many replies that match no query, someone is guessing ids.
	maxMismatches = 8
)

var (
	// ErrGuessed ends the calls of a socket that gets forged replies.
	ErrGuessed = errors.New("several replies matched no query")
	// ErrTimeout says that the server was silent.
	ErrTimeout = errors.New("no reply in time")
)

// Client holds the sockets to one server.
type Client struct {
	// Lifetime closes every socket when it ends. Go starts a socket's goroutine,
	// and reports false if it may not.
	Lifetime context.Context
	Go       func(func()) bool
	Server   netip.AddrPort

	// mu also guards the sockets' tables.
	mu      sync.Mutex
	current *socket
	// sent counts the queries since the second began.
	second time.Time
	sent   int
}

// Receiver takes the reply to a call that no goroutine waits for. It is called on the socket's goroutine.
type Receiver interface {
	// Receive may use the reply only during the call, and reports whether that has ended the matter.
	// What it adds to out is sent with the rest of the batch.
	Receive(reply []byte, out *mmsg.Writer) bool
	// HandOver follows if it has not, or if the call has failed or is overdue. A goroutine must then call Wait.
	HandOver()
}

// Call is one query.
type Call struct {
	// Query is given its id by Start.
	Query []byte
	// Receiver, if set, is responsible for the call until Due.
	Receiver Receiver
	Due      time.Time

	socket *socket
	sent   time.Time
	// outcome is nil for as long as the Receiver is responsible.
	outcome chan outcome
}

type outcome struct {
	reply []byte
	err   error
}

// Start sends a query, from the source address if that is valid. With a writer, it leaves at the next Flush.
func (c *Client) Start(call *Call, source netip.Addr, now time.Time, out *mmsg.Writer) error {
	if call.sent, call.outcome = now, nil; call.Receiver == nil {
		call.outcome = make(chan outcome, 1)
	}
	c.mu.Lock()
	s, err := c.choose(source, now)
	if err == nil {
		if s.register(call); out != nil {
			out.Add(s.conn, call.Query, nil, netip.AddrPort{})
		}
	}
	c.mu.Unlock()
	if err == nil && out == nil {
		s.conn.Send(call.Query, nil, netip.AddrPort{})
	}
	return err
}

// choose returns a socket with room for one more query.
func (c *Client) choose(source netip.Addr, now time.Time) (*socket, error) {
	if now.Sub(c.second) >= time.Second {
		c.second, c.sent = now, 0
	}
	c.sent++
	if s := c.current; s != nil && s.room > 0 && s.source == source && now.Before(s.retires) {
		return s, nil
	}
	var local *net.UDPAddr
	if source.IsValid() {
		local = net.UDPAddrFromAddrPort(netip.AddrPortFrom(source, 0))
	}
	conn, err := net.DialUDP("udp", local, net.UDPAddrFromAddrPort(c.Server))
	if err != nil {
		return nil, err
	}
	room := 1
	if c.sent > ownSockets {
		room = sharedQueries
	}
	s := newSocket(c, conn, source, room, now)
	if !c.Go(s.run) {
		return nil, errors.Join(net.ErrClosed, conn.Close())
	}
	c.current = s
	return s, nil
}

// Wait returns the reply, and sends the query again while there is none.
func (call *Call) Wait(ctx context.Context, deadline time.Time) ([]byte, error) {
	defer call.socket.forget(call)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for len(call.outcome) == 0 {
		now := time.Now()
		if !now.Before(deadline) {
			return nil, ErrTimeout
		}
		if now.Sub(call.sent) >= ResendInterval {
			call.sent = now
			call.socket.conn.Send(call.Query, nil, netip.AddrPort{})
		}
		timer.Reset(min(call.sent.Add(ResendInterval).Sub(now), deadline.Sub(now)))
		select {
		case o := <-call.outcome:
			return o.reply, o.err
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-timer.C:
		}
	}
	o := <-call.outcome
	return o.reply, o.err
}
