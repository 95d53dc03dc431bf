//go:build !386 && !s390x

package eventloop

import (
	"io"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

// The bits of a conn's state.
const (
	// taken is set while the connection is being served or is waiting for that, and
	// also before Start and after its end. Whoever sets it has it served.
	taken uint32 = 1 << iota
	readable
	// obstructed says that a read may stop short: at a close, an error or urgent data.
	obstructed
	woken
)

// mostPerCall keeps a raw system call short, since the scheduler cannot interrupt it.
const mostPerCall = 256 << 10

// conn is a socket in a loop. It has a descriptor of its own, of which the runtime knows nothing.
type conn struct {
	loop  *loop
	state atomic.Uint32
	// window is the last in which the loop counted the connection.
	window time.Duration

	// These belong to whoever serves the connection. The input is buffer[start:],
	// which lies in lent until it outgrows that.
	handle   stream.Handler
	done     func(error)
	batching Batching
	// due is set if the handler is to be called for the last read, and err if that failed.
	due bool
	err error
	// step is the loop's while the handler runs, and otherwise 0.
	step   uint64
	buffer []byte
	start  int
	lent   *stream.Buffer

	// writable is set while a Write is under way, and is told when there may be room.
	writable atomic.Pointer[chan struct{}]

	mu      sync.Mutex // held for each system call, so that none meets a reused descriptor
	fd      int        // -1 once closed
	aborted bool
}

// adoptIntoLoop returns nil, and leaves the connection alone, if it is not a plain socket.
func (g *Group) adoptIntoLoop(original net.Conn, lane int) Conn {
	var raw syscall.RawConn
	switch socket := original.(type) {
	case *net.TCPConn:
		raw, _ = socket.SyscallConn()
	case *net.UnixConn:
		raw, _ = socket.SyscallConn()
	}
	if raw == nil || g.buffers.Portable {
		return nil
	}
	c := &conn{loop: g.loopFor(lane), fd: -1}
	c.state.Store(taken)
	var err error
	if c.loop == nil || raw.Control(func(fd uintptr) { c.fd, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) }) != nil || err != nil {
		return nil
	}
	if !c.loop.add(c) {
		_ = unix.Close(c.fd)
		return nil
	}
	_ = original.Close()
	return c
}

func (l *loop) add(c *conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closing || l.poller.add(c.fd) != nil {
		return false
	}
	l.conns[int32(c.fd)] = c
	return true
}

func (l *loop) remove(fd int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.conns, int32(fd))
	if !l.closing {
		l.poller.remove(fd) // a child process may still hold the socket
	}
}

// notice takes an event, and reports whether the caller is to have the connection served.
func (c *conn) notice(events uint32) bool {
	const failed = unix.EPOLLHUP | unix.EPOLLERR
	if events&(unix.EPOLLOUT|failed) != 0 {
		c.signalWriter()
	}
	switch {
	case events&(unix.EPOLLRDHUP|unix.EPOLLPRI|failed) != 0:
		return c.mark(readable | obstructed)
	case events&unix.EPOLLIN != 0:
		return c.mark(readable)
	}
	return false
}

func (c *conn) mark(bits uint32) (took bool) { return c.state.Or(bits|taken)&taken == 0 }

// release lets go of the connection, or queues it if something has happened meanwhile.
func (c *conn) release() {
	if !c.state.CompareAndSwap(taken, 0) {
		c.loop.enqueue(c)
	}
}

func (c *conn) Start(handle stream.Handler, done func(error)) {
	c.handle, c.done = handle, done
	c.release()
}

func (c *conn) Wake() {
	if c.mark(woken) {
		c.loop.enqueue(c)
	}
}

func (c *conn) Batch(batching Batching) { c.batching = batching }

func (c *conn) WillBlock() { c.loop.replaceWorker(c.step) }

// fill reads once, so that a client that floods gets no more turns than others.
func (c *conn) fill() (n int) {
	events := c.state.Swap(taken)
	if events&readable != 0 {
		room := c.room()
		n, c.err = c.read(room)
		c.buffer = c.buffer[:len(c.buffer)+n]
		// Events are edge-triggered, and only a short read shows that no input is left.
		if n == len(room) || n > 0 && events&obstructed != 0 {
			c.state.Or(events &^ woken)
		}
	}
	c.due = c.err == nil && (n > 0 || events&woken != 0)
	return n
}

// serve follows fill. It returns the flush that is then owed, if any.
func (c *conn) serve(step uint64) (flush func()) {
	used, next := 0, stream.More
	if c.due {
		c.step = step
		used, next = c.handle(c.Rest())
		c.step, flush = 0, c.batching.Flush
	}
	if c.Discard(used); c.err != nil || next == stream.Stop {
		go c.done(c.err)
	} else {
		c.release()
	}
	return flush
}

// read and write keep the calls above the system call few, since the processor
// mispredicts every return from one that was made before it.
func (c *conn) read(room []byte) (int, error) {
	c.mu.Lock()
	if c.fd < 0 {
		c.mu.Unlock()
		return 0, net.ErrClosed
	}
	// A socket that does not block is never interrupted.
	n, _, errno := syscall.RawSyscall6(unix.SYS_RECVFROM, uintptr(c.fd), uintptr(unsafe.Pointer(&room[0])), uintptr(len(room)), 0, 0, 0)
	c.mu.Unlock()
	switch {
	case errno == unix.EAGAIN:
		return 0, nil
	case errno != 0:
		return 0, os.NewSyscallError("read", errno)
	case n == 0:
		return 0, io.EOF
	}
	return int(n), nil
}

// room returns free space after the input.
func (c *conn) room() []byte {
	const least = 4 << 10
	if c.buffer == nil {
		c.lent = c.loop.buffers.Get()
		c.buffer = c.lent[:0]
	} else if rest := c.Rest(); cap(c.buffer)-len(c.buffer) < least {
		if len(rest) > cap(c.buffer)/2 {
			c.buffer = make([]byte, 0, 2*len(rest)+least)
		}
		c.buffer, c.start = append(c.buffer[:0], rest...), 0
	}
	return c.buffer[len(c.buffer):min(cap(c.buffer), len(c.buffer)+mostPerCall)]
}

func (c *conn) Rest() []byte { return c.buffer[c.start:] }

func (c *conn) Discard(n int) {
	if c.start += n; c.start == len(c.buffer) && c.lent != nil {
		c.loop.buffers.Put(c.lent)
		c.buffer, c.start, c.lent = nil, 0, nil
	}
}

func (c *conn) write(data []byte) (int, error) {
	c.mu.Lock()
	if c.fd < 0 || c.aborted {
		c.mu.Unlock()
		return 0, net.ErrClosed
	}
	size := min(len(data), mostPerCall)
	n, _, errno := syscall.RawSyscall6(unix.SYS_SENDTO, uintptr(c.fd), uintptr(unsafe.Pointer(&data[0])), uintptr(size), unix.MSG_NOSIGNAL, 0, 0)
	c.mu.Unlock()
	switch errno {
	case 0:
		return int(n), nil
	case unix.EAGAIN:
		return 0, nil
	}
	return 0, os.NewSyscallError("write", errno)
}

func (c *conn) TryWrite(data []byte) (n int) {
	if len(data) > 0 {
		n, _ = c.write(data) // the caller's Write meets an error too
	}
	return n
}

func (c *conn) Write(data []byte) (written int, _ error) {
	writable := make(chan struct{}, 1)
	c.writable.Store(&writable)
	defer c.writable.Store(nil)
	for written < len(data) {
		n, err := c.write(data[written:])
		if written += n; err != nil {
			return written, err
		}
		if n == 0 {
			<-writable
		}
	}
	return written, nil
}

func (c *conn) signalWriter() {
	if writable := c.writable.Load(); writable != nil {
		select {
		case *writable <- struct{}{}:
		default:
		}
	}
}

func (c *conn) AbortWrites() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.aborted = true
	c.signalWriter()
}

func (c *conn) CloseWrite() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.fd >= 0 && unix.Shutdown(c.fd, unix.SHUT_WR) == nil
}

func (c *conn) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fd < 0 {
		return
	}
	c.loop.remove(c.fd)
	_ = unix.Close(c.fd)
	c.fd = -1
	if c.signalWriter(); c.mark(readable) {
		c.loop.enqueue(c)
	}
}
