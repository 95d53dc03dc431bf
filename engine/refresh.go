package engine

import (
	"math"
	"time"
)

// Limits of each cache's refresh queue.
const (
	maxQueuedJobs  = 8192
	maxRunningJobs = 64
	// refreshPause keeps a failing origin from being asked again on every hit.
	refreshPause = time.Second
)

// PrefetchResult is news of a job. Each job that was queued reports one of the
// first three; after PrefetchStored it reports one of the last two.
type PrefetchResult uint8

// The results of a job.
const (
	// PrefetchSkipped: the origin was not asked.
	PrefetchSkipped PrefetchResult = iota
	// PrefetchFailed: the origin was asked, and nothing was stored.
	PrefetchFailed
	PrefetchStored
	// PrefetchUsed: the entry answered a client that would otherwise have missed.
	PrefetchUsed
	// PrefetchWasted: the entry expired or left before that.
	PrefetchWasted
)

// Job is a request to be made with no client present.
type Job struct {
	Recipe Recipe
	// FreshUntil skips the job if an entry is found that is still fresh after it.
	FreshUntil Instant
	// Report, if set, must be quick. It may be called on the hit path, and under
	// the lock of EditModules.
	Report func(PrefetchResult)

	// replaces is the entry that Refresh was called for.
	replaces *Entry
	// usefulFrom is when the entry before this job's would have expired.
	usefulFrom Instant
	led        bool
}

func (j *Job) report(result PrefetchResult) {
	if j.Report != nil {
		j.Report(result)
	}
}

// needless reports whether what the lookup found leaves the job nothing to do.
func (j *Job) needless(found *Entry, now Instant) bool {
	if found == nil {
		// An entry that left before its time was purged or evicted: leave it out.
		return j.replaces != nil && now < j.replaces.drops
	}
	return found.expires > max(j.FreshUntil, now)
}

// Prefetch queues the job, which it takes over. It reports false, and the job
// reports nothing, if the queue is full.
func (c *Cache) Prefetch(job *Job) bool {
	if c.jobs.push(job) {
		return true
	}
	c.counters.lostJobs.Add(1)
	return false
}

// Refresh queues a job that renews the entry, unless the entry is not
// repeatable, or its refresh is pending or has just failed. When it declines it
// writes nothing, so every hit may call it. Report is as in Job.
func (c *Cache) Refresh(entry *Entry, report func(PrefetchResult)) bool {
	allowedAt := entry.refreshAt.Load()
	if entry.once || allowedAt > c.engine.clock.Now().second() || !entry.refreshAt.CompareAndSwap(allowedAt, math.MaxUint32) {
		return false
	}
	if c.Prefetch(&Job{Recipe: entry.Recipe(), FreshUntil: entry.expires, Report: report, replaces: entry}) {
		return true
	}
	c.pauseRefresh(entry)
	return false
}

func (c *Cache) pauseRefresh(entry *Entry) {
	entry.refreshAt.Store(c.engine.clock.Now().Add(refreshPause).second())
}

// restIfFutile keeps an entry from being refreshed if fetching it early brought no
// more time. That is how another cache answers, until its own copy has expired.
func restIfFutile(entry, previous *Entry, now Instant) {
	if previous != nil && now < previous.expires && entry.expires.Sub(previous.expires).Abs() <= time.Second &&
		entry.expires.Sub(now) < previous.Lifetime()/4*3 {
		entry.refreshAt.Store(entry.expires.second() + 1)
	}
}

func (c *Cache) runJob(job *Job) {
	if origin := c.Origin(); origin != nil {
		if err := origin.Repeat(c.engine.background, job); err != nil {
			name, _ := origin.Describe(job.Recipe)
			c.engine.log.Debug("prefetch failed", "protocol", c.name, "name", name, "error", err)
		}
	}
	if job.replaces != nil {
		c.pauseRefresh(job.replaces)
		job.replaces = nil // the new entry holds the job, and must not hold the old one
	}
	if !job.led {
		job.report(PrefetchSkipped)
	}
}
