//go:build !386 && !s390x

package stream

import (
	"math"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// lot watches quiet connections with one epoll instance and one goroutine, which
// last only while there are some. A reader's lock comes before the lot's.
type lot struct {
	mu         sync.Mutex
	poller     *os.File // nil if there is none
	fd         int
	parked     map[int32]*Reader
	lastTicket int32
}

// enter returns the reader's ticket, or 0 if it cannot be watched.
func (l *lot) enter(r *Reader) (ticket int32) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.poller == nil && !l.open() {
		return 0
	}
	for ticket == 0 || l.parked[ticket] != nil {
		l.lastTicket = l.lastTicket%math.MaxInt32 + 1
		ticket = l.lastTicket
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: ticket}
	if !l.control(r, unix.EPOLL_CTL_ADD, &event) {
		return 0
	}
	l.parked[ticket] = r
	return ticket
}

func (l *lot) leave(r *Reader) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.control(r, unix.EPOLL_CTL_DEL, nil) // a closed socket has left already
	delete(l.parked, r.ticket)
}

func (l *lot) control(r *Reader, operation int, event *unix.EpollEvent) (done bool) {
	_ = r.socket.raw.Control(func(fd uintptr) { done = unix.EpollCtl(l.fd, operation, int(fd), event) == nil })
	return done
}

func (l *lot) open() bool {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return false
	}
	// The runtime polls a file that does not block, so watching takes no thread.
	_ = unix.SetNonblock(fd, true)
	poller := os.NewFile(uintptr(fd), "epoll")
	if poller.SetReadDeadline(time.Time{}) != nil {
		_ = poller.Close()
		return false
	}
	l.poller, l.fd, l.parked = poller, fd, map[int32]*Reader{}
	go l.watch(poller)
	return true
}

func (l *lot) watch(poller *os.File) {
	defer poller.Close()
	raw, _ := poller.SyscallConn() // fails only for a nil file
	events := make([]unix.EpollEvent, 128)
	for l.isNeeded() {
		_ = poller.SetReadDeadline(time.Now().Add(quietTime / 4))
		_ = raw.Read(func(fd uintptr) bool {
			n, err := unix.EpollWait(int(fd), events, 0)
			for _, event := range events[:max(n, 0)] {
				l.call(event.Fd)
			}
			return err != nil || n == len(events) // there may be more
		})
	}
}

func (l *lot) isNeeded() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.parked) == 0 {
		l.poller = nil
	}
	return l.poller != nil
}

func (l *lot) call(ticket int32) {
	l.mu.Lock()
	r := l.parked[ticket]
	l.mu.Unlock()
	if r != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.unpark()
	}
}
