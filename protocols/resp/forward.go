package resp

import (
	"slices"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/clientlist"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/querycmd"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// forward sends a call to Redis.
func (s *session) forward(c *call) {
	l := s.linkFor(c)
	switch {
	case l == nil:
		s.refuse(c)
		return
	case s.state.Tunnel:
		frame := c.frame
		s.server.recycle(c)
		l.send(frame, 0)
		return
	case c.kind == connstate.Unanswered, c.kind == connstate.Monitor && s.state.Monitoring && s.transaction == nil && s.changing == 0:
		s.server.finish(c) // there is no reply for hooks to see
		s.answer(c, nil)
		return
	case c.isWait() && !s.coverWrites(c, l):
		c.req.Outcome = engine.OutcomeError
		s.substitute(c, wire.Error(textWriterLost))
		return
	}
	size, request, replies := len(c.frame), s.requestFor(c, l), 1
	if c.command != nil && c.command.Writes {
		s.writer = writer{link: l}
	}
	s.noteScripts(c)
	if s.prepare(c, size); l.shared == nil {
		size = len(c.store) // the rest waits in the socket
	}
	s.enqueue(c, size)
	switch {
	case c.fetch.fill != nil:
		c.fetch.once = c.User != l.upstream.serviceUser() || s.state.Credentials != "" && l.upstream.config.Password == ""
		request = l.upstream.beginFetch(c, request)
		replies += c.fetch.probe.Pending()
	case c.kind == connstate.Reset:
		request, replies = slices.Concat(request, wire.Command("PING")), 2
	case c.marker:
		request, replies = slices.Concat(wire.Command("PUBLISH", markerChannel, ""), request), 2
	}
	// The call may end, and be used again, as soon as anything is sent.
	l.send(request, replies)
}

// requestFor returns what Redis is sent for a call. Where the proxy carries out
// the command, Redis's reply to that still says whether the user may.
func (s *session) requestFor(c *call, l *link) []byte {
	switch {
	case c.kind == connstate.ReplyMode:
		return wire.Command("CLIENT", "REPLY", "ON")
	case c.kind == connstate.Capabilities:
		// Valkey would send a client that can follow redirects past the proxy. It ignores unknown names.
		return wire.AppendCommand(nil, c.args[0], c.args[1], []byte("none"))
	case c.kind == connstate.ClientKill && l.listsOwnClients(c):
		return clientlist.KillProbe()
	case c.command == nil && wire.Is(c.args[0], "querycache") && s.server.queryCommands.Loaded():
		if c.kind = connstate.QueryCache; s.transaction != nil {
			return wire.Command(abortingCommand)
		}
		return querycmd.Probe(c.args)
	}
	return c.frame
}

// noteScripts marks a call that may write keys which it does not name.
func (s *session) noteScripts(c *call) {
	if c.kind == connstate.Exec {
		c.undeclared, s.scriptQueued = s.scriptQueued, false
		return
	}
	if c.undeclared = c.command != nil && c.command.WritesUndeclared || c.command == nil && !c.table.Described; !c.undeclared {
		return
	}
	s.scriptQueued = s.transaction != nil || s.changing > 0
	if how := s.server.invalidation.Load(); how.onWrites && !how.tracking && c.command != nil && c.command.IsScript() {
		s.server.warnOfScripts.Do(func() {
			s.server.log.Warn("a client runs scripts: under invalidate = 'proxy', a key that a script writes without declaring it " +
				"is served stale until it expires; use 'tracking', or exclude such keys")
		})
	}
}

// prepare notes what will be needed when the reply comes.
func (s *session) prepare(c *call, size int) {
	t := s.transaction
	c.barrier = !s.state.Authenticated || c.kind.IsBarrier() || c.kind == connstate.Exec && t != nil && len(t.special) > 0
	c.blocks = c.command != nil && c.command.Blocks(c.args) && (t == nil || s.changing > 0)
	c.hooked = c.kind.HasOneReply() && (c.req.WantsFetched() || c.req.WantsResponse())
	c.timed = !c.blocks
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
