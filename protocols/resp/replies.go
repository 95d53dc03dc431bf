package resp

import (
	"bytes"

	"github.com/hearthcache/hearth/protocols/internal/stream"
	"github.com/hearthcache/hearth/protocols/resp/internal/backend"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// use says what becomes of the value that a link is reading.
type use uint8

const (
	useNone use = iota // it is between values
	// useRelay passes on the first call's reply as it arrives, and usePush what no call asked for.
	useRelay
	usePush
	// useCollect holds the first call's reply until it is whole, and useConfirm a
	// confirmation of a subscription or its end.
	useCollect
	useConfirm
)

func (l *link) receive(input []byte) (int, stream.Next) {
	s := l.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.link != l {
		return len(input), stream.Stop
	}
	used, err := l.take(input)
	if err != nil {
		s.lose(err)
	}
	s.out.flush()
	if s.notify(); s.out.size >= maxHeld {
		l.pause()
	}
	l.heard, l.bypassed = s.server.clock.Now(), false
	switch {
	case s.link != l:
		return len(input), stream.Stop
	case s.first != nil || s.state.listening():
		return used, stream.Watch
	}
	return used, stream.More
}

// pause leaves replies with Redis until the client has taken some. Whoever has
// joined one of its fetches is sent away first.
func (l *link) pause() {
	s := l.session
	for c := s.first; c != nil; c = c.next {
		c.fetch.abandon()
	}
	for l.paused = true; s.link == l && s.out.size >= maxHeld/2; {
		s.moved.Wait()
	}
	l.paused = false
}

// take deals with as much of the input as can be understood yet.
func (l *link) take(input []byte) (used int, _ error) {
	s := l.session
	for used < len(input) {
		if l.use == useNone {
			n := l.begin(input[used:])
			if used += n; n > 0 {
				continue
			}
			if l.use == useNone {
				break
			}
		}
		n, done, err := l.scanner.Scan(input[used:])
		if err != nil {
			return used, err
		}
		l.consume(input[used:used+n], done)
		if used += n; done {
			l.use, l.collected = useNone, nil
			s.advance()
		}
	}
	return used, nil
}

// begin chooses the use of the value that starts the input, or deals with the
// first n bytes itself, or does neither if it needs to see more.
func (l *link) begin(input []byte) (n int) {
	s := l.session
	c, state := s.first, &s.state
	if c != nil && c.kind == kindSync && state.transaction == nil && input[0] != '-' {
		state.tunnel = true
		s.server.recycle(s.dequeue())
	}
	if state.tunnel {
		s.out.add(input)
		return len(input)
	}
	use, known := unasked(input, state, c)
	switch {
	case !known:
	case use != useNone:
		l.use = use
	case c == nil:
		l.use = usePush
	case c.kind == kindExec:
		return l.beginExec(c, input)
	case c.kind != kindPlain || c.reply != nil || c.fetch.fill != nil || c.fetch.probes > 0 || input[0] == '-':
		l.use = useCollect
	case state.transaction != nil && input[0] == '+':
		s.queued(c)
		l.use = useRelay
	default:
		if !state.authenticated && !c.inner {
			state.authenticated = true
			s.claimKeys(c)
		}
		s.server.writes.end(&c.claim)
		l.use = useRelay
	}
	return 0
}

// unasked returns the use of a value that is not simply the next reply, or useNone.
func unasked(input []byte, state *state, first *call) (_ use, known bool) {
	switch kind := input[0]; {
	case kind == '+' && state.monitoring:
		if len(input) > 1 && input[1]-'0' < 10 { // a report starts with the time
			return usePush, true
		}
		return useNone, len(input) > 1
	case kind == '>':
	case kind != '*' || state.protocol != 2:
		return useNone, true
	case !state.subscribed() && (first == nil || first.kind != kindSubscription):
		return useNone, true
	}
	word, known := firstWord(input)
	switch {
	case !known:
		return useNone, false
	case bytes.HasSuffix(word, []byte("subscribe")) && (input[0] == '>' || first == nil || !first.inner || first.kind == kindSubscription):
		return useConfirm, true
	case input[0] == '>' || bytes.HasSuffix(word, []byte("message")):
		return usePush, true
	}
	return useNone, true
}

// firstWord returns the first member of an aggregate, if that is a short string.
func firstWord(input []byte) (word []byte, known bool) {
	const longest = len("punsubscribe")
	header, rest, whole := bytes.Cut(input, []byte("\r\n"))
	if !whole || number(header[1:]) <= 0 {
		return nil, whole
	}
	header, rest, whole = bytes.Cut(rest, []byte("\r\n"))
	if !whole || len(header) == 0 || header[0] != '$' {
		return nil, whole
	}
	size := number(header[1:])
	if size < 0 || size > int64(longest) {
		return nil, true
	}
	return rest[:min(int(size), len(rest))], len(rest) >= int(size)
}

// consume takes one part of the current value.
func (l *link) consume(part []byte, last bool) {
	s := l.session
	if l.use == useCollect && s.first.kind == kindPlain && s.first.reply == nil && s.first.fetch.probes == 0 &&
		len(l.collected)+len(part) > s.server.limits.Load().MaxCachedReply {
		s.first.fetch.giveUp(&s.first.req, reasonTooLarge)
		s.server.writes.end(&s.first.claim)
		s.say(l.collected)
		l.use, l.collected = useRelay, nil
	}
	l.halfSaid = !last && (l.use == useRelay || l.use == usePush)
	switch l.use {
	case usePush:
		s.out.add(part)
	case useRelay:
		if s.say(part); last {
			s.server.recycle(s.dequeue())
		}
	default:
		if !last || l.collected != nil {
			l.collected = append(l.collected, part...)
			part = l.collected
		}
		if last && l.use == useConfirm {
			s.confirmed(part)
		} else if last {
			l.replied(s.first, part)
		}
	}
}

// confirmed takes a confirmation, which CLIENT REPLY does not silence.
func (s *session) confirmed(reply []byte) {
	s.out.add(reply)
	value, err := wire.Parse(reply)
	if err != nil || len(value.Items) != 3 {
		return
	}
	word := string(value.Items[0].Text)
	left := s.state.confirm(word, value.Items[2].Int())
	c := s.first
	if c == nil || c.kind != kindSubscription || c.command.Name != word {
		return // Redis ends subscriptions by itself when a slot moves
	}
	s.state.opaque = s.state.opaque || c.inner
	if c.confirmations--; c.confirmations == 0 || c.confirmations < 0 && left <= 0 {
		s.server.recycle(s.dequeue())
	}
}

// replied takes a whole reply to the first call.
func (l *link) replied(c *call, reply []byte) {
	s := l.session
	inTransaction := s.state.transaction != nil
	switch failure := backend.Failure(reply); {
	case c.fetch.probes > 0:
		c.fetch.noteTTL(reply)
		return
	case failure != nil && c.kind != kindReset && c.kind != kindProbe: // one server of several is down
		if reply = c.fail(failure); c.kind.isBarrier() || c.kind == kindMulti || c.kind == kindWatch || s.state.muted() {
			s.end()
		}
	case c.fetch.fill != nil:
		s.say(reply)
		l.upstream.endFetch(s.dequeue(), reply)
		return
	case c.reply != nil && inTransaction && c.reply[0] != '-', c.kind == kindQueryCache && inTransaction:
		reply = []byte(replyNotNow)
	case c.reply != nil:
		reply = c.reply
	case inTransaction && string(reply) == "+QUEUED\r\n":
		s.queued(c)
	case c.kind == kindReset:
		s.reset(c, reply)
		return
	case c.kind == kindProbe:
		s.state.authenticated, reply = s.state.authenticated || showsAuthenticated(reply), nil
	case c.kind == kindQueryCache:
		reply = s.queryCacheCommand(c, reply)
	case c.kind == kindConfigGet:
		reply = s.configGet(c, reply)
	case c.kind == kindConfigSet:
		reply = s.configSet(c, reply)
	case reply[0] != '-' && c.kind == kindDiscard:
		s.endTransaction()
	case reply[0] != '-' && c.kind != kindPlain:
		s.state.accept(c)
	case c.kind == kindHello:
		s.state.rejectHello(c.args, reply)
	case c.claim.all && bytes.HasPrefix(reply, []byte("-NOPERM")):
		s.server.writes.cancel(&c.claim)
	}
	s.server.writes.end(&c.claim)
	s.say(reply)
	s.server.recycle(s.dequeue())
}

// reset takes the reply to RESET. The call goes on as the PING that was sent
// after it, which shows whether the default user needs a password.
func (s *session) reset(c *call, reply []byte) {
	if reply[0] != '-' {
		s.endTransaction()
		s.state.accept(c)
	}
	s.say(reply)
	c.kind = kindProbe
}
