package resp

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/internal/stream"
	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/service"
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
	conn     net.Conn
	reader   *stream.Reader
	writer   stream.Writer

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
	// wrote is set once it has carried a write.
	wrote bool

	// lastHeard is when Redis last showed life, or began to owe a reply.
	lastHeard engine.Instant
	watchdog  engine.Timer
}

func (l *link) isMidValue() bool { return l != nil && l.use != useNone }

func (l *link) upstreamOrNil() *upstream {
	if l == nil {
		return nil
	}
	return l.upstream
}

func (s *Server) timeout() time.Duration {
	if u := s.upstream.Load(); u != nil {
		return u.timeout
	}
	return DefaultTimeout
}

// relink sees to it that the session has a link to the upstream in force, or
// knows why not. It returns false if calls under way must end first.
func (s *session) relink() bool {
	if l := s.link; l != nil {
		if l.upstream == s.server.upstream.Load() || s.state.Pinned() {
			return true
		}
		if s.first != nil {
			return false
		}
		s.detach()
	}
	s.connect()
	return true
}

// refusalError is Redis's own refusal of a connection, or of the state that a client had.
type refusalError struct{ reply []byte }

func (e refusalError) Error() string { return string(bytes.TrimSpace(e.reply[1:])) }

// connect makes a link, or leaves the reason in unreachable. It releases the lock.
func (s *session) connect() {
	idle := s.recheck
	s.recheck = false
	for s.link == nil && s.unreachable == nil && !s.ending {
		u := s.server.upstream.Load()
		if u == nil {
			s.unreachable, s.state.Authenticated = errNoUpstream, false
			return
		}
		if s.state.Upstream != u.id {
			s.state.Upstream, s.state.Authenticated = u.id, false
		}
		replay, count := s.state.AppendReplay(nil)
		var conn net.Conn
		var authenticated bool
		var err error
		s.unlocked(func() { conn, authenticated, err = s.open(u, replay, count) })
		var refusal refusalError
		switch {
		case errors.As(err, &refusal) && idle:
			s.ending = true
		case errors.As(err, &refusal):
			s.sendLast(refusal.reply)
		case err == nil:
			s.attach(u, conn, authenticated)
		case u == s.server.upstream.Load():
			s.unreachable = err
		}
	}
}

// open dials, restores the client's state, and learns from PING whether Redis
// takes commands from it. Nothing is answered from the cache before that.
func (s *session) open(u *upstream, replay []byte, count int) (_ net.Conn, authenticated bool, _ error) {
	conn, err := u.backend.Dial(s.listener.ctx)
	if err != nil {
		return nil, false, err
	}
	replies, err := service.Exchange(s.listener.ctx, conn, wire.NewReader(conn, service.MaxReply), u.timeout, append(replay, wire.Command("PING")...), count+1)
	for i, reply := range replies {
		if failure := backend.Failure(reply.Raw); failure != nil {
			_ = conn.Close()
			return nil, false, failure
		}
		if reply.IsError() && (i < count || bytes.HasPrefix(reply.Text, []byte("DENIED")) || bytes.HasPrefix(reply.Text, []byte("ERR max number"))) {
			_ = conn.Close()
			return nil, false, refusalError{reply.Raw}
		}
	}
	if err != nil {
		u.backend.Count(1, 1)
		_ = conn.Close()
		return nil, false, linkError(err)
	}
	return conn, showsAuthenticated(replies[count].Raw), nil
}

// showsAuthenticated reports whether Redis gives the reply to PING only to those who may run commands.
func showsAuthenticated(reply []byte) bool {
	code, _, _ := bytes.Cut(reply, []byte(" "))
	switch string(code) {
	case "-NOPERM", "-LOADING", "-BUSY", "-MASTERDOWN", "-MISCONF":
		return true
	}
	return reply[0] == '+'
}

// linkError words the failure of a connection for a client.
func linkError(err error) error {
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return errTimeout
	case err == nil || errors.Is(err, io.EOF):
		return errClosed
	}
	return fmt.Errorf("%w: %w", errClosed, err)
}

func (s *session) attach(u *upstream, conn net.Conn, authenticated bool) {
	l := &link{session: s, upstream: u, conn: conn, writer: s.server.buffers.NewWriter(conn), lastHeard: s.server.clock.Now()}
	if s.ending || !u.adopt(l) {
		_ = conn.Close()
		return
	}
	s.link, s.state.Authenticated = l, authenticated
	u.learnCommands()
	l.reader = s.server.buffers.NewReader(conn)
	l.reader.Start(l.receive, l.close)
}

func (l *link) close(err error) {
	l.hungUp(err)
	_ = l.conn.Close()
	l.upstream.release(l)
}

// closeWrite passes on the end of the client's input, if the link can. Redis
// then answers what does not block, and closes.
func (l *link) closeWrite() bool {
	plain, isTCP := l.conn.(*net.TCPConn)
	l.halfClosed, l.lastHeard = isTCP && plain.CloseWrite() == nil, l.session.server.clock.Now()
	return l.halfClosed
}

// detach lets go of the link.
func (s *session) detach() {
	l := s.link
	s.writerLost = s.writerLost || l.wrote
	if s.link = nil; l.watchdog != nil {
		l.watchdog.Stop()
	}
	// Closing waits for the link's reader, which may be waiting for the lock.
	go func() {
		_ = l.conn.Close()
		l.reader.Wake()
	}()
	s.moved.Broadcast()
}

// fail gives up the link, unless its session has already. The lock is not held.
func (l *link) fail(err error) {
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
		s.reader.Wake()
	}
	if errors.Is(err, errClosed) {
		l.upstream.tableAsked.Store(false)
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

// send gathers the request of the last call. It releases the lock if there is no room.
func (l *link) send(request []byte) {
	s := l.session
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
	for data = data[l.writer.TryWrite(data):]; len(data) > 0 && s.link == l; {
		s.mu.Unlock()
		n, err := l.conn.Write(data[:min(len(data), part)])
		s.mu.Lock()
		if data = data[n:]; len(data) > 0 {
			l.lastHeard = s.server.clock.Now()
		}
		if err != nil {
			l.reader.Wake() // it takes what Redis said last, then gives up the link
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
		s.lose(errTimeout)
		return
	}
	l.watchdog = s.server.clock.AfterFunc(left, l.checkTimeout)
}
