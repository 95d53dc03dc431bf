package resp

import (
	"cmp"
	"errors"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/multiplex"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
	"github.com/hearthcache/hearth/protocols/resp/internal/writeguard"
)

// Under share = true a session's link is a place on a shared connection, for as
// long as the client holds no state and sends nothing that needs one of its own.

const (
	// maxSharedRequest is the least that proto-max-bulk-len can be. Redis may close
	// a connection for a longer request, which must not cost other clients theirs.
	maxSharedRequest = 1 << 20
	// maxSharedBacklog bounds the replies that wait for a client on a shared
	// connection, whose reader cannot wait for it. The client is closed past that.
	maxSharedBacklog = 256 << 20
	// A client gives up its own connection after one or two of these with no need for it.
	returnAfter = 2 * time.Second
)

func (u *upstream) newSharedPool() *multiplex.Pool {
	s := u.server
	return multiplex.NewPool(multiplex.Config{
		Backend: u.backend, Loops: s.loops, Buffers: &s.buffers, Explain: linkError, Timeout: u.timeout, Gauge: &s.sharedConns,
		Open: func(identity connstate.Identity) (*backend.Conn, error) {
			replay, count := identity.AppendReplay(nil)
			conn, authenticated, err := u.open(u.ctx, replay, count)
			if err == nil && !authenticated {
				_ = conn.Close()
				return nil, refusalError{wire.Error(textNoAuth)}
			}
			return conn, err
		},
	})
}

// sharedIdentity returns that of the shared connections that may carry a call, or
// false if none may. For a nil call it is the client's own.
func (s *session) sharedIdentity(c *call) (connstate.Identity, bool) {
	switch {
	case !s.state.Shareable() || s.backlogged:
		return connstate.Identity{}, false
	case c == nil:
		return s.state.Identity(), true
	case c.command == nil: // unless Redis is known to lack it, it may block or set anything
		return s.state.Identity(), len(c.frame) <= maxSharedRequest && (c.table.Described || wire.Is(c.args[0], "querycache"))
	case len(c.frame) > maxSharedRequest || c.command.Blocks(c.args):
		return connstate.Identity{}, false
	}
	return s.state.SharedIdentity(c.kind, c.command.Name, c.args)
}

// connectShared reports false if the session needs a connection of its own. That
// includes any refusal, which Redis then repeats there in its own words.
func (s *session) connectShared(u *upstream, next *call) (settled bool, err error) {
	identity, may := s.sharedIdentity(next)
	if u.shared == nil || !may {
		return false, nil
	}
	// The connection may date from before a password was set or changed, so Redis is
	// asked about each new client, unless its next command brings a password.
	check := !s.state.Authenticated && identity.Credentials == s.state.Credentials
	var conn *multiplex.Conn
	var verdict []byte
	s.unlocked(func() {
		if conn, err = u.shared.Get(s.listener.ctx, identity, s.lane); err == nil && check {
			// AUTH with any password succeeds only for a user who needs none.
			verdict, err = conn.Ask(s.listener.ctx, []byte(cmp.Or(identity.Credentials, string(wire.Command("AUTH", connstate.DefaultUser, "")))))
		}
	})
	if _, refused := errors.AsType[refusalError](err); refused || errors.Is(err, multiplex.ErrFull) || err == nil && check && verdict[0] != '+' {
		return false, nil
	}
	if err == nil && !s.ending {
		s.link = &link{session: s, upstream: u, origin: conn.Origin, shared: conn}
		s.state.Authenticated = s.state.Authenticated || check
		u.learnCommands()
	}
	return true, err
}

// linkFor returns a link that can carry the call, or nil. It may release the lock.
func (s *session) linkFor(c *call) *link {
	for {
		if s.link == nil { // it was lost while the call waited
			if s.connect(c); s.link == nil {
				return nil
			}
		}
		l := s.link
		if l.upstream.shared == nil {
			return l
		}
		identity, may := s.sharedIdentity(c)
		if l.shared == nil {
			l.needed, s.backlogged = l.needed || !may, false
			return l
		}
		if may && identity == l.shared.Identity && l.shared.Usable() && (s.state.Authenticated || identity.Credentials != s.state.Credentials) {
			return l
		}
		// Earlier commands must be answered first, or this one could overtake them.
		s.flush()
		for s.willBlock(); s.link == l && s.first != nil; {
			s.moved.Wait()
		}
		if s.link == l {
			s.leave()
		}
	}
}

// leave lets go of a link that is in good order, for another to the same server.
func (s *session) leave() {
	if l := s.link; s.writer.link == l && !l.retired() {
		s.writer.moved, s.writer.retirements = true, l.upstream.backend.Retirements()
	}
	s.detach()
}

// scheduleReturn ends a client's own connection once it can share again.
func (l *link) scheduleReturn() {
	s := l.session
	l.returnTimer = s.server.clock.AfterFunc(returnAfter, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		switch {
		case s.link != l:
		case l.needed || s.first != nil || l.isMidValue() || !s.state.Shareable() || !s.state.Authenticated || l.upstream.shared.Full():
			l.needed = false
			l.scheduleReturn()
		default:
			s.leave()
		}
	})
}

// outliveWrites keeps the claims of a closed client's writes until Redis has run
// them, since the connection that carries them stays open.
func (l *link) outliveWrites() {
	writes := l.session.server.writes
	var claim writeguard.Claim
	for c := l.session.first; c != nil; c = c.next {
		writes.Merge(&claim, &c.claim)
	}
	if claim.All || len(claim.Keys) > 0 {
		go func() {
			_, _ = l.shared.Ask(l.upstream.ctx, wire.Command("PING")) // any outcome comes after theirs
			writes.End(&claim)
		}()
	}
}

// Receive implements multiplex.Receiver.
func (l *link) Receive(part []byte) {
	s := l.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.link != l {
		return
	}
	// Nothing on a shared connection needs to be seen whole before it can be taken.
	l.deliver(part)
	if s.backlogged = s.backlogged || s.out.Size() >= maxHeld; s.out.Size() > maxSharedBacklog {
		s.server.log.Warn("closed a Redis client that did not take its replies", "client", s.client)
		s.conn.AbortWrites()
		s.out.Break()
		s.lose(errClientLeft)
	}
}
