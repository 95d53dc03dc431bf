//go:build !386 && !s390x

package eventloop

import (
	"encoding/binary"
	"errors"
	"os"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// poller is an epoll instance that waits without taking a thread from the runtime.
// Only a loop's worker may poll, wait or yield.
type poller struct {
	// epoll watches the connections and wakeup, an eventfd.
	epoll, wakeup int
	// outer is an epoll instance that watches only epoll, once for each wait. If the
	// runtime watched epoll itself, every event would wake an idle thread.
	outer runtimeFile
	// bell is an eventfd that is made ready only in order to wait for it.
	bell   runtimeFile
	events [128]unix.EpollEvent
}

func newPoller() (*poller, error) {
	epoll, epollErr := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	outer, outerErr := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	wakeup, wakeupErr := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	bell, bellErr := unix.Eventfd(0, unix.EFD_CLOEXEC)
	p := &poller{epoll: epoll, wakeup: wakeup}
	// A descriptor that could not be made is -1, and every call fails on it.
	err := errors.Join(epollErr, outerErr, wakeupErr, bellErr,
		unix.EpollCtl(outer, unix.EPOLL_CTL_ADD, epoll, &unix.EpollEvent{Events: unix.EPOLLONESHOT}),
		unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, wakeup, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: -1}),
		p.outer.open(outer, p.armOuter, func(fd uintptr) bool { return epollWait(fd, p.events[:1]) > 0 }),
		p.bell.open(bell, signal, func(uintptr) bool { return true }),
	)
	if err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func (p *poller) close() {
	_, _, _, _ = p.outer.file.Close(), p.bell.file.Close(), unix.Close(p.epoll), unix.Close(p.wakeup)
}

func (p *poller) add(fd int) error {
	const events = unix.EPOLLIN | unix.EPOLLPRI | unix.EPOLLOUT | unix.EPOLLRDHUP | unix.EPOLLET
	return unix.EpollCtl(p.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: events, Fd: int32(fd)})
}

func (p *poller) remove(fd int) { _ = unix.EpollCtl(p.epoll, unix.EPOLL_CTL_DEL, fd, nil) }

// poll returns the events that there are now. They last until the poller's next use.
func (p *poller) poll() []unix.EpollEvent { return p.events[:epollWait(uintptr(p.epoll), p.events[:])] }

// wait returns once there is an event, or interrupt has been called since the last poll.
func (p *poller) wait() { p.outer.wait() }

func (p *poller) interrupt() { signal(uintptr(p.wakeup)) }

// yield lets the runtime see to other goroutines and their sockets. After
// runtime.Gosched it would not look at the sockets.
func (p *poller) yield() { p.bell.wait() }

func (p *poller) armOuter(fd uintptr) bool {
	p.events[0] = unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}
	return unix.EpollCtl(int(fd), unix.EPOLL_CTL_MOD, p.epoll, &p.events[0]) == nil
}

// signal makes an edge on an eventfd. Nobody reads the count, which cannot fill up.
func signal(fd uintptr) bool {
	var one [8]byte
	binary.NativeEndian.PutUint64(one[:], 1)
	_, _, errno := syscall.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&one)), uintptr(len(one)))
	return errno == 0
}

func epollWait(fd uintptr, events []unix.EpollEvent) int {
	n, _, errno := syscall.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

// runtimeFile is a descriptor that the runtime's own poller waits for.
type runtimeFile struct {
	file  *os.File
	raw   syscall.RawConn
	try   func(fd uintptr) bool // bound once, so that waiting allocates nothing
	armed bool
}

// open takes over fd, even if it fails. Each wait calls arm, and then isOver whenever fd is readable.
func (f *runtimeFile) open(fd int, arm, isOver func(fd uintptr) bool) error {
	err := unix.SetNonblock(fd, true) // the runtime polls only such files
	f.file = os.NewFile(uintptr(fd), "event loop")
	f.raw, _ = f.file.SyscallConn() // SetReadDeadline fails too
	// Arming comes inside the runtime's read, which forgets any earlier event.
	f.try = func(fd uintptr) bool {
		if f.armed {
			return isOver(fd)
		}
		f.armed = true
		return !arm(fd)
	}
	return errors.Join(err, f.file.SetReadDeadline(time.Time{}))
}

func (f *runtimeFile) wait() {
	f.armed = false
	_ = f.raw.Read(f.try) // only the waiter closes the file
}
