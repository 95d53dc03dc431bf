package resp

import "github.com/hearthcache/hearth/protocols/resp/internal/connstate"

// answer ends a call with a reply that never changes, in its turn.
func (s *session) answer(c *call, reply []byte) {
	reply = c.respond(reply)
	s.server.finish(c)
	if s.first == nil && !s.link.isMidValue() {
		if !s.state.Muted() {
			s.out.Share(reply)
		}
		s.state.EndCommand()
		s.spare = c
		return
	}
	c.local, c.reply, c.kind, c.blocks, c.barrier = true, reply, connstate.Plain, false, false
	s.enqueue(c, len(reply))
}

func (s *session) enqueue(c *call, weight int) {
	if s.last == nil {
		s.first = c
	} else {
		s.last.next = c
	}
	s.last, c.weight = c, weight
	s.count(c, 1)
}

func (s *session) count(c *call, delta int) {
	s.pending += delta
	s.held += delta * c.weight
	if c.blocks {
		s.blocking += delta
		s.listing.SetBlocked(s.blocking > 0)
	}
	if c.undeclared {
		s.undeclared += delta
	}
	if c.barrier {
		s.barriers += delta
	}
	if c.kind.ChangesState() {
		s.changing += delta
	}
}

// dequeue takes out the first call, whose reply has been given.
func (s *session) dequeue() *call {
	c := s.first
	if s.first = c.next; s.first == nil {
		s.last = nil
	}
	s.count(c, -1)
	if u := s.server.upstream.Load(); c.undeclared && u != nil {
		s.fence = u.tracker.Load().Fence()
	}
	if c.next = nil; !c.partial {
		s.state.EndCommand()
	}
	return c
}

// advance answers the local calls whose turn has come.
func (s *session) advance() {
	for s.first != nil && s.first.local {
		if !s.state.Muted() {
			s.out.Share(s.first.reply)
		}
		s.server.recycle(s.dequeue())
	}
}

// relay gives the client all or part of the first call's reply.
func (s *session) relay(reply []byte) {
	if !s.state.Muted() {
		s.out.Add(reply)
	}
}
