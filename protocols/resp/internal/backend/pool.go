package backend

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxTurns bounds the sessions that start work on one server at once, and with
	// that the connections that stateless clients cost.
	maxTurns = 64
	// A session gives up its turn at once if it blocks or its client reads slowly,
	// and otherwise after longTurn: more connections would not help a server that
	// is merely busy. Behind one that is not answering, others get by after shortTurn.
	longTurn    = time.Second
	shortTurn   = 50 * time.Millisecond
	maxIdle     = 2 * maxTurns
	maxIdleTime = 30 * time.Second
)

// pool holds the idle links to one server.
type pool struct {
	turns chan struct{}

	mu   sync.Mutex
	idle []*link // the longest idle first
}

// take returns an idle link of that identity, or nil.
func (p *pool) take(who identity) *link {
	return p.takeIf(func(l *link) bool { return l.who == who && l.claims.Load() == 0 })
}

func (p *pool) takeIf(wanted func(*link) bool) *link {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i := len(p.idle) - 1; i >= 0; i-- {
		if l := p.idle[i]; wanted(l) {
			if p.idle = slices.Delete(p.idle, i, i+1); l.quiet() {
				return l
			}
			l.close()
		}
	}
	return nil
}

func (p *pool) put(l *link) {
	l.idleSince = time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.idle = append(p.idle, l); len(p.idle) > maxIdle {
		p.idle[0].close()
		p.idle = slices.Delete(p.idle, 0, 1)
	}
}

func (p *pool) closeIdle(before time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = slices.DeleteFunc(p.idle, func(l *link) bool {
		expired := l.idleSince.Before(before) || !l.quiet()
		if expired {
			l.close()
		}
		return expired
	})
}

// turn is a session's place among those at work on a server.
type turn struct {
	at    atomic.Pointer[pool]
	timer *time.Timer
	short bool
}

func (t *turn) begin(p *pool) {
	t.end()
	p.turns <- struct{}{} // no turn outlasts longTurn
	t.at.Store(p)
	t.short = false
	if t.timer == nil {
		t.timer = time.AfterFunc(longTurn, t.yield)
	} else {
		t.timer.Reset(longTurn)
	}
}

func (t *turn) shorten() {
	if t.at.Load() != nil && !t.short {
		t.short = true
		t.timer.Reset(shortTurn)
	}
}

func (t *turn) end() {
	if t.at.Load() != nil {
		t.timer.Stop()
		t.yield()
	}
}

func (t *turn) yield() {
	if p := t.at.Swap(nil); p != nil {
		<-p.turns
	}
}
