//go:build !386 && !s390x

package eventloop

import (
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/hearthcache/hearth/protocols/internal/stream"
)

const (
	// A loop is under load if it has served this many events and connections in the last
	// window. A few clients would gain nothing from a wait, since each sends no more
	// until it has its reply.
	loadedEvents, loadedConns = 32, 16
	window                    = time.Millisecond
	// Under load, a round of fewer than fullRound events is followed by a sleep, so
	// that the next is larger and clients are woken less often. The kernel's timer
	// slack of 50 µs is most of that sleep. A longer one would save a little more
	// processor time, but add its length to a typical request.
	fullRound = 32
	loadSleep = time.Microsecond
	// maxSleeps is how many sleeps in a row may find nothing. They cost less than parking.
	maxSleeps = 3
	// maxRun is how long a loop keeps its thread from other goroutines and their sockets.
	maxRun = 400 * time.Microsecond
)

// loop is run by one goroutine at a time, its worker.
type loop struct {
	buffers *stream.Pool
	preload func(hashes []uint64)
	poller  *poller
	stopped chan struct{}
	// step is odd while the worker is in a callback. Whoever makes it even runs the loop from then on.
	step     atomic.Uint64
	watchdog *time.Timer

	mu    sync.Mutex
	conns map[int32]*conn
	// queue has the connections that are to be served without an event.
	queue           []*conn
	parked, closing bool
	// watched is set while the watchdog runs, and checkedStep is what it saw last.
	watched     bool
	checkedStep uint64

	// The rest belongs to the worker. The batch is ready[handled:read] and unflushed[flushed:].
	ready                             []*conn
	unflushed                         []func()
	read, previewed, handled, flushed int
	hashes                            []uint64
	// polled is the number of events in the round, or -1 if it came from the queue.
	polled, lastPolled int
	start              time.Time
	resumed            time.Duration
	load               load
}

// load counts what a loop serves in each window.
type load struct {
	window        time.Duration
	conns, events int
	// high is about the last window.
	high bool
}

// advance starts the window that now lies in, if that has not been done.
func (l *load) advance(now time.Duration) (started bool) {
	current := now / window
	if current == l.window {
		return false
	}
	*l = load{window: current, high: current == l.window+1 && l.events >= loadedEvents && l.conns >= loadedConns}
	return true
}

func (g *Group) loopFor(lane int) *loop {
	g.mu.Lock()
	defer g.mu.Unlock()
	for i := range g.loops {
		if g.loops[i] == nil && !g.closed {
			g.loops[i] = g.startLoop()
		}
	}
	return g.loops[lane]
}

// startLoop returns nil if the system has no descriptors to spare.
func (g *Group) startLoop() *loop {
	poller, err := newPoller()
	if err != nil {
		return nil
	}
	l := &loop{
		buffers: g.buffers, preload: g.preload, poller: poller,
		stopped: make(chan struct{}), conns: map[int32]*conn{}, start: time.Now(),
	}
	l.watchdog = time.AfterFunc(time.Hour, l.checkStall)
	go l.work()
	return l
}

func (l *loop) stop() {
	l.mu.Lock()
	l.closing = true
	l.interrupt()
	l.mu.Unlock()
	<-l.stopped
	l.watchdog.Stop()
}

// interrupt ends a wait. The lock is held.
func (l *loop) interrupt() {
	if l.parked {
		l.parked = false
		l.poller.interrupt()
	}
}

func (l *loop) enqueue(c *conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queue = append(l.queue, c)
	l.interrupt()
}

// gather waits until some connections are ready, and reports false if the loop is to end.
func (l *loop) gather() bool {
	l.ready, l.read, l.previewed, l.handled = l.ready[:0], 0, 0, 0
	// What a round has queued, such as the flush of its requests, goes before any wait.
	if l.polled >= 0 {
		if l.lastPolled = l.polled; l.collect(nil) {
			l.polled = -1
			return true
		}
	}
	now := time.Since(l.start)
	if l.load.advance(now) {
		l.watchdog.Reset(stallCheck) // cheaper than letting it run
	}
	sleeps := 0
	if l.load.high && l.lastPolled > 0 && l.lastPolled < fullRound {
		sleeps = maxSleeps
	}
	for first := true; first || sleeps > 0; first = false {
		if sleeps > 0 {
			sleeps--
			sleep := unix.NsecToTimespec(int64(loadSleep))
			_, _, _ = syscall.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&sleep)), 0, 0)
		}
		if now-l.resumed >= maxRun {
			l.poller.yield()
			l.resumed = time.Since(l.start)
		}
		if l.poll() {
			return true
		}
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
	events := l.poller.poll()
	l.polled = len(events)
	return l.collect(events)
}

// collect makes ready the connections of the events and of the queue. An event may
// be for an earlier connection with the same descriptor, which costs an idle read.
func (l *loop) collect(events []unix.EpollEvent) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.parked = false
	l.watchForStalls()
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

// park gives the thread back to the runtime until there is an event.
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
	l.poller.wait()
	l.resumed = time.Since(l.start)
	return true
}
