package udpmux

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hearthcache/hearth/protocols/dns/internal/mmsg"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// sharedBuffer holds the replies to all the queries of a shared socket, as far as the system allows it.
const sharedBuffer = 1 << 20

// socket has a goroutine that reads the replies. It closes once it has no room and no calls.
type socket struct {
	client  *Client
	conn    *mmsg.Socket
	source  netip.Addr
	retires time.Time
	// mismatches belongs to the goroutine.
	mismatches int

	// Guarded by the client's lock.
	room, open int
	// slots has a place for each id that has been used, so that a late reply is not taken for a forgery.
	slots []slot
	// random is what is left of the ids drawn for the socket.
	random []byte
	// wake is the read deadline, at which the goroutine looks for overdue calls.
	wake    time.Time
	failure error
}

// slot is found by the low bits of an id. Its call is nil once that has ended.
type slot struct {
	call *Call
	id   uint16
	used bool
}

func (s *socket) slotOf(message []byte) *slot { return &s.slots[int(idOf(message))%len(s.slots)] }

var writers = sync.Pool{New: func() any { return &mmsg.Writer{} }}

func newSocket(client *Client, conn *net.UDPConn, source netip.Addr, room int, now time.Time) *socket {
	s := &socket{client: client, source: source, retires: now.Add(sharedTime), room: room, slots: make([]slot, 2*room)}
	s.conn = mmsg.NewSocket(conn, s.refused)
	if room > 1 {
		_ = conn.SetReadBuffer(sharedBuffer) // the default works too
		s.wakeBy(s.retires)
	}
	return s
}

func (s *socket) wakeBy(when time.Time) {
	if s.wake.IsZero() || when.Before(s.wake) {
		s.wake = when
		_ = s.conn.SetReadDeadline(when) // if it is closed, nobody needs waking
	}
}

// register gives the call a random id whose slot is free, as at least half are.
func (s *socket) register(call *Call) {
	for taken := true; taken; taken = s.slotOf(call.Query).used {
		if len(s.random) == 0 {
			s.random = make([]byte, 4*s.room)
			_, _ = rand.Read(s.random) // never fails
		}
		s.random = s.random[copy(call.Query[:2], s.random):]
	}
	*s.slotOf(call.Query), call.socket = slot{call, idOf(call.Query), true}, s
	s.room, s.open = s.room-1, s.open+1
	if call.outcome == nil {
		s.wakeBy(call.Due)
	}
}

func idOf(message []byte) uint16 { return binary.BigEndian.Uint16(message) }

// remove needs the lock.
func (s *socket) remove(call *Call) {
	s.slotOf(call.Query).call = nil
	s.open--
}

func (s *socket) spent() bool { return s.room == 0 && s.open == 0 }

// forget ends a call that has been given up.
func (s *socket) forget(call *Call) {
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	if s.slotOf(call.Query).call == call {
		if s.remove(call); s.spent() {
			s.wakeBy(time.Now())
		}
	}
}

// refused makes the goroutine fail every call, since the system reports a bounce
// to whoever uses the socket next. A full buffer only loses one datagram.
func (s *socket) refused(err error) {
	if errors.Is(err, syscall.EAGAIN) || errors.Is(err, syscall.ENOBUFS) {
		return
	}
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	s.room, s.failure = 0, err
	s.wakeBy(time.Now())
}

func (s *socket) run() {
	defer s.conn.Close()
	defer context.AfterFunc(s.client.Lifetime, func() { s.refused(net.ErrClosed) })()
	for {
		err := s.conn.Receive(s.receive)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			err = nil
		}
		if s.mismatches >= maxMismatches {
			err = ErrGuessed
		}
		if s.sweep(err) {
			return
		}
	}
}

// receive reports whether there is more to wait for.
func (s *socket) receive(replies [][]byte) bool {
	out := writers.Get().(*mmsg.Writer)
	defer writers.Put(out)
	defer out.Flush()
	spent := false
	for _, reply := range replies {
		if s.mismatches >= maxMismatches {
			break
		}
		s.client.mu.Lock()
		call := s.match(reply)
		spent = s.spent()
		s.client.mu.Unlock()
		if call != nil && (call.outcome != nil || !call.Receiver.Receive(reply, out)) {
			call.end(outcome{reply: slices.Clone(reply)})
		}
	}
	return !spent && s.mismatches < maxMismatches
}

// match takes the call that a reply answers out of the table.
func (s *socket) match(reply []byte) *Call {
	if len(reply) >= wire.HeaderSize {
		switch slot := *s.slotOf(reply); {
		case !slot.used || slot.id != idOf(reply):
		case slot.call == nil:
			return nil
		case wire.Answers(reply, slot.call.Query):
			s.remove(slot.call)
			return slot.call
		}
	}
	s.mismatches++
	return nil
}

// end gives the outcome to the goroutine that waits, or to one that the Receiver starts.
func (call *Call) end(o outcome) {
	if call.outcome != nil {
		call.outcome <- o
		return
	}
	call.outcome = make(chan outcome, 1)
	call.outcome <- o
	call.Receiver.HandOver()
}

// sweep hands over the calls that are overdue or, after a failure, ends them all.
// It reports whether the socket is spent.
func (s *socket) sweep(failure error) (spent bool) {
	var failed, overdue []*Call
	now := time.Now()
	s.client.mu.Lock()
	if failure == nil {
		failure = s.failure
	}
	if failure != nil || !now.Before(s.retires) {
		s.room = 0
	}
	var next time.Time
	if s.room > 0 {
		next = s.retires
	}
	for _, slot := range s.slots {
		switch call := slot.call; {
		case call == nil:
		case failure != nil:
			s.remove(call)
			failed = append(failed, call)
		case call.outcome != nil:
		case !now.Before(call.Due):
			call.outcome, overdue = make(chan outcome, 1), append(overdue, call)
		case next.IsZero() || call.Due.Before(next):
			next = call.Due
		}
	}
	if s.wake, spent = next, s.spent(); !spent {
		_ = s.conn.SetReadDeadline(next) // only this goroutine closes the socket
	}
	s.client.mu.Unlock()
	for _, call := range failed {
		call.end(outcome{err: failure})
	}
	for _, call := range overdue {
		call.Receiver.HandOver()
	}
	return spent
}
