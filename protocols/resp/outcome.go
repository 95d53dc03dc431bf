package resp

import (
	"bytes"

	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// replied takes a whole reply to the first call.
func (l *link) replied(c *call, reply []byte) {
	s := l.session
	inTransaction := s.transaction != nil
	if c.failed = reply[0] == '-'; backend.IsDemotion(reply) {
		l.origin.Demoted()
		l.upstream.backend.Recheck()
		if bytes.HasPrefix(reply, []byte("-REDIRECT")) { // the client knows only the proxy's address
			reply = wire.Error("READONLY You can't write against a read only replica.")
		}
	}
	switch failure := backend.Failure(reply); {
	case c.fetch.probe.Pending() > 0:
		c.fetch.probe.Note(reply)
		return
	case c.marker:
		if c.marker = false; c.failed {
			c.reply = wire.Error(textWriterLost)
		}
		return
	case failure != nil && c.kind != connstate.Reset && c.kind != connstate.Probe: // one server of several is down
		if reply = c.fail(failure); c.kind.IsBarrier() || c.kind == connstate.Multi || c.kind == connstate.Watch || s.state.Muted() {
			s.end()
		}
	case c.fetch.fill != nil:
		if l.origin.Retired() {
			c.fetch.fill.Abandon() // a former primary's word must not outlast the emptying of the cache
		}
		value := c.fetched(reply)
		s.relay(c.respond(value))
		l.upstream.endFetch(s.dequeue(), reply, value)
		return
	case c.reply != nil && inTransaction && c.reply[0] != '-', c.kind == connstate.QueryCache && inTransaction:
		reply = wire.Error(textNotNow)
	case c.reply != nil:
		reply = c.reply
	case inTransaction && string(reply) == "+QUEUED\r\n":
		s.queued(reply)
		return
	case c.kind == connstate.Reset:
		s.reset(c, reply)
		return
	case c.kind == connstate.Probe:
		s.state.Authenticated = s.state.Authenticated || showsAuthenticated(reply)
		s.server.recycle(s.dequeue())
		return
	default:
		reply = c.fetched(l.apply(c, reply))
	}
	s.server.writes.End(&c.claim)
	s.relay(c.respond(reply))
	s.server.recycle(s.dequeue())
}

// apply carries out what Redis's reply means for the session, and returns the
// reply, which for some commands is the proxy's own.
func (l *link) apply(c *call, reply []byte) []byte {
	s, refused := l.session, reply[0] == '-'
	switch commands := s.server.queryCommands; {
	case c.kind == connstate.QueryCache && (!s.state.Authenticated || bytes.HasPrefix(reply, []byte("-NOAUTH"))):
		return wire.Error(textNoAuth)
	case c.kind == connstate.QueryCache:
		l.willBlock()
		return commands.QueryCache(c.args, func(user string) bool { return !refused || user == s.state.User && !s.state.UnsureOfUser })
	case c.kind == connstate.ConfigGet:
		return commands.ConfigGet(c.args, reply, s.state.Protocol)
	case c.kind == connstate.ConfigSet:
		l.willBlock()
		return commands.ConfigSet(c.args, reply)
	case !refused && c.kind == connstate.Discard:
		s.endTransaction()
	case !refused && c.kind != connstate.Plain:
		return l.accept(c, reply)
	case c.kind == connstate.Hello:
		s.state.RejectHello(c.args, reply)
	case c.claim.All && bytes.HasPrefix(reply, []byte("-NOPERM")):
		s.server.writes.Cancel(&c.claim)
	}
	return reply
}

// accept is apply for a command about the connection that Redis has accepted.
func (l *link) accept(c *call, reply []byte) []byte {
	s := l.session
	s.state.Accept(c.kind, c.command.Name, c.args)
	switch {
	case c.kind == connstate.Multi:
		s.transaction = &transaction{}
	case c.kind == connstate.ClientID && reply[0] == ':':
		s.redisID = wire.Number(bytes.TrimSpace(reply[1:]))
	case c.kind == connstate.ClientName && l.shared != nil && s.state.Name == "":
		return wire.AppendNull(nil, s.state.Protocol)
	case c.kind == connstate.ClientName && l.shared != nil:
		return wire.AppendBulk(nil, s.state.Name)
	case c.kind == connstate.ClientList && l.listsOwnClients(c):
		l.willBlock()
		return s.server.clientList.Format(c.args, s.state.Protocol, s.server.clock.Now())
	case c.kind == connstate.ClientKill && l.listsOwnClients(c):
		l.willBlock()
		var killed bool
		if reply, killed = s.server.clientList.Kill(c.args, &s.listing, s.server.clock.Now()); killed {
			s.end()
		}
	}
	s.publish()
	return reply
}

// reset takes the reply to RESET. The call goes on as the PING that was sent
// after it, which shows whether the default user needs a password.
func (s *session) reset(c *call, reply []byte) {
	if reply[0] != '-' {
		s.endTransaction()
		s.state.Accept(c.kind, c.command.Name, c.args)
		s.publish()
	}
	s.relay(reply)
	c.kind = connstate.Probe
}
