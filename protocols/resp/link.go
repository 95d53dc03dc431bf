package resp

import (
	"errors"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/stream"
	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/clientlist"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/eventloop"
	"github.com/hearthcache/hearth/protocols/resp/internal/multiplex"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

var (
	errTimeout = errors.New("no reply from Redis in time")
	errClosed  = errors.New("the connection to Redis was lost")
)

// link is a session's connection to Redis. The session's lock guards it.
type link struct {
	session  *session
	upstream *upstream
	origin   *backend.Conn
	// Either conn is the session's own, or shared carries other sessions' calls too.
	conn   eventloop.Conn
	shared *multiplex.Conn
	// needed is set if a call has needed conn since returnTimer was set.
	needed      bool
	returnTimer engine.Timer

	// gathered is the requests not yet written. It is nil whenever the lock is free.
	gathered *stream.Buffer
	size     int
	requests int

	// The reply that is being read.
	scanner   wire.Scanner
	use       use
	collected []byte
	// partlySent is set while the client has been given only a part of it.
	partlySent bool
	// paused is set while replies are not read because the client takes none.
	paused bool
	// halfClosed is set once Redis has been told that no more requests will come.
	halfClosed bool
	// bypassed is set if the client has sent something since Redis last did.
	bypassed bool

	// lastHeard is when Redis last showed life, or began to owe a reply.
	lastHeard engine.Instant
	watchdog  engine.Timer
}

func (l *link) isMidValue() bool { return l != nil && l.use != useNone }

// listsOwnClients reports whether the proxy answers a CLIENT LIST or CLIENT KILL, since Redis does not know its clients.
func (l *link) listsOwnClients(c *call) bool {
	return (l.upstream.shared != nil || !l.upstream.backend.IsDirect()) && clientlist.Concerns(c.args)
}

// retired reports whether the link is to be left.
func (l *link) retired() bool { return l.origin.Retired() || l.shared != nil && !l.shared.Usable() }

// willBlock must precede slow work on a reply.
func (l *link) willBlock() {
	if l.shared != nil {
		l.shared.WillBlock()
	} else {
		l.conn.WillBlock()
	}
}

func (s *Server) timeout() time.Duration {
	if u := s.upstream.Load(); u != nil {
		return u.timeout
	}
	return DefaultTimeout
}

func (l *link) close(err error) {
	l.hungUp(err)
	l.conn.Close()
	_ = l.origin.Close()
	l.upstream.release(l)
}

// closeWrite passes on the end of the client's input, if the link can. Redis
// then answers what does not block, and closes.
func (l *link) closeWrite() bool {
	l.halfClosed, l.lastHeard = l.conn.CloseWrite(), l.session.server.clock.Now()
	return l.halfClosed
}

// detach lets go of the link.
func (s *session) detach() {
	l := s.link
	if s.link = nil; l.watchdog != nil {
		l.watchdog.Stop()
	}
	if l.returnTimer != nil {
		l.returnTimer.Stop()
	}
	if l.conn != nil {
		go l.conn.Close() // it may wait for the link's reader, which may be waiting for the lock
	}
	s.moved.Broadcast()
}

// Fail gives up the link, unless its session has already. The lock is not held.
func (l *link) Fail(err error) {
	s := l.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.link == l {
		s.lose(err)
	}
}

// lose gives up the link. Calls under way get an error and are never sent again.
// The client stays only if a new link can be given its exact state.
func (s *session) lose(err error) {
	l := s.link
	if l == nil {
		return
	}
	s.detach()
	if s.writer.moved = false; l.shared != nil && errors.Is(err, errClientLeft) {
		l.outliveWrites()
	}
	left := l.halfClosed || errors.Is(err, errClientLeft) || errors.Is(err, errClosedByRedis)
	// After half a reply, an error would be read as the rest of it.
	silent := left || l.partlySent
	fatal := silent || s.state.Pinned() || s.changing > 0
	for s.first != nil {
		c := s.first
		silent = silent || c.kind == connstate.Shutdown
		reply := c.reply
		if !c.local {
			reply = l.failCall(c, err, left)
			fatal = fatal || s.state.Muted() // a close is the only way to tell it
		}
		if !silent {
			s.relay(reply)
		}
		s.server.recycle(s.dequeue())
	}
	switch {
	case fatal:
		s.end()
	case s.recheck, s.state.Credentials != "": // Redis closes the connections of a user who is deleted
		s.recheck = true
		s.conn.Wake()
	}
	if errors.Is(err, errClosed) {
		l.upstream.tableAsked.Store(false)
		l.upstream.backend.Recheck()
	}
	s.out.Flush()
	s.notify()
}

func (l *link) failCall(c *call, err error, clientLeft bool) []byte {
	l.session.server.writes.End(&c.claim)
	if clientLeft {
		c.fetch.abandon()
		return nil
	}
	l.upstream.backend.Count(0, 1)
	return c.respond(c.fail(err))
}

// send gathers the requests of the last call. It releases the lock if there is no room.
func (l *link) send(request []byte, replies int) {
	s := l.session
	if l.shared != nil {
		l.shared.Send(l, request, replies)
		return
	}
	if s.first == s.last {
		l.lastHeard = s.server.clock.Now()
	}
	if l.watchdog == nil {
		l.watchdog = s.server.clock.AfterFunc(l.upstream.timeout, l.checkTimeout)
	}
	if l.requests++; l.size+len(request) > len(stream.Buffer{}) {
		l.flush()
	}
	if len(request) > len(stream.Buffer{}) {
		l.write(request)
		return
	}
	if s.link != l {
		return
	}
	if l.gathered == nil {
		l.gathered = s.server.buffers.Get()
	}
	l.size += copy(l.gathered[l.size:], request)
}

func (l *link) flush() {
	if l.requests > 0 {
		l.upstream.backend.Count(l.requests, 0)
		l.requests = 0
	}
	if buffer, size := l.gathered, l.size; buffer != nil {
		l.gathered, l.size = nil, 0
		l.write(buffer[:size])
		l.session.server.buffers.Put(buffer)
	}
}

// write releases the lock if the socket does not take everything at once.
func (l *link) write(data []byte) {
	// A long request goes in parts, so that the watchdog sees it move.
	const part = 256 << 10
	s := l.session
	for data = data[l.conn.TryWrite(data):]; len(data) > 0 && s.link == l; {
		s.out.Flush()
		s.willBlock()
		s.mu.Unlock()
		n, err := l.conn.Write(data[:min(len(data), part)])
		s.mu.Lock()
		if data = data[n:]; len(data) > 0 {
			l.lastHeard = s.server.clock.Now()
		}
		if err != nil {
			l.conn.Wake() // it takes what Redis said last, then gives up the link
			return
		}
	}
}

// checkTimeout gives up a link on which Redis has owed a reply for too long. One
// timer serves all calls, so that a request need not set any.
func (l *link) checkTimeout() {
	s := l.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.watchdog = nil; s.link != l || s.first == nil {
		return
	}
	left := l.upstream.timeout
	if (!s.first.blocks || l.halfClosed) && !l.paused {
		left -= s.server.clock.Now().Sub(l.lastHeard)
	}
	if left <= 0 {
		l.origin.TimedOut()
		s.lose(errTimeout)
		return
	}
	l.watchdog = s.server.clock.AfterFunc(left, l.checkTimeout)
}
