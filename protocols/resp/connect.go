package resp

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/service"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// upstream returns the one that the session uses, or would use. It may be nil.
func (s *session) upstream() *upstream {
	if s.link != nil {
		return s.link.upstream
	}
	return s.server.upstream.Load()
}

// relink sees to it that the session has a link to the upstream in force, or
// knows why not. It returns false if calls under way must end first.
func (s *session) relink(next *call) bool {
	if l := s.link; l != nil {
		switch retired := l.retired(); {
		case !retired && (l.upstream == s.server.upstream.Load() || s.state.Pinned()):
			return true
		case l.shared == nil && s.state.Pinned():
			s.lose(backend.ErrRetired)
			return true
		case s.first != nil:
			return false
		}
		s.detach()
	}
	s.connect(next)
	return true
}

// refusalError is Redis's own refusal of a connection, or of the state that a client had.
type refusalError struct{ reply []byte }

func (e refusalError) Error() string { return string(bytes.TrimSpace(e.reply[1:])) }

// connect makes a link that suits the next call, if that is known, or leaves the
// reason in unreachable. It releases the lock.
func (s *session) connect(next *call) {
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
		shared, err := s.connectShared(u, next)
		if !shared {
			err = s.connectAlone(u)
		}
		var refusal refusalError
		switch {
		case errors.As(err, &refusal) && idle:
			s.ending = true
		case errors.As(err, &refusal):
			s.sendLast(refusal.reply)
		case err != nil && u == s.server.upstream.Load():
			s.unreachable = err
		}
	}
}

// connectAlone gives the session a connection of its own.
func (s *session) connectAlone(u *upstream) (err error) {
	replay, count := s.state.AppendReplay(nil)
	var origin *backend.Conn
	var authenticated bool
	if s.unlocked(func() { origin, authenticated, err = u.open(s.listener.ctx, replay, count) }); err != nil {
		return err
	}
	l := &link{session: s, upstream: u, origin: origin, lastHeard: s.server.clock.Now()}
	if s.ending || !u.adopt(l) {
		_ = origin.Close()
		return nil
	}
	s.link, s.state.Authenticated = l, authenticated
	u.learnCommands()
	l.conn = s.server.loops.Adopt(origin.Conn, s.lane)
	origin.OnCut(l.Fail)
	l.conn.Start(l.receive, l.close)
	if u.shared != nil {
		l.scheduleReturn()
	}
	return nil
}

// open dials, restores a client's state, and learns from PING whether Redis
// takes commands from it. Nothing is answered from the cache before that.
func (u *upstream) open(ctx context.Context, replay []byte, count int) (_ *backend.Conn, authenticated bool, _ error) {
	conn, err := u.backend.Dial(ctx)
	if err != nil {
		return nil, false, err
	}
	replies, err := service.Exchange(ctx, conn, wire.NewReader(conn, service.MaxReply), u.timeout, append(replay, wire.Command("PING")...), count+1)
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
		if _ = conn.Close(); errors.Is(err, os.ErrDeadlineExceeded) {
			conn.TimedOut()
		}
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
