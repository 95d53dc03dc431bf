package engine

import (
	"container/heap"
	"sync"
	"sync/atomic"
	"time"
)

// VirtualClock moves only when told to. Timers run on the goroutine that calls
// Advance, in order, and so does all the engine's background work: after
// Advance(0), queued refreshes and evict hooks have run.
type VirtualClock struct {
	now  atomic.Int64
	skew atomic.Int64 // wall time minus now
	zone *time.Location

	mu     sync.Mutex
	timers virtualTimers
	serial uint64
}

// NewVirtualClock returns a clock that stands at start, in start's time zone.
func NewVirtualClock(start time.Time) *VirtualClock {
	c := &VirtualClock{zone: start.Location()}
	c.now.Store(start.UnixNano())
	return c
}

// Now implements Clock.
func (c *VirtualClock) Now() Instant { return Instant(c.now.Load()) }

// Wall implements Clock.
func (c *VirtualClock) Wall() time.Time { return time.Unix(0, c.now.Load()+c.skew.Load()).In(c.zone) }

// ShiftWall moves the time of day alone, as setting a machine's date does.
func (c *VirtualClock) ShiftWall(d time.Duration) { c.skew.Add(int64(d)) }

// Suspend lets d pass with no timer running, as a sleeping machine does.
func (c *VirtualClock) Suspend(d time.Duration) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now.Add(int64(d))
	for _, t := range c.timers {
		t.due = t.due.Add(d)
	}
}

// AfterFunc implements Clock.
func (c *VirtualClock) AfterFunc(d time.Duration, f func()) Timer {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.serial++
	t := &virtualTimer{clock: c, due: c.Now().Add(max(d, 0)), serial: c.serial, call: f}
	heap.Push(&c.timers, t)
	return t
}

// Advance moves the clock on by d, stopping at each timer that falls due.
func (c *VirtualClock) Advance(d time.Duration) {
	end := c.Now().Add(max(d, 0))
	for {
		c.mu.Lock()
		if len(c.timers) == 0 || c.timers[0].due > end {
			c.now.Store(int64(max(end, c.Now())))
			c.mu.Unlock()
			return
		}
		t := c.timers[0]
		heap.Pop(&c.timers)
		c.now.Store(int64(max(t.due, c.Now())))
		c.mu.Unlock()
		t.call()
	}
}

type virtualTimer struct {
	clock  *VirtualClock
	due    Instant
	serial uint64
	call   func()
	index  int // -1 once off the heap
}

func (t *virtualTimer) Stop() bool {
	t.clock.mu.Lock()
	defer t.clock.mu.Unlock()
	if t.index < 0 {
		return false
	}
	heap.Remove(&t.clock.timers, t.index)
	return true
}

type virtualTimers []*virtualTimer

func (h virtualTimers) Len() int { return len(h) }

func (h virtualTimers) Less(i, j int) bool {
	if h[i].due != h[j].due {
		return h[i].due < h[j].due
	}
	return h[i].serial < h[j].serial
}

func (h virtualTimers) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *virtualTimers) Push(x any) {
	t, _ := x.(*virtualTimer)
	t.index = len(*h)
	*h = append(*h, t)
}

func (h *virtualTimers) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], t.index = nil, -1
	*h = (*h)[:last]
	return t
}
