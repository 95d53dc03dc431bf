// Package stream is the connection loop of the front ends. An idle connection
// holds no buffer, and on Linux a request costs one read and one write.
package stream

import (
	"errors"
	"net"
	"os"
	"sync"
	"time"
)

// Next is what a Handler wants to happen after it returns.
type Next uint8

// What may happen next.
const (
	// More waits for input. A reset that came along with the last bytes may go
	// unnoticed until the next write, so use it when a write has been or will be made.
	More Next = iota
	// Watch is More at the price of a system call, and notices any reset.
	Watch
	// Stop ends Run.
	Stop
)

// Handler is given all the input that has not been used yet, and says how much
// of it it has used. It must not keep the slice, nor close the connection; a
// Close from elsewhere waits until it has returned.
type Handler func(input []byte) (used int, next Next)

const (
	bufferSize = 32 << 10
	// sipSize is all that the portable loop holds while it waits.
	sipSize = 512
)

// Pool lends buffers to the connections of one server. The zero value is ready for use.
type Pool struct {
	// Portable turns off the paths that are particular to one system.
	Portable bool
	buffers  sync.Pool
	watcher  idleWatcher
}

// Buffer is what a Pool lends.
type Buffer [bufferSize]byte

// Get borrows a buffer.
func (p *Pool) Get() *Buffer {
	if buffer, ok := p.buffers.Get().(*Buffer); ok {
		return buffer
	}
	return new(Buffer)
}

// Put returns a buffer.
func (p *Pool) Put(buffer *Buffer) { p.buffers.Put(buffer) }

// Reader feeds one connection's input to a handler.
type Reader struct {
	conn net.Conn
	pool *Pool
	// socket is nil on the portable path.
	socket *socket
	sip    []byte

	// The input is buffer[start:]. It lies in lent until it outgrows that.
	buffer []byte
	start  int
	lent   *Buffer

	mu    sync.Mutex // keeps woken and the deadline in step
	woken bool

	reads int
	background
}

// NewReader returns a reader of conn. Only a *net.TCPConn takes the fast path.
func (p *Pool) NewReader(conn net.Conn) *Reader {
	r := &Reader{conn: conn, pool: p}
	if !p.Portable {
		r.socket = newSocket(conn)
	}
	return r
}

// Run calls handle whenever there is new input. It returns nil after Stop, and
// otherwise the error of the read, such as io.EOF or a passed deadline. It may
// be called again, and then first offers what is left over.
func (r *Reader) Run(handle Handler) error {
	for offer := len(r.Rest()) > 0; ; offer = true {
		if offer && r.offer(handle) == Stop {
			return nil
		}
		var err error
		if r.socket != nil {
			err = r.socket.run(r, handle, true)
		} else {
			err = r.runPortably(handle)
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) || !r.takeWake() {
			return err
		}
	}
}

// Wake has the handler called again soon, with or without new input. Any
// goroutine may call it. It clears the connection's read deadline.
func (r *Reader) Wake() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.woken {
		r.woken = true
		_ = r.conn.SetReadDeadline(time.Unix(1, 0)) // on a closed connection Run ends anyway
		r.unpark()
	}
}

func (r *Reader) takeWake() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	woken := r.woken
	if woken {
		r.woken = false
		_ = r.conn.SetReadDeadline(time.Time{})
	}
	return woken
}

// Rest returns the input that has not been used, valid until Discard or Run.
func (r *Reader) Rest() []byte { return r.buffer[r.start:] }

// Discard marks the first n bytes of Rest as used. It is for when Run has returned.
func (r *Reader) Discard(n int) {
	if r.start += n; r.start == len(r.buffer) {
		r.giveBack()
		r.buffer, r.start = nil, 0
	}
}

func (r *Reader) giveBack() {
	if r.lent != nil {
		r.pool.Put(r.lent)
		r.lent = nil
	}
}

func (r *Reader) offer(handle Handler) Next {
	used, next := handle(r.Rest())
	r.Discard(used)
	return next
}

// room returns free space after the input.
func (r *Reader) room() []byte {
	const leastRoom = bufferSize / 8
	rest := r.Rest()
	switch {
	case r.buffer == nil:
		r.lent = r.pool.Get()
		r.buffer = r.lent[:0]
	case cap(r.buffer)-len(r.buffer) >= leastRoom:
	case len(rest) <= cap(r.buffer)/2:
		r.buffer, r.start = append(r.buffer[:0], rest...), 0
	default:
		r.buffer, r.start = append(make([]byte, 0, 2*len(rest)+leastRoom), rest...), 0
		r.giveBack()
	}
	return r.buffer[len(r.buffer):cap(r.buffer)]
}

// took notes that n bytes have been read into room.
func (r *Reader) took(n int) {
	r.buffer = r.buffer[:len(r.buffer)+n]
	r.reads += min(n, 1)
	r.Discard(0)
}

func (r *Reader) runPortably(handle Handler) error {
	if r.sip == nil {
		r.sip = make([]byte, sipSize)
	}
	for busy := false; ; {
		var n int
		var err error
		if busy || r.buffer != nil {
			n, err = r.conn.Read(r.room())
		} else {
			n, err = r.conn.Read(r.sip)
			copy(r.room(), r.sip[:n])
		}
		r.took(n)
		// A read that was filled suggests that more is waiting.
		busy = n == sipSize || n == bufferSize
		if n > 0 && r.offer(handle) == Stop {
			return nil
		}
		if err != nil {
			return err
		}
	}
}
