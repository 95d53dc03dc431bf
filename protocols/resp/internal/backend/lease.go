package backend

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// identity is the state that sessions must have in common to share links.
type identity struct {
	auth  string // the AUTH request, or "" for the default user
	db    string // the SELECT request, or "" for database 0
	resp3 bool
	// replica marks a link for reading from a replica. In a cluster it has sent READONLY.
	replica bool
}

// refusedError is a server's error reply to the set-up of a link.
type refusedError []byte

func (e refusedError) Error() string { return string(e) }

// unsentReply explains why a command could not be sent.
func unsentReply(n *node, err error) []byte {
	if reply, refused := errors.AsType[refusedError](err); refused {
		return reply
	}
	return wire.Error(failurePrefix + "cannot reach " + n.address + ": " + err.Error())
}

// linkTo returns the session's link to a server, leasing one if need be. If idle
// is set, it is one that owes no replies.
func (s *session) linkTo(n *node, replica, idle bool) (*link, error) {
	for _, l := range s.links {
		if l.node == n && l.who.replica == replica && l.err == nil && !l.tap && (!idle || l.owed == 0) {
			return l, nil
		}
	}
	l, err := s.lease(n, replica)
	if err != nil {
		return nil, err
	}
	if len(s.settings) == 0 {
		return l, nil
	}
	for _, setting := range s.settings {
		// The client may since have become a user with fewer rights. Only tracking cannot be done without.
		if reply := s.call(l, []byte(setting.frame)); isError(reply) && setting.name == "client|tracking" {
			s.closing, l.dirty = true, true
			return nil, refusedError(reply)
		}
	}
	s.keep(l)
	return l, nil
}

// lease adds a link in the session's identity to s.links.
func (s *session) lease(n *node, replica bool) (*link, error) {
	if s.err != nil {
		return nil, s.err
	}
	if err := s.awaitPermit(n); err != nil {
		return nil, err
	}
	who := s.who
	who.replica = replica
	// An idle link may have been let in before Redis began to want a password.
	if s.admitted {
		if l := n.pool.take(who); l != nil {
			return s.adopt(l), nil
		}
	}
	// Unlike a deadline, a cancellation is not held against the server.
	ctx, cancel := context.WithCancel(s.backend.ctx)
	defer cancel()
	if s.hurried {
		defer time.AfterFunc(s.hurriedWait(), cancel).Stop()
	}
	l, err := n.openLink(ctx)
	if err != nil {
		return nil, err
	}
	l.who = who
	var setUp []string
	if who.auth != "" {
		setUp = append(setUp, who.auth)
	}
	if who.resp3 {
		setUp = append(setUp, encode("HELLO", "3"))
	}
	if who.db != "" {
		setUp = append(setUp, who.db)
	}
	if replica && s.backend.isCluster() {
		setUp = append(setUp, encode("READONLY"))
	}
	return l, s.prepare(s.adopt(l), setUp)
}

// awaitPermit waits until the session may use a server, unless that hangs.
func (s *session) awaitPermit(n *node) error {
	// A session that holds links does not queue, or two could wait for each other.
	if len(s.links) == 0 && !n.hung.Load() {
		var limit <-chan time.Time
		if s.hurried {
			limit = s.startTimer(forReply).C
		}
		if !s.permit.begin(&n.pool, limit) {
			return os.ErrDeadlineExceeded
		}
	}
	if n.hung.Load() {
		n.failures.Add(1)
		return errHung
	}
	return nil
}

func (s *session) adopt(l *link) *link {
	l.in.setReader(s.wake)
	s.links = append(s.links, l)
	return l
}

// prepare runs commands that must all succeed before a client's command may follow them.
func (s *session) prepare(l *link, frames []string) error {
	for _, frame := range frames {
		l.out = append(l.out, frame...)
	}
	s.transmit(l)
	for range frames {
		reply, err := s.next(l, nil)
		if err != nil {
			return err
		}
		if isError(reply) {
			// The password has changed since the client gave it. Only a new connection brings the new one.
			s.closing = s.closing || hasPrefix(reply, "-WRONGPASS") && !l.who.replica
			l.err = refusedError(reply)
			l.close()
			return l.err
		}
	}
	return nil
}

// keep makes a link the session's own until it ends or is reset.
func (s *session) keep(l *link) { l.kept, l.dirty = true, true }

// release gives back the links that hold nothing of the session's.
func (s *session) release() {
	s.links = slices.DeleteFunc(s.links, func(l *link) bool {
		switch {
		case l.kept || l == s.watch.link || s.multi != nil && l == s.multi.link:
			return false
		case l.err != nil || l.dirty || l.owed > 0 || !s.admitted || l.node.ctx.Err() != nil || l.conn.Retired():
			l.close()
		default:
			l.in.setReader(nil)
			l.node.pool.put(l)
		}
		return true
	})
	s.permit.end()
}

// home is the server for commands without keys.
func (s *session) home() *node {
	if s.anchor != nil {
		return s.anchor.node
	}
	return s.layout.home()
}

// onHome hands use a link to home, or answers the client that there is none.
func (s *session) onHome(use func(*link)) {
	home := s.home()
	l, err := s.linkTo(home, false, true)
	if err != nil {
		s.emit(unsentReply(home, err))
		return
	}
	use(l)
}

// onAnchor is onHome, for a command that is about the connection itself.
func (s *session) onAnchor(use func(*link)) {
	s.onHome(func(l *link) {
		if s.anchor == nil {
			s.anchor = l
			s.keep(l)
			s.applyName(l)
		}
		use(s.anchor)
	})
}

func encode(words ...string) string { return string(wire.AppendCommand(nil, words...)) }
