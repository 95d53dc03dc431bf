// Package mmsg moves many UDP datagrams with one system call where the system
// allows it, which Linux does, and one at a time elsewhere.
package mmsg

import (
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"syscall"
)

const (
	// BatchSize is the most datagrams in one call.
	BatchSize = 64
	// MaxDatagram is the size at which Receive cuts a datagram.
	MaxDatagram = 4096
	// ControlRoom is the longest control message of a datagram.
	ControlRoom = 64
)

// Socket is a UDP socket.
type Socket struct {
	*net.UDPConn
	raw syscall.RawConn
	// refused hears of each datagram that the system would not take.
	refused func(error)
	// segments says whether several datagrams can be sent as one message.
	segments atomic.Uint32
}

// NewSocket wraps conn. Writers call refused for each datagram that they could not send.
func NewSocket(conn *net.UDPConn, refused func(error)) *Socket {
	raw, _ := conn.SyscallConn() // it fails only for a nil conn
	return &Socket{UDPConn: conn, raw: raw, refused: refused}
}

// Send sends one datagram at once. The address is left unset on a connected socket.
func (s *Socket) Send(payload, control []byte, to netip.AddrPort) {
	var err error
	if to.IsValid() {
		_, _, err = s.WriteMsgUDPAddrPort(payload, control, to)
	} else {
		_, err = s.Write(payload)
	}
	if err != nil {
		s.refused(err)
	}
}

// Writer gathers datagrams for any sockets. It belongs to one goroutine, and its zero value is ready.
type Writer struct {
	queued []datagram
	// data holds the payloads and control messages of queued.
	data   []byte
	system systemWriter
	// waiting hear of the next Flush.
	waiting []*sync.WaitGroup
}

type datagram struct {
	socket           *Socket
	payload, control []byte
	to               netip.AddrPort
}

// Add copies a datagram, which leaves at the next Flush.
func (w *Writer) Add(socket *Socket, payload, control []byte, to netip.AddrPort) {
	const alignment = 8 // of control messages
	w.data = append(w.data, make([]byte, -len(w.data)&(alignment-1))...)
	start := len(w.data)
	w.data = append(append(w.data, control...), payload...)
	middle := start + len(control)
	w.queued = append(w.queued, datagram{socket, w.data[middle:], w.data[start:middle], to})
}

// DoneAfterFlush calls Done after the next Flush, for a group that keeps a socket open.
func (w *Writer) DoneAfterFlush(group *sync.WaitGroup) { w.waiting = append(w.waiting, group) }

// Flush sends all that has been added.
func (w *Writer) Flush() {
	if len(w.queued) > 0 {
		w.system.send(w.queued)
		clear(w.queued)
		w.queued, w.data = w.queued[:0], w.data[:0]
	}
	for _, group := range w.waiting {
		group.Done()
	}
	clear(w.waiting)
	w.waiting = w.waiting[:0]
}
