package backend

import (
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// retireGrace is how long a retired connection may still deliver replies. In a
// planned failover the old primary uses it to say where its keys have gone.
const retireGrace = time.Second

// ErrRetired ends the connections to a former primary.
var ErrRetired = errors.New("the server is no longer the primary")

// Conn is a connection that the backend retires when its server stops being the
// right one to use. From then on it should be given no new command, and soon after
// it is cut. Its own methods may run concurrently.
type Conn struct {
	net.Conn
	// node is nil for a session, which looks after its own links.
	node    *node
	opened  time.Time
	retired atomic.Bool

	mu    sync.Mutex
	onCut func(error)
	cause error // why it was cut
}

// Retired reports whether the connection should be left.
func (c *Conn) Retired() bool { return c.retired.Load() }

// OnCut has f called, on another goroutine, in place of the Close that would cut the connection.
func (c *Conn) OnCut(f func(cause error)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.onCut = f; c.cause != nil {
		go f(c.cause)
	}
}

// TimedOut reports that the server has not answered on the connection within the timeout.
func (c *Conn) TimedOut() {
	if c.node != nil && c.node.unresponsive.Load() {
		c.node.markHung()
	}
}

// Demoted reports that the server has refused a write as a replica. If the address
// leads to a primary, the connection has gone astray, as while resolvers disagree.
// No check would show that, so it is retired.
func (c *Conn) Demoted() {
	if n := c.node; n != nil && n.leadsToPrimary.Load() && !c.Retired() {
		n.retireIf(func(other *Conn) bool { return other == c }, retireGrace, ErrRetired)
	}
}

// Close also makes the backend forget the connection.
func (c *Conn) Close() error {
	if n := c.node; n != nil {
		n.mu.Lock()
		delete(n.conns, c)
		n.mu.Unlock()
	}
	return c.Conn.Close()
}

func (c *Conn) cut(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cause = cause; c.onCut != nil {
		go c.onCut(cause)
	} else {
		go func() { _ = c.Close() }() // TLS may take its time
	}
}

// retire retires the connections that were opened before a time, and cuts them after grace.
func (n *node) retire(before time.Time, grace time.Duration, cause error) {
	n.retireIf(func(c *Conn) bool { return !c.opened.After(before) }, grace, cause)
	n.pool.closeIdle(time.Time{})
}

func (n *node) retireIf(chosen func(*Conn) bool, grace time.Duration, cause error) {
	var retired []*Conn
	n.backend.retirements.Add(1)
	n.mu.Lock()
	for c := range n.conns {
		if chosen(c) {
			c.retired.Store(true)
			retired = append(retired, c)
			delete(n.conns, c)
		}
	}
	n.mu.Unlock()
	n.backend.spawn(func() {
		sleep(n.backend.ctx, grace)
		for _, c := range retired {
			c.cut(cause)
		}
	})
}
