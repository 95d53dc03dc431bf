//go:build !386 && !s390x

package eventloop

import (
	"encoding/binary"
	"errors"
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

const (
	// A loop is under load if it has served this many connections, and twice as many
	// events, in the last window. A few clients would gain nothing from a wait, since
	// each sends no more until it has its reply.
	loadedConns = 16
	window      = time.Millisecond
	// Under load, a round of fewer than fullRound events is followed by a sleep, so
	// that the next is larger and clients are woken less often. The kernel's timer
	// slack of 50 µs is most of that sleep.
	fullRound = 32
	loadSleep = time.Microsecond
	// maxRun is how long a loop keeps its thread from other goroutines and their sockets.
	maxRun = 400 * time.Microsecond
)

// loop is run by one worker at a time.
type loop struct {
	buffers *stream.Pool
	// epoll watches the connections and wakeup, an eventfd.
	epoll, wakeup int
	// The runtime waits on outer, an epoll instance that watches only epoll, once
	// for each wait. If it watched epoll itself, every event would wake an idle thread.
	outer    *os.File
	outerRaw syscall.RawConn
	await    func(fd uintptr) bool // bound once, so that waiting allocates nothing
	stopped  chan struct{}

	mu    sync.Mutex
	conns map[int32]*conn
	// queue has the connections that are to be served without an event.
	queue           []*conn
	parked, closing bool

	// The rest belongs to the worker. It is to serve ready[next:].
	ready  []*conn
	next   int
	events [128]unix.EpollEvent
	// polled is the number of events in the round, or -1 if it came from the queue.
	polled, lastPolled int
	armed              bool
	start              time.Time
	resumed            time.Duration
	load               load
}

// load counts what a loop serves in each window.
type load struct {
	window        time.Duration
	conns, events int
	high          bool
}

func (g *Group) loopFor(lane int) *loop {
	g.mu.Lock()
	defer g.mu.Unlock()
	for i := range g.loops {
		if g.loops[i] == nil && !g.closed {
			g.loops[i] = startLoop(g.buffers)
		}
	}
	return g.loops[lane]
}

// startLoop returns nil if the system has no descriptors to spare.
func startLoop(buffers *stream.Pool) *loop {
	epoll, epollErr := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	outer, outerErr := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	wakeup, wakeupErr := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	// The runtime polls a file that does not block, so waiting takes no thread.
	if errors.Join(epollErr, outerErr, wakeupErr) != nil || errors.Join(
		unix.SetNonblock(outer, true),
		unix.EpollCtl(outer, unix.EPOLL_CTL_ADD, epoll, &unix.EpollEvent{Events: unix.EPOLLONESHOT}),
		unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, wakeup, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: -1}),
	) != nil {
		_, _, _ = unix.Close(epoll), unix.Close(outer), unix.Close(wakeup) // each is -1 if it was not made
		return nil
	}
	l := &loop{
		buffers: buffers, epoll: epoll, wakeup: wakeup, outer: os.NewFile(uintptr(outer), "epoll"),
		stopped: make(chan struct{}), conns: map[int32]*conn{}, start: time.Now(),
	}
	if l.outer.SetReadDeadline(time.Time{}) != nil { // the runtime could not take it
		l.closeFiles()
		return nil
	}
	l.outerRaw, _ = l.outer.SyscallConn() // fails only for a nil file
	l.await = l.armOrCollect
	go l.work()
	return l
}

func (l *loop) closeFiles() { _, _, _ = l.outer.Close(), unix.Close(l.epoll), unix.Close(l.wakeup) }

func (l *loop) stop() {
	l.mu.Lock()
	l.closing = true
	l.interrupt()
	l.mu.Unlock()
	<-l.stopped
}

// interrupt ends a wait. The lock is held.
func (l *loop) interrupt() {
	if l.parked {
		l.parked = false
		one := [8]byte{}
		binary.NativeEndian.PutUint64(one[:], 1)
		_, _ = unix.Write(l.wakeup, one[:]) // the count cannot fill up
	}
}

func (l *loop) enqueue(c *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queue = append(l.queue, c)
	l.interrupt()
}

// worker is a goroutine that runs a loop. If a handler has to wait, its worker
// leaves the loop to a new one, and ends when the handler returns.
type worker struct{ replaced bool }

func (l *loop) work() {
	w := &worker{}
	for l.next < len(l.ready) || l.gather() {
		c := l.ready[l.next]
		l.ready[l.next] = nil
		l.next++
		if c.serve(w); w.replaced {
			return
		}
	}
	l.closeFiles()
	close(l.stopped)
}

// gather waits until some connections are ready, and reports false if the loop is to end.
func (l *loop) gather() bool {
	l.ready, l.next = l.ready[:0], 0
	// What a round has queued, such as the flush of its requests, goes before any wait.
	if l.polled >= 0 {
		if l.lastPolled = l.polled; l.collect(nil) {
			l.polled = -1
			return true
		}
	}
	now := time.Since(l.start)
	if current := now / window; current != l.load.window {
		high := current == l.load.window+1 && l.load.conns >= loadedConns && l.load.events >= 2*loadedConns
		l.load = load{window: current, high: high}
	}
	if l.load.high && l.lastPolled > 0 && l.lastPolled < fullRound {
		sleep := unix.NsecToTimespec(int64(loadSleep))
		_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&sleep)), 0, 0)
	}
	if now-l.resumed < maxRun && l.poll() {
		return true
	}
	for l.park() {
		if l.poll() {
			return true
		}
	}
	return false
}

// poll reports whether it found any connection ready.
func (l *loop) poll() bool {
	l.polled = epollWait(uintptr(l.epoll), l.events[:])
	return l.collect(l.events[:l.polled])
}

func epollWait(fd uintptr, events []unix.EpollEvent) int {
	n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, fd, uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0)
	if errno != 0 {
		return 0
	}
	return int(n)
}

// collect makes ready the connections of the events and of the queue. An event may
// be for an earlier connection with the same descriptor, which costs an idle read.
func (l *loop) collect(events []unix.EpollEvent) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.parked = false
	for _, event := range events {
		c := l.conns[event.Fd]
		if c == nil || !c.notice(event.Events) {
			continue
		}
		l.ready = append(l.ready, c)
		if l.load.events++; c.window != l.load.window {
			c.window = l.load.window
			l.load.conns++
		}
	}
	l.ready = append(l.ready, l.queue...)
	clear(l.queue)
	l.queue = l.queue[:0]
	return len(l.ready) > 0
}

// park gives the thread back to the runtime until there is an event. If there is
// one already, the runtime still sees to its other sockets first.
func (l *loop) park() bool {
	l.mu.Lock()
	closing := l.closing && len(l.queue) == 0
	if l.parked = !closing; len(l.queue) > 0 {
		l.interrupt()
	}
	l.mu.Unlock()
	if closing {
		return false
	}
	l.armed = false
	_ = l.outerRaw.Read(l.await) // only this worker closes the file
	l.resumed = time.Since(l.start)
	return true
}

// armOrCollect arms outer inside the runtime's read, which forgets any earlier event.
func (l *loop) armOrCollect(fd uintptr) (done bool) {
	if l.armed {
		return epollWait(fd, l.events[:1]) > 0
	}
	l.armed, l.events[0] = true, unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLONESHOT}
	return unix.EpollCtl(int(fd), unix.EPOLL_CTL_MOD, l.epoll, &l.events[0]) != nil
}
