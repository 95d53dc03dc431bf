package backend

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// claimTimeout bounds the wait for another session to give back a link.
const claimTimeout = time.Second

func (s *session) noteWriter(l *link) {
	if s.writers[l.node] != l {
		if s.writers == nil {
			s.writers = map[*node]*link{}
		}
		s.writers[l.node] = l
	}
}

// waitForReplicas runs WAIT on every primary. Redis counts the writes of the
// connection that asks, so it must be the one that carried the session's last.
func (s *session) waitForReplicas(r request) {
	s.release()
	known := len(s.writers)
	maps.DeleteFunc(s.writers, func(n *node, _ *link) bool { return !slices.Contains(s.layout.primaries(), n) })
	if len(s.writers) < known {
		s.fail("ERR cannot tell whether the writes are replicated: a server that took them is not a primary now")
		return
	}
	st := step{merge: least, blocks: true}
	for _, primary := range s.layout.primaries() {
		if err := s.recoverWriter(primary); err != nil {
			s.fail("ERR cannot tell whether the writes to " + primary.address + " are replicated: " + err.Error())
			return
		}
		st.parts = append(st.parts, part{frame: r.frame, slot: noSlot, node: primary})
	}
	s.add(st)
}

// recoverWriter puts first in s.links a link on which WAIT covers the session's writes to a server.
func (s *session) recoverWriter(n *node) error {
	l := s.writers[n]
	if l == nil {
		return nil
	}
	if slices.Contains(s.links, l) && l.err == nil || s.claim(l) {
		s.links = slices.Insert(slices.DeleteFunc(s.links, func(held *link) bool { return held == l }), 0, l)
		return nil
	}
	l, err := s.linkTo(n, false, true)
	if err != nil {
		return err
	}
	// Before 7.2, any command brings a connection's offset up to the server's.
	var major, minor int
	_, _ = fmt.Sscanf(string(parse(s.call(l, wire.Command("HELLO"))).Get("version").Text), "%d.%d", &major, &minor) // 0 if too old for HELLO
	if l.err != nil {
		return l.err
	}
	if major > 7 || major == 7 && minor >= 2 {
		return errors.New("the connection that carried them is gone")
	}
	s.noteWriter(l)
	return nil
}

// claim takes one particular link out of its pool, waiting while another session has it.
func (s *session) claim(l *link) bool {
	l.claims.Add(1)
	defer l.claims.Add(-1)
	for waited := time.Duration(0); waited < claimTimeout; waited += time.Millisecond {
		if l.node.pool.takeIf(func(idle *link) bool { return idle == l }) != nil {
			if l.who == s.who && len(s.settings) == 0 {
				s.adopt(l)
				return true
			}
			l.node.pool.put(l)
			return false
		}
		if _, closed := l.in.state(); closed != nil || !sleep(s.backend.ctx, time.Millisecond) {
			return false
		}
	}
	return false
}
