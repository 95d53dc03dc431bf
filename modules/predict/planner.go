package predict

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// The planner runs when something is due, but within these bounds.
	longestRest  = time.Second
	shortestRest = 20 * time.Millisecond
	// lateness is the delay that a busy machine can explain. What is later than that was slept through.
	lateness = 3 * time.Second
)

// planner learns one cache's demand and prefetches for it. No request waits for its lock.
type planner struct {
	engine          *engine.Engine
	cache           *engine.Cache
	tally           *tally
	wastedRefreshes atomic.Int64

	mu sync.Mutex
	// timer is nil while the planner is stopped. A run of another generation was overtaken by a stop.
	timer      engine.Timer
	generation int
	knowledge
}

// knowledge is all that a planner starts afresh with.
type knowledge struct {
	// tuning is the last with a period.
	tuning
	lessons
	history  history
	glimpses glimpses

	// ran is when the planner last looked at the clock, and offset the local time minus that.
	ran    engine.Instant
	offset time.Duration
	// watchedSince is the end of the last gap in sightings.
	watchedSince engine.Instant
	windowStart  engine.Instant
	learned      int64
}

func newPlanner(e *engine.Engine, cache *engine.Cache, tally *tally) *planner {
	return &planner{engine: e, cache: cache, tally: tally}
}

// configure keeps the history, which holds times and not windows. With no period it lies unused.
func (p *planner) configure(t tuning) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer != nil {
		p.catchUp()
	}
	p.stop()
	if t.period == 0 {
		return
	}
	before := p.tuning
	p.tuning = t
	if t.window != before.window {
		p.windowStart = 0
	}
	if t.memory != before.memory {
		p.glimpses = nil
	}
	p.changePeriod(before.period)
	p.readClock()
	p.replanAll()
	p.rest(0)
}

// changePeriod expects each slot one new period after its last turn. Its proof carries over if that is also a turn of
// the old period.
func (p *planner) changePeriod(old time.Duration) {
	if old == p.period || old == 0 {
		return
	}
	p.habitOdds.slots = [2][allTurns]odds{}
	for _, r := range p.history.records {
		for i := range r.slots {
			h := &r.slots[i]
			h.expect(h.due.Add(p.period - old))
			if p.period%old != 0 {
				h.turns = noTurns
			}
		}
	}
}

// reset stops the planner and forgets all.
func (p *planner) reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.stop()
	p.knowledge = knowledge{}
}

func (p *planner) stop() {
	if p.timer != nil {
		p.timer.Stop()
	}
	p.timer = nil
	p.generation++
}

func (p *planner) rest(d time.Duration) {
	generation := p.generation
	p.timer = p.engine.Clock().AfterFunc(d, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		if generation == p.generation {
			now := p.catchUp()
			p.act(now)
			p.rest(max(min(p.history.agenda.next(), now.Add(longestRest)).Sub(now), shortestRest))
		}
	})
}

// whileCurrent calls read with the lock held and all sightings learnt, unless the planner is stopped.
func (p *planner) whileCurrent(read func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer != nil {
		p.catchUp()
		read()
	}
}

func (p *planner) catchUp() (now engine.Instant) {
	newWindow := p.readClock()
	if table, loaded := engine.FindModule[demandTable](p.engine); loaded {
		if newWindow {
			table.ClearFrequent(p.cache)
		}
		if !table.DrainDemand(p.cache, p.learn) {
			p.watchedSince = p.ran
		}
	}
	p.budget.refreshing += float64(p.wastedRefreshes.Swap(0))
	return p.ran
}

// readClock notices pauses, jumps of the wall clock and the end of a window.
func (p *planner) readClock() (newWindow bool) {
	clock := p.engine.Clock()
	local := localTime(clock.Wall()) // first, because that is how the system's clock finds that it has slept
	now := clock.Now()
	if now.Sub(p.ran) > longestRest+lateness {
		p.watchedSince = now
	}
	p.budget.age(p.tuning, min(now.Sub(p.ran), longestRest+lateness))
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

// followWallClock keeps slots at their local time. Rhythms and lifetimes are lengths of time, and stay as they are.
func (p *planner) followWallClock(jump time.Duration) {
	for _, r := range p.history.records {
		for i := range r.slots {
			h := &r.slots[i]
			h.expect(h.due.Add(-jump))
			// A time that the clock passes again is expected again. Only a turn kept early is over a period away.
			if ahead := h.due.Sub(p.ran); ahead > p.period+p.window/2 || ahead > p.period && jump < 0 {
				h.due = p.ran.Add(ahead % p.period)
			}
		}
	}
	p.replanAll()
}

func (p *planner) replanAll() {
	for _, r := range p.history.agenda.records() {
		p.history.refile(r, p.nextWake(r), false)
	}
	p.trim()
}
