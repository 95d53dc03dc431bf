package predict

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// The planner sleeps until a record is due, but within these bounds.
	maxSleep = time.Second
	minSleep = 20 * time.Millisecond
	// maxDelay is how late a timer can be on a busy machine. Anything later means that the process was suspended.
	maxDelay = 3 * time.Second
)

// planner learns one cache's demand and prefetches for it. It runs on timers, and requests never wait for its lock.
type planner struct {
	engine          *engine.Engine
	cache           *engine.Cache
	counters        *counters
	wastedRefreshes atomic.Int64
	feed            feed

	mu sync.Mutex
	// timer is nil while the planner is stopped. A timer can fire just before stop cancels it, and then wait for the
	// lock. stop raises generation so that this call does nothing, instead of starting a second chain of timers.
	timer      engine.Timer
	generation int
	plannerState
}

// plannerState is everything that reset discards.
type plannerState struct {
	// config is the latest one whose period was not 0.
	config
	model
	history history
	ghosts  ghosts
	clients clients

	// ran is when the planner last read the clock. Adding offset to an instant gives the local time.
	ran    engine.Instant
	offset time.Duration
	// watchedSince is the time since which no request has gone unseen, through a suspend, a restart or an overflow.
	watchedSince engine.Instant
	windowStart  engine.Instant
	learned      int64

	// replaced counts the records that a full history has taken in during the second replacedIn.
	replaced   int64
	replacedIn uint32

	// events is the buffer that is swapped with the feed's. eventCount counts those since the feed was resampled, and
	// demandCount the reports of demand.
	events                  []event
	eventCount, demandCount int
	resampled, lastEvent    engine.Instant

	// sightings are the reports of demand that catchUp has yet to learn from.
	sightings []sighting
}

func newPlanner(e *engine.Engine, cache *engine.Cache, counters *counters) *planner {
	p := &planner{engine: e, cache: cache, counters: counters}
	p.feed.clock, p.feed.wake = e.Clock(), p.followFeed
	return p
}

// configure applies new settings. The history stays valid, because it holds times and not window numbers. With a
// period of 0 the planner stops, and keeps its history for later.
func (p *planner) configure(c config) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer != nil {
		p.catchUp()
	}
	p.stop()
	if c.period == 0 {
		return
	}
	before := p.config
	p.config = c
	if c.window != before.window {
		p.windowStart = 0
	}
	if c.memory != before.memory {
		p.ghosts, p.clients = nil, clients{}
	}
	if !c.learnFollows {
		p.clients = clients{}
		for _, r := range p.history.records {
			r.successors = successors{}
		}
	}
	p.changePeriod(before.period)
	p.readClock()
	p.replanAll()
	p.sleep(0)
}

// changePeriod expects each slot one new period after it was last due. A slot keeps its outcomes only if the new
// period is a multiple of the old, since only then do they say anything about the new time.
func (p *planner) changePeriod(old time.Duration) {
	if old == p.period || old == 0 {
		return
	}
	p.habitRates.slots = [2][outcomePatterns]successRate{}
	for _, r := range p.history.records {
		for i := range r.slots {
			h := &r.slots[i]
			h.expect(h.due.Add(p.period - old))
			if p.period%old != 0 {
				h.outcomes = noOutcomes
			}
		}
	}
}

// reset stops the planner and discards what it has learnt.
func (p *planner) reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stop()
	p.plannerState = plannerState{}
}

func (p *planner) stop() {
	if p.timer != nil {
		p.timer.Stop()
	}
	p.timer = nil
	p.generation++
}

func (p *planner) sleep(d time.Duration) {
	generation := p.generation
	p.timer = p.engine.Clock().AfterFunc(d, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if generation == p.generation {
			now := p.catchUp()
			p.runDue(now)
			p.sleep(max(min(p.history.wakeQueue.next(), now.Add(maxSleep)).Sub(now), minSleep))
		}
	})
}

// withCurrentState learns from the requests that are waiting, and then calls read with the lock held. It does nothing
// if the planner is stopped.
func (p *planner) withCurrentState(read func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer != nil {
		p.catchUp()
		read()
	}
}

// catchUp learns from the demand that has been reported since the last call.
func (p *planner) catchUp() (now engine.Instant) {
	p.advanceClock()
	if table, loaded := engine.FindModule[demandTable](p.engine); loaded {
		complete := table.DrainDemand(p.cache, p.gatherDemand)
		if p.learnGathered(); !complete {
			p.watchedSince = p.ran
		}
	}
	p.budget.refreshing += float64(p.wastedRefreshes.Swap(0))
	p.followEvents()
	return p.ran
}

// advanceClock reads the clock, and starts the list of frequent requests afresh with each window.
func (p *planner) advanceClock() {
	if p.readClock() {
		if table, loaded := engine.FindModule[demandTable](p.engine); loaded {
			table.ClearFrequent(p.cache)
		}
	}
}

// readClock notices a suspend, a jump of the wall clock and the end of a window.
func (p *planner) readClock() (newWindow bool) {
	clock := p.engine.Clock()
	local := localTime(clock.Wall()) // before Now, because Wall is where the system clock notices a suspend
	now := clock.Now()
	if now.Sub(p.ran) > maxSleep+maxDelay {
		p.watchedSince = now
	}
	p.budget.age(p.config, min(now.Sub(p.ran), maxSleep+maxDelay))
	p.ran = now
	if jump := local - time.Duration(now) - p.offset; jump.Abs() > time.Second {
		p.offset += jump
		p.windowStart, p.watchedSince = 0, now
		p.followWallClock(jump)
	}
	if now.Sub(p.windowStart) < p.window {
		return false
	}
	newWindow, p.learned = p.windowStart != 0, 0
	p.windowStart = engine.Instant(time.Duration(windowNumber(time.Duration(now)+p.offset, p.window))*p.window - p.offset)
	return newWindow
}

// followWallClock moves the slots so that they keep their local time after the wall clock has jumped. Intervals and
// lifetimes are lengths of time, and stay as they are.
func (p *planner) followWallClock(jump time.Duration) {
	for _, r := range p.history.records {
		for i := range r.slots {
			h := &r.slots[i]
			h.expect(h.due.Add(-jump))
			// When the clock is set back, a slot can end up over a period away, and is brought back to its next
			// occurrence. Otherwise a slot is that far away only because its request came early, by up to half a
			// window.
			if ahead := h.due.Sub(p.ran); ahead > p.period+p.window/2 || ahead > p.period && jump < 0 {
				h.due = p.ran.Add(ahead % p.period)
			}
		}
	}
	p.replanAll()
}

func (p *planner) replanAll() {
	for _, r := range p.history.wakeQueue.records() {
		p.history.update(r, p.nextWake(r), false)
	}
	p.trim()
}
