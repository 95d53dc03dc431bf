package backend

import (
	"bytes"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// admit finds out, on a new connection, whether Redis lets clients in without a password.
func (s *session) admit(r request) {
	l, reply := s.askPromptly(wire.Command("PING"), nil)
	if l == nil || l.err != nil {
		s.emit(reply)
		return
	}
	s.admitted = !hasPrefix(reply, "-NOAUTH")
	switch l.dirty = !s.admitted; {
	case r.name == "ping" && len(r.args) == 1:
		s.emit(reply)
	case s.admitted:
		s.dispatch(r)
	default:
		s.emit(s.call(l, r.frame))
	}
}

// changeIdentity runs AUTH, HELLO or SELECT. Redis judges each one.
func (s *session) changeIdentity(r request) {
	next, hasPassword := s.who, r.name == "auth"
	var name []byte
	switch r.name {
	case "auth":
		next.auth = string(r.frame)
	case "select":
		if next.db = string(r.frame); string(r.args[1]) == "0" {
			next.db = ""
		}
	case "hello":
		name, hasPassword = readHello(r.args, &next)
	}
	// A link that already has the new identity gives the same verdict, and saves opening one.
	var preferred *identity
	if s.admitted || hasPassword {
		preferred = &next
	}
	l, reply := s.askPromptly(r.frame, preferred)
	defer s.release() // after a refusal such a link has rights that the session lacks
	if isError(reply) {
		// HELLO may fail on one option after another has taken effect.
		if l != nil && r.name == "hello" {
			l.dirty = true
		}
		s.emit(reply)
		return
	}
	if name != nil {
		s.name, l.name = string(name), string(name)
	}
	s.who, s.admitted, l.who = next, true, next
	s.carryOver(l, r.frame)
	if r.name == "hello" {
		mode := func(name string) []byte { return wire.AppendBulk(wire.AppendBulk(nil, "mode"), name) }
		reply = bytes.Replace(reply, mode("cluster"), mode("standalone"), 1)
	}
	s.emit(reply)
}

// carryOver repeats a change of identity on the other links that the session holds.
func (s *session) carryOver(done *link, frame []byte) {
	for _, l := range s.links {
		switch {
		case l == done || l.err != nil:
		case l.tap:
			// Its stream has no room for a reply, and must not go on under the old user or protocol.
			s.closing = s.closing || l.who != s.who
		case isError(s.call(l, frame)):
			s.closing, l.dirty = true, true
		default:
			l.who = s.who
		}
	}
}

// readHello applies the options of a HELLO, supposing that Redis accepts it.
func readHello(args [][]byte, who *identity) (name []byte, hasPassword bool) {
	if len(args) > 1 {
		who.resp3 = string(args[1]) == "3"
	}
	for i := 2; i < len(args); i++ {
		switch {
		case wire.Is(args[i], "auth") && i+2 < len(args):
			who.auth, hasPassword = encode("AUTH", string(args[i+1]), string(args[i+2])), true
			i += 2
		case wire.Is(args[i], "setname") && i+1 < len(args):
			name = args[i+1]
			i++
		}
	}
	return name, hasPassword
}

// setName keeps the name in the session, since clients that name themselves must still share links.
func (s *session) setName(r request) {
	l, reply := s.askPromptly(r.frame, nil)
	if !isError(reply) {
		s.name = string(r.args[2])
		l.name = s.name
	}
	s.emit(reply)
}

func (s *session) getName(r request) {
	s.onHome(func(l *link) {
		switch reply := s.call(l, r.frame); {
		case isError(reply):
			s.emit(reply)
		case s.name == "":
			s.emit(wire.AppendNull(nil, s.protocol()))
		default:
			s.emit(wire.AppendBulk(nil, s.name))
		}
	})
}

// applyName names a link that is becoming the client's own.
func (s *session) applyName(l *link) {
	if l.name != s.name && !isError(s.call(l, wire.Command("CLIENT", "SETNAME", s.name))) {
		l.name = s.name
	}
}

func (s *session) protocol() int {
	if s.who.resp3 {
		return 3
	}
	return 2
}
