package resp

import (
	"bytes"

	"github.com/hearthcache/hearth/protocols/internal/stream"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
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
	// useDiscard skips a reply that was too large to hold, and that a hook has replaced.
	useDiscard
)

func (l *link) receive(input []byte) (int, stream.Next) {
	s := l.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.link != l {
		return len(input), stream.Stop
	}
	used := l.deliver(input)
	if s.out.Size() >= maxHeld {
		l.pause()
	}
	l.lastHeard, l.bypassed = s.server.clock.Now(), false
	switch {
	case s.link != l:
		return len(input), stream.Stop
	case s.first != nil || s.state.Listening():
		return used, stream.Watch
	}
	return used, stream.More
}

// deliver passes replies on to the client, and returns how much of the input it could use.
func (l *link) deliver(input []byte) int {
	s := l.session
	used, err := l.take(input)
	if err != nil {
		s.lose(err)
	}
	s.out.Flush()
	s.notify()
	return used
}

// pause leaves replies with Redis until the client has taken some. Whoever has
// joined one of its fetches is sent away first.
func (l *link) pause() {
	s := l.session
	for c := s.first; c != nil; c = c.next {
		c.fetch.abandon()
	}
	l.willBlock()
	for l.paused = true; s.link == l; s.moved.Wait() {
		// Hits may be waiting for the end of their batch, and nobody is woken if the socket then takes them at once.
		if s.out.Flush(); s.out.Size() < maxHeld/2 {
			break
		}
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
	if c != nil && c.kind == connstate.Sync && !state.InTransaction && input[0] != '-' {
		state.Tunnel = true
		s.server.recycle(s.dequeue())
	}
	if state.Tunnel {
		s.out.Add(input)
		return len(input)
	}
	use, known := unasked(input, state, c)
	switch {
	case !known:
	case use != useNone:
		l.use = use
	case c == nil:
		l.use = usePush
	case c.kind == connstate.Exec:
		return l.beginExec(c, input)
	case c.kind != connstate.Plain || c.reply != nil || c.fetch.fill != nil || c.fetch.probe.Pending() > 0 || c.marker || input[0] == '-' || state.InTransaction:
		l.use = useCollect
	default:
		if !state.Authenticated && !c.inner {
			state.Authenticated = true
			s.claimKeys(c)
		}
		s.server.writes.End(&c.claim)
		if l.use = useRelay; c.hooked {
			l.use = useCollect
		}
	}
	return 0
}

// unasked returns the use of a value that is not simply the next reply, or useNone.
func unasked(input []byte, state *connstate.State, first *call) (_ use, known bool) {
	switch kind := input[0]; {
	case kind == '+' && state.Monitoring:
		if len(input) > 1 && input[1]-'0' < 10 { // a report starts with the time
			return usePush, true
		}
		return useNone, len(input) > 1
	case kind == '>':
	case kind != '*' || state.Protocol != 2:
		return useNone, true
	case !state.Subscribed() && (first == nil || first.kind != connstate.Subscription):
		return useNone, true
	}
	word, known := firstWord(input)
	switch {
	case !known:
		return useNone, false
	case bytes.HasSuffix(word, []byte("subscribe")) && (input[0] == '>' || first == nil || !first.inner || first.kind == connstate.Subscription):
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
	if !whole || wire.Number(header[1:]) <= 0 {
		return nil, whole
	}
	header, rest, whole = bytes.Cut(rest, []byte("\r\n"))
	if !whole || len(header) == 0 || header[0] != '$' {
		return nil, whole
	}
	size := wire.Number(header[1:])
	if size < 0 || size > int64(longest) {
		return nil, true
	}
	return rest[:min(int(size), len(rest))], len(rest) >= int(size)
}

// consume takes one part of the current value.
func (l *link) consume(part []byte, last bool) {
	s := l.session
	if l.use == useCollect && s.first.kind == connstate.Plain && s.first.reply == nil && s.first.fetch.probe.Pending() == 0 && !s.first.marker &&
		len(l.collected)+len(part) > s.server.limits.Load().MaxCachedReply {
		s.first.fetch.giveUp(&s.first.req, reasonTooLarge)
		s.server.writes.End(&s.first.claim)
		if replacement := s.first.judgeOversize(); replacement != nil {
			s.first.reply, l.use = replacement, useDiscard
		} else {
			s.relay(l.collected)
			l.use = useRelay
		}
		l.collected = nil
	}
	l.partlySent = !last && (l.use == useRelay || l.use == usePush)
	switch l.use {
	case usePush:
		s.out.Add(part)
	case useRelay:
		if s.relay(part); last {
			s.server.recycle(s.dequeue())
		}
	case useDiscard:
		if last {
			s.relay(s.first.reply)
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
	s.out.Add(reply)
	value, err := wire.Parse(reply)
	if err != nil || len(value.Items) != 3 {
		return
	}
	word := string(value.Items[0].Text)
	left := s.state.Confirm(word, value.Items[2].Int())
	s.publish()
	c := s.first
	if c == nil || c.kind != connstate.Subscription || c.command.Name != word {
		return // Redis ends subscriptions by itself when a slot moves
	}
	s.state.Opaque = s.state.Opaque || c.inner
	if c.confirmations--; c.confirmations == 0 || c.confirmations < 0 && left <= 0 {
		s.server.recycle(s.dequeue())
	}
}
