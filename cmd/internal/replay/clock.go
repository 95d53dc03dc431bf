package replay

import (
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// changeHour is the local hour at which daylight saving usually starts and ends.
	changeHour = 2
	// shortestZone keeps a log that mixes the lines of several time zones from moving the clock at every line.
	shortestZone = time.Hour
)

// logClock is a virtual clock whose time zone follows the offsets in the log.
type logClock struct {
	*engine.VirtualClock
	zone    atomic.Pointer[time.Location]
	offset  int
	changed engine.Instant
}

func newLogClock(start time.Time) *logClock {
	c := &logClock{VirtualClock: engine.NewVirtualClock(start)}
	c.setZone(start)
	c.changed = 0
	return c
}

// Wall implements engine.Clock.
func (c *logClock) Wall() time.Time { return c.VirtualClock.Wall().In(c.zone.Load()) }

func (c *logClock) setZone(line time.Time) {
	name, offset := line.Zone()
	c.zone.Store(time.FixedZone(name, offset))
	c.offset, c.changed = offset, c.Now()
}

// zoneChange returns when the clock should take on the offset of the next line, if that differs from its own.
//
// A log shows only that the change came between two lines. Waiting for the second would be too late: a daily job may be
// that very line, and its prefetch is due before it. So the change is put at the last 02:00 between them, or else midway.
func (c *logClock) zoneChange(line time.Time) (at engine.Instant, changes bool) {
	now, next := c.Now(), engine.Instant(line.UnixNano())
	if _, offset := line.Zone(); offset == c.offset || next < now || next.Sub(c.changed) < shortestZone {
		return 0, false
	}
	year, month, day := line.In(c.zone.Load()).Add(-changeHour * time.Hour).Date()
	if at = engine.Instant(time.Date(year, month, day, changeHour, 0, 0, 0, c.zone.Load()).UnixNano()); at > now {
		return at, true
	}
	return now.Add(next.Sub(now) / 2), true
}
