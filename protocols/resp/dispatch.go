package resp

import (
	"errors"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	replyOK     = "+OK\r\n"
	replyNoAuth = "-NOAUTH Authentication required.\r\n"
	replyNotNow = "-ERR Command not allowed inside a transaction\r\n"

	replyWriterLost = "-ERR cannot tell whether the writes are replicated: the connection that carried them is gone\r\n"

	requestPing = "*1\r\n$4\r\nPING\r\n"
	// requestSpoiler is no command of Redis, so it makes a transaction fail.
	requestSpoiler = "*1\r\n$14\r\nHEARTH-REFUSED\r\n"
	requestReplyOn = "*3\r\n$6\r\nCLIENT\r\n$5\r\nREPLY\r\n$2\r\nON\r\n"
)

// dispatch starts a command. It returns false if the command must be offered again.
func (s *session) dispatch(args [][]byte, frame []byte) bool {
	if len(args) == 0 || len(args[0]) <= len("host:") && s.endsConnection(args[0]) {
		if !s.ending { // an empty command still uses up a CLIENT REPLY SKIP
			s.answer(s.takeCall(), nil)
		}
		return true
	}
	if s.needsQuiet = s.changing > 0 && wire.Is(args[0], "querycache") || !s.relink(); s.needsQuiet || s.ending {
		return false
	}
	c := s.takeCall()
	c.describe(&s.state.scope, s.server.commands(s.link.upstreamOrNil()), args)
	if c.req.Client = s.client; !s.state.authenticated {
		c.req.Tags = c.req.Tags[:0] // strangers do not make keys hot
	}
	if len(c.req.Tags) > 0 && len(frame) <= maxCachedRequest && s.mayUseCache(c) {
		c.req.Key, c.req.Access = c.appendKey(c.req.Key, frame, len(args[0])), engine.ReadWrite
		c.req.Alone = s.link != nil && s.link.paused
	}
	result := s.server.cache.Lookup(&c.req)
	if c.open = true; result.Status == engine.Join {
		result = s.join(c, result.Fill)
	}
	switch result.Status {
	case engine.Hit:
		s.answer(c, result.Entry.Value())
	case engine.Denied:
		s.overrule(c, deniedReply(c.req.Refusal()))
	case engine.Answered:
		s.overrule(c, c.reply)
	default:
		c.reply, c.fetch.fill = nil, result.Fill
		s.forward(c, frame)
	}
	return true
}

func (s *session) takeCall() *call {
	c := s.spare
	if s.spare = nil; c == nil {
		return s.server.newCall()
	}
	c.progress = progress{}
	return c
}

// endsConnection acts on QUIT, and on what shows that a browser was led to the port.
func (s *session) endsConnection(name []byte) bool {
	switch {
	case wire.Is(name, "quit"):
		s.sayLast([]byte(replyOK))
	case wire.Is(name, "post"), wire.Is(name, "host:"):
		s.server.protocolErrors.Add(1)
		s.ending = true
	}
	return s.ending
}

func (s *session) mayUseCache(c *call) bool {
	// Behind a command that blocks, an entry could be of any age when it is sent.
	if s.changing > 0 || s.blocking > 0 || !s.state.allowsCache() || s.mustShowLife() {
		return false
	}
	u := s.server.upstream.Load()
	if u == nil || u.id != c.upstream {
		return false
	}
	if t := u.tracker.Load(); !t.isReady() && t.isStarting() {
		s.unlocked(func() { <-t.tried })
	}
	return u.allowsCache(c.req.Tags)
}

// unlocked waits for something without the lock.
func (s *session) unlocked(wait func()) {
	s.flush()
	s.mu.Unlock()
	defer s.mu.Lock()
	wait()
}

// join waits for another client's fetch. Later commands wait too, so that if the
// read must go to Redis after all, it still goes in order.
func (s *session) join(c *call, fill *engine.Fill) engine.Result {
	expired := make(chan struct{})
	defer s.server.clock.AfterFunc(s.server.timeout(), func() { close(expired) }).Stop()
	for tries := 1; ; tries++ {
		var entry *engine.Entry
		err := errTimeout
		s.unlocked(func() {
			select {
			case <-fill.Done():
				entry, err = fill.Result()
			case <-expired:
			case <-s.listener.ctx.Done():
			}
		})
		if entry != nil {
			return engine.Result{Status: engine.Hit, Entry: entry}
		}
		if errors.Is(err, errTimeout) {
			c.reply = c.fail(err)
			return engine.Result{Status: engine.Answered}
		}
		c.req.Alone = tries > 1 || s.link != nil && s.link.paused
		result := s.server.cache.Retry(&c.req)
		if result.Status != engine.Join {
			return result
		}
		fill = result.Fill
	}
}

func deniedReply(refusal engine.Refusal) []byte {
	text := "ERR denied"
	if refusal.Module != "" {
		text += " by " + refusal.Module
	}
	if reason := string(refusal.Reason); reason != "" && !strings.HasPrefix(reason, "denied by") {
		text += ": " + reason
	}
	return wire.AppendError(nil, text)
}

// overrule gives a reply of the proxy's own in place of running the command.
// Inside a transaction that is an error, which fails the whole as Redis's own do.
func (s *session) overrule(c *call, reply []byte) {
	if c.req.Outcome == engine.OutcomeAnswered && !s.state.authenticated {
		if reply = []byte(replyNoAuth); s.unreachable != nil {
			reply = failureReply(s.unreachable)
		}
	}
	switch {
	case s.state.tunnel:
		s.server.recycle(c)
		s.ending = true
	case s.link != nil && (s.state.transaction != nil || s.changing > 0):
		s.server.finish(c)
		c.kind, c.reply = kindPlain, reply
		s.enqueue(c, len(reply))
		s.link.send([]byte(requestSpoiler))
	default:
		s.answer(c, reply)
	}
}

func (s *session) forward(c *call, frame []byte) {
	if s.link == nil {
		s.connect() // it was lost while the call waited
	}
	l := s.link
	switch {
	case l == nil:
		s.refuse(c)
		return
	case s.state.tunnel:
		s.server.recycle(c)
		l.send(frame)
		return
	case c.kind == kindUnanswered, c.kind == kindMonitor && s.state.monitoring && s.state.transaction == nil && s.changing == 0:
		s.answer(c, nil)
		return
	case s.writerLost && c.command != nil && (c.command.Name == "wait" || c.command.Name == "waitaof"):
		s.writerLost, c.req.Outcome = false, engine.OutcomeError
		s.overrule(c, []byte(replyWriterLost))
		return
	case c.kind == kindReplyMode:
		frame = []byte(requestReplyOn)
	case c.command == nil && wire.Is(c.args[0], "querycache") && s.server.queryCache() != nil:
		c.kind, frame = kindQueryCache, []byte(requestPing)
		if !wire.Is(c.args[len(c.args)-1], "info") {
			frame = []byte(requestAdminProbe)
		}
		if s.state.transaction != nil {
			frame = []byte(requestSpoiler)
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
		c.fetch.once = c.user != l.upstream.serviceUser() || s.state.credentials != nil && l.upstream.config.Password == ""
		l.send(l.upstream.beginFetch(c, frame))
	case c.kind == kindReset:
		l.send(append(frame[:len(frame):len(frame)], requestPing...))
	default:
		l.send(frame)
	}
}

// prepare notes what will be needed when the reply comes.
func (s *session) prepare(c *call, size int) {
	t := s.state.transaction
	c.barrier = !s.state.authenticated || c.kind.isBarrier() || c.kind == kindExec && t != nil && len(t.special) > 0
	c.blocks = c.command != nil && c.command.Blocks(c.args) && (t == nil || s.changing > 0)
	if c.kind == kindSubscription {
		c.confirmations = len(c.args) - 1
	}
	// A stranger must not be able to empty the cache, so its claim waits for the reply.
	if c.keep(size); s.state.authenticated {
		s.claimKeys(c)
	}
}

func (s *session) claimKeys(c *call) {
	c.claim = c.writes(s.server.invalidation.Load().onWrites)
	s.server.writes.begin(c.claim)
}

// writes returns what the call may change, as far as entries are to end for it.
func (c *call) writes(invalidating bool) claim {
	keyAt := c.keyAt
	if c.command != nil && !c.command.Accepts(len(c.args)) {
		return claim{} // Redis refuses it before it looks at the user's rights
	}
	if c.command != nil {
		switch c.command.Name {
		case "acl|setuser", "acl|deluser", "acl|load":
			return claim{all: true}
		case "flushall", "flushdb", "swapdb":
			return claim{all: invalidating}
		}
	} else if len(c.args) > 1 && c.kind == kindPlain {
		keyAt = []int{1} // a newer server's command, which may well write
	}
	if !invalidating || c.command != nil && !c.command.Writes {
		return claim{}
	}
	if len(keyAt) > maxClaimedKeys {
		return claim{all: true}
	}
	keys := make([]string, len(keyAt))
	for i, at := range keyAt {
		keys[i] = string(c.args[at])
	}
	return claim{keys: keys}
}

// refuse answers a call for which there is no link. If the command was to change
// the state, those behind it must not run as though it had. A client that takes
// no replies learns of the failure by a close.
func (s *session) refuse(c *call) {
	err := s.unreachable
	if err == nil {
		err = errClientLeft
	}
	s.ending = s.ending || c.kind.changesState() || s.state.muted()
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
	return wire.AppendError(nil, "ERR upstream failed: "+err.Error())
}
