// Package multiplex carries the commands of many clients on one connection to
// Redis. Those that arrive in one round of the event loop leave in one write.
package multiplex

import (
	"cmp"
	"context"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/internal/stream"
	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/eventloop"
	"github.com/hearthcache/hearth/protocols/resp/internal/outbox"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// maxIdle is how long a connection is kept with nothing sent on it.
const maxIdle = time.Minute

// Receiver takes the replies to what it has sent. No lock of the connection is held.
type Receiver interface {
	// Receive is given the replies in order, cut anywhere. It must not wait.
	Receive(part []byte)
	// Fail says that some replies will never come. It may be called more than once.
	Fail(cause error)
}

// Conn is a shared connection. Its methods may run concurrently.
type Conn struct {
	// Identity is that of every client on the connection.
	Identity connstate.Identity
	// Origin says whether the backend has retired the connection.
	Origin *backend.Conn

	pool    *Pool
	socket  eventloop.Conn
	retired atomic.Bool

	mu  sync.Mutex
	out outbox.Outbox
	// queue has those who await replies, in order, after those in reading.
	queue []waiter
	// unflushed counts the requests that wait for the end of the round.
	unflushed int
	err       error
	watchdog  watchdog

	// These belong to the reader.
	reading []waiter
	next    int
	scanner wire.Scanner
	inPush  bool
}

type waiter struct {
	receiver Receiver
	replies  int
}

// watchdog notices a connection that Redis does not answer, or that nobody uses,
// without a request having to read the clock. The connection's lock guards it.
type watchdog struct {
	timer *time.Timer
	// owed is the number of replies to come. The flags are about the last period.
	owed                        int
	sent, received, wasUnusable bool
	silent, idle                time.Duration
}

// Usable reports whether the connection takes new commands.
func (c *Conn) Usable() bool { return !c.retired.Load() && !c.Origin.Retired() }

// Send queues requests that have that many replies. It never waits.
func (c *Conn) Send(to Receiver, requests []byte, replies int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		go to.Fail(c.err)
		return
	}
	if last := len(c.queue) - 1; last >= 0 && c.queue[last].receiver == to {
		c.queue[last].replies += replies
	} else {
		c.queue = append(c.queue, waiter{to, replies})
	}
	c.out.Add(requests)
	if c.watchdog.owed == 0 {
		c.watchdog.received = true // the wait begins now
	}
	c.watchdog.owed, c.watchdog.sent = c.watchdog.owed+replies, true
	if c.unflushed++; c.unflushed == 1 {
		c.socket.Wake()
	}
}

// WillBlock is for a Receiver that has slow work to do after all.
func (c *Conn) WillBlock() { c.socket.WillBlock() }

// serve hands out replies, and sends what has been queued.
func (c *Conn) serve(input []byte) (int, stream.Next) {
	answered, err := c.distribute(input)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.watchdog.owed -= answered
	c.watchdog.received = c.watchdog.received || len(input) > 0
	if c.unflushed > 0 {
		c.pool.config.Backend.Count(c.unflushed, 0)
		c.unflushed = 0
		c.out.Flush()
	}
	if err != nil {
		c.err = cmp.Or(c.err, err)
		return len(input), stream.Stop
	}
	return len(input), stream.Watch
}

func (c *Conn) distribute(input []byte) (answered int, _ error) {
	for len(input) > 0 {
		// No client here has asked for pushes, but a managed service may send notices.
		if c.inPush || c.scanner.Idle() && input[0] == '>' {
			n, done, err := c.scanner.Scan(input)
			if input, c.inPush = input[n:], !done; err != nil {
				return answered, err
			}
			continue
		}
		w := c.head()
		if w == nil {
			return answered, wire.ErrBadReply
		}
		size := 0
		for size < len(input) && w.replies > 0 && (!c.scanner.Idle() || input[size] != '>') {
			n, done, err := c.scanner.Scan(input[size:])
			if size += n; err != nil {
				return answered, err
			}
			if done {
				w.replies, answered = w.replies-1, answered+1
			}
		}
		w.receiver.Receive(input[:size])
		if input = input[size:]; w.replies == 0 {
			*w = waiter{}
			c.next++
		}
	}
	return answered, nil
}

// head returns whoever the next reply is for, or nil.
func (c *Conn) head() *waiter {
	if c.next == len(c.reading) {
		c.mu.Lock()
		c.reading, c.queue, c.next = c.queue, c.reading[:0], 0
		c.mu.Unlock()
	}
	if c.next == len(c.reading) {
		return nil
	}
	return &c.reading[c.next]
}

// abort closes the connection, and gives those who wait the cause.
func (c *Conn) abort(cause error) {
	c.retired.Store(true)
	c.mu.Lock()
	c.err = cmp.Or(c.err, cause)
	c.mu.Unlock()
	c.socket.Close()
}

// closed follows the end of reading.
func (c *Conn) closed(cause error) {
	c.abort(c.pool.config.Explain(cause))
	c.mu.Lock()
	c.watchdog.timer.Stop()
	c.out.Break()
	waiters, err := slices.Concat(c.reading[c.next:], c.queue), c.err
	c.reading, c.queue = nil, nil
	c.mu.Unlock()
	_ = c.Origin.Close()
	for _, w := range waiters {
		w.receiver.Fail(err)
	}
	c.pool.config.Backend.Recheck()
	c.pool.forget(c)
}

// period is how often the watchdog looks.
func (p *Pool) period() time.Duration { return min(p.config.Timeout/8, time.Second/2) }

func (c *Conn) watch() {
	period := c.pool.period()
	c.mu.Lock()
	w := &c.watchdog
	if w.silent += period; w.received || w.owed == 0 {
		w.silent = 0
	}
	if w.idle += period; w.sent || w.owed > 0 {
		w.idle = 0
	}
	if w.idle >= maxIdle {
		c.retired.Store(true)
	}
	// A client that found the connection usable just before has had a period in which to send.
	timedOut, drained := w.silent >= c.pool.config.Timeout, w.wasUnusable && w.idle > 0
	if w.sent, w.received, w.wasUnusable = false, false, !c.Usable(); c.err == nil {
		w.timer.Reset(period)
	}
	c.mu.Unlock()
	if timedOut {
		c.Origin.TimedOut()
		c.abort(c.pool.config.Explain(os.ErrDeadlineExceeded))
	} else if drained {
		c.abort(c.pool.config.Explain(net.ErrClosed))
	}
}

// Ask sends one request, and waits for its reply.
func (c *Conn) Ask(ctx context.Context, request []byte) ([]byte, error) {
	q := &question{done: make(chan error, 1)}
	c.Send(q, request, 1)
	select {
	case err := <-q.done:
		if err != nil {
			return nil, err
		}
		return q.reply, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

type question struct {
	reply   []byte
	scanner wire.Scanner
	done    chan error
}

func (q *question) Receive(part []byte) {
	q.reply = append(q.reply, part...)
	if _, whole, _ := q.scanner.Scan(part); whole { // the connection has checked it
		q.done <- nil
	}
}

func (q *question) Fail(cause error) { q.done <- cause }
