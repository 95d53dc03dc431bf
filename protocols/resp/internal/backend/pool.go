package backend

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// maxPermits bounds the sessions that start work on one server at once, and with
	// that the connections that stateless clients cost.
	maxPermits = 64
	// A session gives up its permit at once if it blocks or its client reads slowly,
	// and otherwise after longHold: more connections would not help a server that
	// is merely busy. Behind one that is not answering, others get by after shortHold.
	longHold    = time.Second
	shortHold   = 50 * time.Millisecond
	maxIdle     = 2 * maxPermits
	maxIdleTime = 30 * time.Second
)

// pool holds the idle links to one server.
type pool struct {
	permits chan struct{}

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

// permit is a session's place among those at work on a server.
type permit struct {
	at    atomic.Pointer[pool]
	timer *time.Timer
	short bool
}

// begin reports false if the limit, which may be nil, came first.
func (t *permit) begin(p *pool, limit <-chan time.Time) bool {
	t.end()
	select {
	case p.permits <- struct{}{}: // no permit outlasts longHold
	case <-limit:
		return false
	}
	t.at.Store(p)
	t.short = false
	if t.timer == nil {
		t.timer = time.AfterFunc(longHold, t.yield)
	} else {
		t.timer.Reset(longHold)
	}
	return true
}

func (t *permit) shorten() {
	if t.at.Load() != nil && !t.short {
		t.short = true
		t.timer.Reset(shortHold)
	}
}

func (t *permit) end() {
	if t.at.Load() != nil {
		t.timer.Stop()
		t.yield()
	}
}

func (t *permit) yield() {
	if p := t.at.Swap(nil); p != nil {
		<-p.permits
	}
}
