package backend

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// subscriptions are a cluster client's. Channels and patterns are on the anchor,
// since Redis carries their messages to every server.
type subscriptions struct {
	channels, patterns map[string]bool
	shards             map[string]*link
	// taps bring the key events of the other primaries, which Redis does not carry.
	taps []*link
}

func (s *subscriptions) any() bool { return len(s.channels)+len(s.patterns)+len(s.shards) > 0 }

func isSubscription(name string) bool { return strings.HasSuffix(name, "subscribe") }

func isKeyEvent(channel []byte) bool {
	return hasPrefix(channel, "__key")
}

// kindOf returns the first word of a message or confirmation.
func kindOf(v wire.Value) string {
	if len(v.Items) < 2 {
		return ""
	}
	return string(v.Items[0].Text)
}

// relayMessages passes on what the session's idle links have said unasked.
func (s *session) relayMessages(except *link) {
	for _, l := range s.links {
		if !l.kept || l == except || l.owed > 0 {
			continue
		}
		ready, err := l.poll()
		if err != nil {
			_ = s.lose(l, err)
		}
		// One chunk at a time, so that a busy channel cannot starve the client's commands.
		for len(l.unread) > 0 && l.err == nil && s.err == nil {
			s.relayMessage(l)
		}
		if ready {
			s.wake.raise()
		}
	}
}

func (s *session) relayMessage(l *link) {
	if len(s.subscriptions.shards) == 0 {
		s.relay(l)
	} else if message, err := s.hold(l, nil, maxHeldReply); err != nil {
		s.end(err)
	} else {
		s.deliver(parse(message))
	}
}

func (s *session) deliver(message wire.Value) {
	if kindOf(message) == "sunsubscribe" {
		// The channel's slot has moved. Clients subscribe again after a disconnect, but not after this.
		s.closing = true
		return
	}
	s.emit(message.Raw)
}

// answer returns a subscribed link's next value that is not a message, and relays those that are.
func (s *session) answer(l *link) wire.Value {
	for {
		err := s.fill(l, midValue)
		var raw []byte
		if err == nil {
			raw, err = s.hold(l, nil, maxHeldReply)
		}
		if err != nil {
			return parse(lostReply(l.node, s.lose(l, err)))
		}
		value := parse(raw)
		if kind := kindOf(value); kind != "invalidate" && !strings.HasSuffix(kind, "message") {
			return value
		}
		s.emit(raw)
	}
}

// whileSubscribed has Redis answer a RESP2 subscriber's PING, or refuse anything else.
func (s *session) whileSubscribed(r request) {
	l := s.anchor
	for _, shard := range s.subscriptions.shards {
		l = shard
		break
	}
	if r.command != nil && r.name != "ping" {
		s.fail("ERR Can't execute '" + r.name + "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context")
		return
	}
	s.request(l, r.frame)
	s.emit(s.answer(l).Raw)
}

// subscribe runs (P)SUBSCRIBE and (P)UNSUBSCRIBE.
func (s *session) subscribe(r request) {
	if s.subscriptions.channels == nil {
		s.subscriptions.channels, s.subscriptions.patterns = map[string]bool{}, map[string]bool{}
	}
	set, leaving := s.subscriptions.channels, strings.Contains(r.name, "unsub")
	if r.name[0] == 'p' {
		set = s.subscriptions.patterns
	}
	names := slices.Clip(r.args[1:])
	if len(names) == 0 {
		for name := range set {
			names = append(names, []byte(name))
		}
	}
	s.onAnchor(func(anchor *link) {
		// A client may take a confirmation to mean that it hears every key event from then on, or no more.
		if leaving && s.mirror(r.args[0], names, leaving) != nil {
			s.closing = true
			return
		}
		s.request(anchor, r.frame)
		for range max(len(names), 1) {
			reply := s.answer(anchor)
			if len(reply.Items) != 3 {
				s.emit(reply.Raw)
				return
			}
			if name := string(reply.Items[1].Text); leaving {
				delete(set, name)
			} else {
				set[name] = true
			}
			s.emit(reply.Raw)
		}
		s.corked = true
		if !leaving && s.mirror(r.args[0], names, leaving) != nil {
			s.closing = true
		}
		s.corked = false
		s.closeUnusedTaps()
	})
}

func (s *session) closeUnusedTaps() {
	for _, set := range []map[string]bool{s.subscriptions.channels, s.subscriptions.patterns} {
		for name := range set {
			if s.subscriptions.taps == nil || isKeyEvent([]byte(name)) {
				return
			}
		}
	}
	for _, l := range s.subscriptions.taps {
		l.kept = false
	}
	s.subscriptions.taps = nil
	s.release()
}

// mirror repeats a change in subscriptions to key events on the other primaries.
func (s *session) mirror(verb []byte, names [][]byte, leaving bool) error {
	names = slices.DeleteFunc(slices.Clone(names), func(name []byte) bool { return !isKeyEvent(name) })
	if len(names) == 0 {
		return nil
	}
	if subscriptions := &s.subscriptions; subscriptions.taps == nil && !leaving {
		failure := s.spanPrimaries(func(n *node) (*link, error) {
			if n == s.anchor.node {
				return s.anchor, nil
			}
			l, err := s.openTap(n)
			if err == nil {
				s.keep(l)
				subscriptions.taps = append(subscriptions.taps, l)
			}
			return l, err
		})
		if failure != nil {
			return errors.New(string(failure))
		}
	}
	for _, l := range s.subscriptions.taps {
		s.request(l, wire.AppendCommand(nil, append([][]byte{verb}, names...)...))
		for range names {
			if err := s.answer(l).Err(); err != nil {
				return err
			}
		}
	}
	return nil
}

// subscribeShards subscribes to each channel where its slot is.
func (s *session) subscribeShards(r request) {
	if s.subscriptions.shards == nil {
		s.subscriptions.shards = map[string]*link{}
	}
	for _, name := range r.args[1:] {
		l, failure := s.subscribeShard(name)
		if failure != nil {
			s.emit(failure)
			return
		}
		s.subscriptions.shards[string(name)] = l
		s.confirmShard("ssubscribe", name)
	}
}

func (s *session) subscribeShard(name []byte) (l *link, failure []byte) {
	n := s.owner(slotOf(name))
	for range 1 + freeRedirects {
		l, err := s.linkTo(n, false, true)
		if err != nil {
			return nil, unsentReply(n, err)
		}
		s.keep(l)
		s.request(l, wire.AppendCommand(nil, []byte("SSUBSCRIBE"), name))
		reply := s.answer(l)
		if !reply.IsError() {
			s.closing = s.closing || kindOf(reply) != "ssubscribe"
			return l, nil
		}
		r, found := readRedirect(reply.Raw)
		if !found {
			return nil, reply.Raw
		}
		if n = s.backend.target(r, n); n == nil {
			break
		}
		s.backend.refreshFrom(n)
	}
	return nil, wire.Error(movingError)
}

func (s *session) unsubscribeShards(r request) {
	names := slices.Clip(r.args[1:])
	if len(names) == 0 {
		for _, name := range slices.Sorted(maps.Keys(s.subscriptions.shards)) {
			names = append(names, []byte(name))
		}
	}
	if len(names) == 0 {
		s.confirmShard("sunsubscribe", nil)
	}
	for _, name := range names {
		if l := s.subscriptions.shards[string(name)]; l != nil {
			s.request(l, wire.AppendCommand(nil, []byte("SUNSUBSCRIBE"), name))
			if reply := s.answer(l); len(reply.Items) != 3 || !bytes.Equal(reply.Items[1].Text, name) {
				s.closing = true
				return
			}
			delete(s.subscriptions.shards, string(name))
		}
		s.confirmShard("sunsubscribe", name)
	}
}

// confirmShard counts the subscriptions on all servers, as no one server can.
func (s *session) confirmShard(kind string, name []byte) {
	header := byte('*')
	if s.who.resp3 {
		header = '>'
	}
	reply := wire.AppendBulk(wire.AppendHeader(nil, header, 3), kind)
	if name == nil {
		reply = wire.AppendNull(reply, s.protocol())
	} else {
		reply = wire.AppendBulk(reply, name)
	}
	s.emit(wire.AppendInt(reply, int64(len(s.subscriptions.shards))))
}
