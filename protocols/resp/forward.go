package resp

import (
	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/querycmd"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// forward sends a call to Redis.
func (s *session) forward(c *call) {
	if s.link == nil {
		s.connect() // it was lost while the call waited
	}
	l, frame := s.link, c.frame
	switch {
	case l == nil:
		s.refuse(c)
		return
	case s.state.Tunnel:
		s.server.recycle(c)
		l.send(frame)
		return
	case c.kind == connstate.Unanswered, c.kind == connstate.Monitor && s.state.Monitoring && s.transaction == nil && s.changing == 0:
		s.server.finish(c) // there is no reply for hooks to see
		s.answer(c, nil)
		return
	case s.writerLost && c.command != nil && (c.command.Name == "wait" || c.command.Name == "waitaof"):
		s.writerLost, c.req.Outcome = false, engine.OutcomeError
		s.substitute(c, wire.Error(textWriterLost))
		return
	case c.kind == connstate.ReplyMode:
		frame = wire.Command("CLIENT", "REPLY", "ON")
	case c.command == nil && wire.Is(c.args[0], "querycache") && s.server.queryCommands.Loaded():
		c.kind, frame = connstate.QueryCache, querycmd.Probe(c.args)
		if s.transaction != nil {
			frame = wire.Command(abortingCommand)
		}
	}
	if c.command != nil && c.command.Writes {
		l.wrote, s.writerLost = true, false
	}
	s.prepare(c, len(frame))
	s.enqueue(c, len(c.store))
	// The call may end, and be used again, as soon as anything is sent.
	switch {
	case c.fetch.fill != nil:
		c.fetch.once = c.User != l.upstream.serviceUser() || s.state.Credentials != "" && l.upstream.config.Password == ""
		l.send(l.upstream.beginFetch(c, frame))
	case c.kind == connstate.Reset:
		l.send(append(frame[:len(frame):len(frame)], wire.Command("PING")...))
	default:
		l.send(frame)
	}
}

// prepare notes what will be needed when the reply comes.
func (s *session) prepare(c *call, size int) {
	t := s.transaction
	c.barrier = !s.state.Authenticated || c.kind.IsBarrier() || c.kind == connstate.Exec && t != nil && len(t.special) > 0
	c.blocks = c.command != nil && c.command.Blocks(c.args) && (t == nil || s.changing > 0)
	c.hooked = c.kind.HasOneReply() && (c.req.WantsFetched() || c.req.WantsResponse())
	if c.kind == connstate.Subscription {
		c.confirmations = len(c.args) - 1
	}
	// A client that has not signed in must not be able to empty the cache, so its claim waits for the reply.
	if c.keep(size); s.state.Authenticated {
		s.claimKeys(c)
	}
}

func (s *session) claimKeys(c *call) {
	c.claim = c.writes(s.server.invalidation.Load().onWrites)
	s.server.writes.Begin(c.claim)
}

// refuse answers a call for which there is no link. If the command was to change
// the state, those behind it must not run as though it had. A client that takes
// no replies learns of the failure by a close.
func (s *session) refuse(c *call) {
	err := s.unreachable
	if err == nil {
		err = errClientLeft
	}
	s.ending = s.ending || c.kind.ChangesState() || s.state.Muted()
	s.answer(c, c.fail(err))
}

// fail returns the reply for a call that Redis has not answered.
func (c *call) fail(err error) []byte {
	if c.fetch.fill != nil {
		c.fetch.fill.Fail(&c.req, err)
	}
	c.req.Outcome = engine.OutcomeError
	return failureReply(err)
}

func failureReply(err error) []byte {
	return wire.Error("ERR upstream failed: " + err.Error())
}
