package backend

import (
	"bytes"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Clients send a few commands on connecting that any primary of a cluster can
// answer. A shard that hangs must not keep them from the others.

const (
	// handshakeWait is how long one primary is waited for while there is another to ask.
	handshakeWait = 500 * time.Millisecond
	// minHedgeDelay is the least time after which a second primary is asked as well.
	minHedgeDelay = 5 * time.Millisecond
)

// handshakeHandler returns nil for a command that is no part of a handshake.
func handshakeHandler(name string) handler {
	switch name {
	// Redis tips SETINFO for all nodes, but on shared links it is only a label. "client" is an unknown subcommand.
	case "ping", "client|setinfo", "client|capa", "client":
		return func(s *session, r request) {
			_, reply := s.askPromptly(r.frame, nil)
			s.emit(reply)
		}
	case "info":
		return (*session).info
	}
	return nil
}

// askPromptly runs a command that is safe to repeat on home or, if the session holds
// no link, on whichever primary answers first. It takes an idle link of the preferred
// identity if there is one. The link is nil if none could be had.
func (s *session) askPromptly(frame []byte, preferred *identity) (*link, []byte) {
	return s.askAny(frame, preferred, minHedgeDelay)
}

func (s *session) askAny(frame []byte, preferred *identity, hedgeDelay time.Duration) (*link, []byte) {
	if s.release(); !s.backend.isCluster() || len(s.links) > 0 || s.err != nil {
		return s.askNode(s.home(), frame, preferred)
	}
	primaries := s.layout.promptestFirst()
	if a, answered := s.hedge(primaries, bytes.Clone(frame), preferred, hedgeDelay); answered {
		if s.closing = s.closing || a.closing; a.link != nil {
			s.adopt(a.link)
		}
		return a.link, a.reply
	}
	return s.askNode(primaries[0], frame, preferred) // all are slow, so one is given the whole timeout
}

func (s *session) askNode(n *node, frame []byte, preferred *identity) (*link, []byte) {
	l, err := s.handshakeLink(n, preferred)
	if err != nil {
		return nil, unsentReply(n, err)
	}
	return l, s.call(l, frame)
}

// attempt is the outcome of asking one primary. Only the first to be answered has a reply.
type attempt struct {
	link    *link
	reply   []byte
	closing bool
}

// hedge asks the next primary whenever those asked so far have failed or are late, and
// takes the first answer. The delay doubles, so that an overload does not multiply the work.
func (s *session) hedge(primaries []*node, frame []byte, preferred *identity, delay time.Duration) (_ attempt, answered bool) {
	s.flush()
	if preferred != nil {
		own := *preferred // the attempts that lose outlive the call
		preferred = &own
	}
	outcomes, won := make(chan attempt, len(primaries)), new(atomic.Bool)
	delay = max(delay, 4*time.Duration(primaries[0].roundTrip.Load()))
	for pending := 0; pending > 0 || len(primaries) > 0; delay = min(2*delay, time.Hour) {
		var late <-chan time.Time
		if len(primaries) > 0 {
			n, deputy := primaries[0], s.deputy()
			if !s.backend.spawn(func() { outcomes <- deputy.attempt(n, frame, preferred, won) }) {
				outcomes <- attempt{}
			}
			primaries, pending, late = primaries[1:], pending+1, time.After(delay)
		}
		select {
		case a := <-outcomes:
			if pending--; a.reply != nil {
				return a, true
			}
		case <-late:
		}
	}
	return attempt{}, false
}

// deputy returns a session of the same identity with no client, for one attempt.
func (s *session) deputy() *session {
	closed := newQueue(nil)
	closed.end(io.ErrClosedPipe)
	return &session{
		backend: s.backend, layout: s.layout, wake: newSignal(), requests: newQueue(nil), replies: closed, hurried: true,
		clientState: clientState{who: s.who, admitted: s.admitted},
	}
}

func (s *session) attempt(n *node, frame []byte, preferred *identity, won *atomic.Bool) attempt {
	defer s.release()
	l, reply := s.askNode(n, frame, preferred)
	if Failure(reply) != nil {
		n.slow.Store(true)
	} else if won.CompareAndSwap(false, true) {
		s.links = slices.DeleteFunc(s.links, func(held *link) bool { return held == l })
		return attempt{l, reply, s.closing}
	}
	if l != nil {
		l.dirty = true // the command may have changed its identity
	}
	return attempt{}
}

func (s *session) handshakeLink(n *node, preferred *identity) (*link, error) {
	if preferred != nil && len(s.links) == 0 {
		if err := s.awaitPermit(n); err != nil {
			return nil, err
		}
		if l := n.pool.take(*preferred); l != nil {
			return s.adopt(l), nil
		}
	}
	return s.linkTo(n, false, true)
}

// promptestFirst returns the primaries, with those that are down or slow last.
func (l *layout) promptestFirst() []*node {
	var prompt, others []*node
	for _, n := range l.primaries() {
		if n.isPrompt() {
			prompt = append(prompt, n)
		} else {
			others = append(others, n)
		}
	}
	return append(prompt, others...)
}

func (n *node) isPrompt() bool { return n.healthy() && !n.slow.Load() }

// info gives one primary's INFO, with the key counts of all that answer promptly.
func (s *session) info(r request) {
	if s.release(); len(s.links) > 0 {
		s.enqueue(r) // hurrying could cost the session a link that holds its state
		return
	}
	// Monitoring compares one INFO with the next, so another primary answers only if the usual one fails.
	first, reply := s.askAny(r.frame, nil, time.Hour)
	replies := []wire.Value{parse(reply)}
	if first != nil && bytes.Contains(reply, []byte("# Keyspace")) {
		s.hurried = true
		var asked []*link
		for _, n := range s.layout.primaries() {
			if n == first.node || !n.isPrompt() {
				continue
			}
			if l, err := s.linkTo(n, false, true); err != nil {
				n.slow.Store(true)
			} else {
				s.request(l, r.frame)
				asked = append(asked, l)
			}
		}
		for _, l := range asked {
			if reply, err := s.next(l, nil); err != nil {
				l.node.slow.Store(true)
			} else {
				replies = append(replies, parse(reply))
			}
		}
		s.hurried = false
	}
	s.emit(mergeInfo(replies))
}

// hurriedWait leaves a short timeout room for asking another primary.
func (s *session) hurriedWait() time.Duration { return min(handshakeWait, s.backend.config.Timeout/4) }
