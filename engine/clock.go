package engine

import (
	"sync/atomic"
	"time"
)

// Instant is a point on a clock's own time line, in nanoseconds. It starts near
// Unix time and never runs backwards, whatever happens to the wall clock.
type Instant int64

// Add returns the instant d later.
func (i Instant) Add(d time.Duration) Instant { return i + Instant(d) }

// Sub returns the time from earlier to i.
func (i Instant) Sub(earlier Instant) time.Duration { return time.Duration(i - earlier) }

// Clock is the only source of time for the engine and its modules.
type Clock interface {
	// Now is cheap enough for the hit path.
	Now() Instant
	// Wall is the local time of day. It may jump either way.
	Wall() time.Time
	// AfterFunc calls f after d, never on the caller's stack.
	AfterFunc(d time.Duration, f func()) Timer
}

// Timer is a pending AfterFunc call.
type Timer interface {
	// Stop reports whether it prevented the call.
	Stop() bool
}

// systemClock follows the monotonic clock. That one stands still while the
// machine sleeps, so forward jumps of the wall clock are added to it: entries
// may then expire early, but never late.
type systemClock struct {
	start time.Time
	epoch Instant
	slept atomic.Int64
	// drift is wall minus monotonic time at the last call of Wall.
	drift atomic.Int64
}

// SystemClock returns a clock that follows real time.
func SystemClock() Clock {
	start := time.Now()
	return &systemClock{start: start, epoch: Instant(start.UnixNano())}
}

func (c *systemClock) Now() Instant {
	return c.epoch.Add(time.Since(c.start) + time.Duration(c.slept.Load()))
}

func (c *systemClock) Wall() time.Time {
	now := time.Now()
	drift := now.UnixNano() - int64(c.epoch) - int64(now.Sub(c.start))
	if jump := drift - c.drift.Swap(drift); jump > int64(time.Second) {
		c.slept.Add(jump)
	}
	return now.Round(0)
}

func (*systemClock) AfterFunc(d time.Duration, f func()) Timer { return time.AfterFunc(d, f) }
