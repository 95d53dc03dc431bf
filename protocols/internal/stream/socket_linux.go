//go:build !386 && !s390x

package stream

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// socket reads without the usual last read that fails with EAGAIN. The poller is
// edge-triggered, so waiting is safe only once nothing is left to read, a close
// included; TCP_INQ makes each read say so. All reads happen inside one
// RawConn.Read, because a new one would forget an edge that came meanwhile.
type socket struct {
	raw     syscall.RawConn
	message unix.Msghdr
	vector  unix.Iovec
	control struct {
		header unix.Cmsghdr
		unread int32
		_      int32
	}

	// turn is takeTurn, bound once so that a run allocates nothing. The rest are its arguments and results.
	turn        func(fd uintptr) bool
	reader      *Reader
	handle      Handler
	wait, ended bool
	failure     error
}

func newSocket(conn net.Conn) *socket {
	tcp, isTCP := conn.(*net.TCPConn)
	if !isTCP {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nil
	}
	// If the kernel lacks the option, no read says that it was the last.
	_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_INQ, 1) })
	s := &socket{raw: raw}
	s.message.Iov, s.message.Control = &s.vector, (*byte)(unsafe.Pointer(&s.control))
	s.message.SetIovlen(1)
	s.turn = s.takeTurn
	return s
}

// run returns errIdle instead of waiting, unless wait is set.
func (s *socket) run(r *Reader, handle Handler, wait bool) error {
	s.reader, s.handle, s.wait = r, handle, wait
	for {
		if err := s.raw.Read(s.turn); err != nil {
			return err
		}
		if s.ended {
			return s.failure
		}
	}
}

func (s *socket) takeTurn(fd uintptr) (done bool) {
	if done, s.ended, s.failure = s.drain(fd, s.reader, s.handle); !done && !s.wait {
		done, s.ended, s.failure = true, true, errIdle
	}
	return done
}

// drain reads until it is safe to wait. Under a flood it leaves now and then, so
// that a deadline or a Close is noticed.
func (s *socket) drain(fd uintptr, r *Reader, handle Handler) (leave, ended bool, err error) {
	const mostReads = 16
	for range mostReads {
		n, last, errno := s.receive(fd, r.room())
		r.took(n)
		switch {
		case errno == unix.EAGAIN:
			return false, false, nil
		case errno == unix.EINTR:
			continue
		case errno != 0:
			return true, true, os.NewSyscallError("read", errno)
		case n == 0:
			return true, true, io.EOF
		}
		switch next := r.offer(handle); {
		case next == Stop:
			return true, true, nil
		case next == More && last && r.buffer == nil:
			return false, false, nil
		}
	}
	return true, false, nil
}

func (s *socket) receive(fd uintptr, room []byte) (n int, last bool, errno syscall.Errno) {
	s.vector.Base = &room[0]
	s.vector.SetLen(min(len(room), mostPerCall))
	s.message.SetControllen(int(unsafe.Sizeof(s.control)))
	s.control.unread = 1
	count, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&s.message)), 0)
	s.vector.Base = nil
	if errno != 0 {
		return 0, false, errno
	}
	return int(count), s.control.header.Type == unix.TCP_CM_INQ && s.control.unread == 0, 0
}

// mostPerCall keeps a raw system call short, since the scheduler cannot interrupt it.
const mostPerCall = 256 << 10

type socketWriter struct {
	raw  syscall.RawConn
	send func(fd uintptr) bool // bound once, so that a write allocates nothing
	data []byte
	// parts take the place of data if it is nil.
	parts   [2]unix.Iovec
	written int
}

func newSocketWriter(conn net.Conn) *socketWriter {
	plain, isPlain := conn.(syscall.Conn)
	if !isPlain {
		return nil
	}
	raw, err := plain.SyscallConn()
	if err != nil {
		return nil
	}
	w := &socketWriter{raw: raw}
	w.send = func(fd uintptr) bool {
		var n uintptr
		var errno syscall.Errno
		if w.data != nil {
			n, _, errno = unix.RawSyscall6(unix.SYS_SENDTO, fd, uintptr(unsafe.Pointer(&w.data[0])), uintptr(len(w.data)), unix.MSG_NOSIGNAL, 0, 0)
		} else {
			message := unix.Msghdr{Iov: &w.parts[0], Iovlen: 2}
			n, _, errno = unix.RawSyscall(unix.SYS_SENDMSG, fd, uintptr(unsafe.Pointer(&message)), unix.MSG_NOSIGNAL)
		}
		if errno == 0 {
			w.written = int(n)
		}
		return true
	}
	return w
}

func (w *socketWriter) tryWrite(data []byte) int {
	w.data, w.written = data[:min(len(data), mostPerCall)], 0
	_ = w.raw.Write(w.send) // the caller's Write meets the same error
	w.data = nil
	return w.written
}

func (w *socketWriter) tryWriteBoth(head, body []byte) int {
	w.parts[0].Base, w.parts[1].Base, w.written = &head[0], &body[0], 0
	w.parts[0].SetLen(len(head))
	w.parts[1].SetLen(min(len(body), mostPerCall))
	_ = w.raw.Write(w.send) // the caller's Write meets the same error
	w.parts = [2]unix.Iovec{}
	return w.written
}

// Cork holds back packets that are not full, until it is turned off. It does nothing but on TCP.
func Cork(conn net.Conn, on bool) {
	value := 0
	if on {
		value = 1
	}
	if tcp, isTCP := conn.(*net.TCPConn); isTCP {
		if raw, err := tcp.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_CORK, value) })
		}
	}
}
