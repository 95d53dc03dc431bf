package backend

import (
	"bytes"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Clients send a few commands on connecting that any primary of a cluster can
// answer. A shard that hangs must not keep them from the others.

// handshakeWait is how long one primary is waited for while there is another to ask.
const handshakeWait = 500 * time.Millisecond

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

// askPromptly runs a command that is safe to repeat on home or, if that is slow
// and the session holds no link, on another primary. It takes an idle link of the
// preferred identity if there is one. The link is nil if none could be had.
func (s *session) askPromptly(frame []byte, preferred *identity) (l *link, reply []byte) {
	defer func() { s.hurried = false }()
	s.release()
	candidates := []*node{s.home()}
	if s.backend.isCluster() && len(s.links) == 0 {
		candidates = s.layout.promptestFirst()
		candidates = append(candidates, candidates[0]) // if all are slow, one is given the whole timeout
	}
	for i, n := range candidates {
		s.hurried = i < len(candidates)-1
		var err error
		if l, err = s.handshakeLink(n, preferred); err != nil {
			l, reply = nil, unsentReply(n, err)
		} else {
			reply = s.call(l, frame)
		}
		if Failure(reply) == nil || !s.hurried {
			break
		}
		n.slow.Store(true)
		s.release()
	}
	return l, reply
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
	first, reply := s.askPromptly(r.frame, nil)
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
