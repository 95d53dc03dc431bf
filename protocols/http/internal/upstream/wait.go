package upstream

import (
	"context"
	"io"
	"time"
)

// watchAfter is how long a plain request waits for its response before the end of its context can interrupt it.
const watchAfter = 50 * time.Millisecond

// watch ends a call whose origin is silent for too long, or whose context has ended. Watching a
// context is costly and most calls are brief, so the timer may first ring early to begin that.
// The call's lock guards all but timer.
type watch struct {
	// timer runs only while the origin is waited for.
	timer *time.Timer
	// unwatched is the context until it is watched, and unwatch ends that.
	unwatched context.Context
	unwatch   func() bool
	// early is set while the next ring is no timeout, and forHead while the head is waited for.
	early, forHead bool
}

// beginWait gives the call its transport, and comes before the request is sent.
func (c *call) beginWait(ctx context.Context, t transport, upgrades bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.transport, c.forHead = t, true
	if c.cause != nil { // while an earlier connection was being replaced
		t.abort()
	}
	if c.unwatch == nil && ctx.Done() != nil {
		c.unwatched = ctx
	}
	_, isHTTP1 := t.(*conn)
	wait := c.patience
	if c.timer == nil && c.unwatched != nil && isHTTP1 && c.request.Body == nil && !upgrades && wait > watchAfter && ctx.Err() == nil {
		c.early, wait = true, watchAfter
	} else {
		c.watchContext()
	}
	c.timer = time.AfterFunc(wait, c.ring)
}

// endWait follows the head of the response, or the failure to get one.
func (c *call) endWait() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.forHead = false; c.timer.Stop() {
		c.early = false
	}
}

func (c *call) ring() {
	c.mu.Lock()
	early := c.early
	if c.early = false; early && c.forHead && c.unwatched != nil {
		c.watchContext()
		c.timer.Reset(c.patience - watchAfter)
	}
	c.mu.Unlock()
	if !early {
		c.interrupt(errTimeout)
	}
}

// watchContext needs the lock.
func (c *call) watchContext() {
	if c.unwatched != nil {
		c.unwatch, c.unwatched = context.AfterFunc(c.unwatched, c.Interrupt), nil
	}
}

func (c *call) stopWatching() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unwatched = nil; c.unwatch != nil {
		c.unwatch()
	}
}

// await makes a read of the body that may wait for the origin.
func (c *call) await(from io.Reader, p []byte) (int, error) {
	c.mu.Lock()
	c.watchContext()
	c.mu.Unlock()
	c.timer.Reset(c.patience)
	defer c.timer.Stop()
	return from.Read(p)
}
