package resp

import (
	"errors"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	textNoAuth     = "NOAUTH Authentication required."
	textNotNow     = "ERR Command not allowed inside a transaction"
	textWriterLost = "ERR cannot tell whether the writes are replicated: the connection that carried them is gone"

	// abortingCommand is no command of Redis, so it makes a transaction fail.
	abortingCommand = "HEARTH-REFUSED"
)

// dispatch starts a command. It returns false if the command must be offered again.
func (s *session) dispatch(args [][]byte, frame []byte) bool {
	if c := s.spare; s.justHit && c.repeatsWith(args) {
		// What let the last command use the cache holds for this one, which had arrived by then.
		s.spare, s.justHit = nil, false
		c.repeat(args, frame, s.counters)
		s.settle(c, s.server.cache.LookupNext(&c.req))
		return true
	}
	if len(args) == 0 || len(args[0]) <= len("host:") && s.endsConnection(args[0]) {
		if !s.ending { // an empty command still uses up a CLIENT REPLY SKIP
			s.answer(s.takeCall(), nil)
		}
		return true
	}
	c := s.takeCall()
	table := s.server.commands(s.upstream())
	c.describe(table, table.LookupAfter(s.lastCommand, args), args, frame)
	if s.needsQuiet = s.changing > 0 && wire.Is(args[0], "querycache") || !s.relink(c); s.needsQuiet || s.ending {
		s.spare = c
		return false
	}
	c.counters, c.lane = s.countersFor(c.command), s.lane
	c.Scope, c.req.Client, c.req.Alone = s.state.Scope, s.client, s.link != nil && s.link.paused
	if !s.state.Authenticated {
		c.req.Tags = c.req.Tags[:0] // a client that has not signed in makes no key hot
	}
	if c.command != nil && c.command.Cacheable {
		c.source = s.cacheSource()
		c.useCache()
	}
	s.settle(c, s.lookup(c))
	return true
}

// settle answers or forwards a call that has been looked up.
func (s *session) settle(c *call, result engine.Result) {
	atOnce := result.Status == engine.Hit
	if c.open, s.lastActive = true, c.req.Now(); result.Status == engine.Paused {
		result = s.resume(c)
	}
	if result.Status == engine.Join {
		result = s.join(c, result)
	}
	switch c.sealed = true; result.Status {
	case engine.Hit:
		s.answer(c, result.Entry.Value())
		s.justHit = atOnce && s.spare == c
	case engine.Denied:
		s.substitute(c, deniedReply(c.req.Refusal()))
	case engine.Answered:
		s.substitute(c, c.reply)
	default:
		c.reply, c.fetch.fill = nil, result.Fill
		s.forward(c)
	}
}

func (s *session) lookup(c *call) engine.Result {
	if s.justHit {
		s.justHit = false
		return s.server.cache.LookupNext(&c.req)
	}
	return s.server.cache.Lookup(&c.req)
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
		s.sendLast(wire.AppendOK(nil))
	case wire.Is(name, "post"), wire.Is(name, "host:"):
		s.server.protocolErrors.Add(1)
		s.ending = true
	}
	return s.ending
}

// cacheSource returns the upstream whose entries may answer the client now, or nil.
func (s *session) cacheSource() *upstream {
	// Behind a command that blocks, an entry could be of any age when it is sent.
	if s.changing > 0 || s.blocking > 0 || !s.state.AllowsCache() || s.needsKeepAlive() {
		return nil
	}
	u := s.server.upstream.Load()
	if u == nil || u.id != s.state.Upstream {
		return nil
	}
	t := u.tracker.Load()
	if t.Starting() {
		s.unlocked(t.AwaitStart)
	}
	// The client must read its own writes, and only Redis's notices say what a script wrote.
	if t != nil && s.undeclared > 0 || !s.fence.Passed() {
		return nil
	}
	return u
}

// unlocked waits for something without the lock. The client's later commands wait
// too, which keeps their order, while replies to earlier ones still reach it.
func (s *session) unlocked(wait func()) {
	s.flush()
	s.willBlock()
	s.mu.Unlock()
	defer s.mu.Lock()
	wait()
}

// resume sees a request through what its hooks wait for.
func (s *session) resume(c *call) (result engine.Result) {
	s.unlocked(func() { result = s.server.cache.Resume(s.listener.ctx, &c.req) })
	return result
}

// join waits for another client's fetch.
func (s *session) join(c *call, result engine.Result) engine.Result {
	expired := make(chan struct{})
	defer s.server.clock.AfterFunc(s.server.timeout(), func() { close(expired) }).Stop()
	var entry *engine.Entry
	var err error
	result = s.server.cache.Await(&c.req, result, func(joined engine.Result) bool {
		err = errTimeout
		s.unlocked(func() {
			select {
			case <-joined.Fill.Done():
				entry, err = joined.Fill.Result()
			case <-expired:
			case <-s.listener.ctx.Done():
			}
		})
		c.req.Alone = s.link != nil && s.link.paused
		return entry != nil || errors.Is(err, errTimeout)
	})
	switch {
	case result.Status != engine.Join:
		return result
	case entry != nil:
		return engine.Result{Status: engine.Hit, Entry: entry}
	}
	c.reply = c.fail(err)
	return engine.Result{Status: engine.Answered}
}

func deniedReply(refusal engine.Refusal) []byte {
	text := "ERR denied"
	if refusal.Module != "" {
		text += " by " + refusal.Module
	}
	if reason := string(refusal.Reason); reason != "" && !strings.HasPrefix(reason, "denied by") {
		text += ": " + reason
	}
	return wire.Error(text)
}

// substitute gives a reply of the proxy's own in place of running the command.
// Inside a transaction that is an error, which fails the whole as Redis's own do.
func (s *session) substitute(c *call, reply []byte) {
	if c.req.Outcome == engine.OutcomeAnswered && !s.state.Authenticated {
		if reply = wire.Error(textNoAuth); s.unreachable != nil {
			reply = failureReply(s.unreachable)
		}
	}
	switch {
	case s.state.Tunnel:
		s.server.recycle(c)
		s.ending = true
	case s.link != nil && (s.transaction != nil || s.changing > 0):
		reply = c.respond(reply)
		s.server.finish(c)
		c.kind, c.reply = connstate.Plain, reply
		s.enqueue(c, len(reply))
		s.link.send(wire.Command(abortingCommand), 1)
	default:
		s.answer(c, reply)
	}
}
