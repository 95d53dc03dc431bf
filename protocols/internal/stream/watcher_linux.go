//go:build !386 && !s390x

package stream

import (
	"math"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// idleWatcher watches quiet connections with one epoll instance and one goroutine, which
// last only while there are some. A reader's lock comes before the watcher's.
type idleWatcher struct {
	mu         sync.Mutex
	poller     *os.File // nil if there is none
	fd         int
	parked     map[int32]*Reader
	lastTicket int32
}

// add returns the reader's ticket, or 0 if it cannot be watched.
func (w *idleWatcher) add(r *Reader) (ticket int32) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.poller == nil && !w.open() {
		return 0
	}
	for ticket == 0 || w.parked[ticket] != nil {
		w.lastTicket = w.lastTicket%math.MaxInt32 + 1
		ticket = w.lastTicket
	}
	event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT, Fd: ticket}
	if !w.control(r, unix.EPOLL_CTL_ADD, &event) {
		return 0
	}
	w.parked[ticket] = r
	return ticket
}

func (w *idleWatcher) remove(r *Reader) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.control(r, unix.EPOLL_CTL_DEL, nil) // a closed socket has left already
	delete(w.parked, r.ticket)
}

func (w *idleWatcher) control(r *Reader, operation int, event *unix.EpollEvent) (done bool) {
	_ = r.socket.raw.Control(func(fd uintptr) { done = unix.EpollCtl(w.fd, operation, int(fd), event) == nil })
	return done
}

func (w *idleWatcher) open() bool {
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
	w.poller, w.fd, w.parked = poller, fd, map[int32]*Reader{}
	go w.watch(poller)
	return true
}

func (w *idleWatcher) watch(poller *os.File) {
	defer poller.Close()
	raw, _ := poller.SyscallConn() // fails only for a nil file
	events := make([]unix.EpollEvent, 128)
	for w.isNeeded() {
		_ = poller.SetReadDeadline(time.Now().Add(quietTime / 4))
		_ = raw.Read(func(fd uintptr) bool {
			n, err := unix.EpollWait(int(fd), events, 0)
			for _, event := range events[:max(n, 0)] {
				w.wake(event.Fd)
			}
			return err != nil || n == len(events) // there may be more
		})
	}
}

func (w *idleWatcher) isNeeded() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.parked) == 0 {
		w.poller = nil
	}
	return w.poller != nil
}

func (w *idleWatcher) wake(ticket int32) {
	w.mu.Lock()
	r := w.parked[ticket]
	w.mu.Unlock()
	if r != nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.unpark()
	}
}
