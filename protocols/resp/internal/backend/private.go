package backend

import (
	"slices"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// The commands here give a client of a cluster connections of its own.

// setting is a request such as CLIENT TRACKING, which each of a session's links must have seen.
type setting struct{ name, frame string }

func (s *session) askAnchor(r request) {
	s.onAnchor(func(l *link) { s.emit(s.call(l, r.frame)) })
}

// changeSetting runs a command such as CLIENT TRACKING on every link that the session has or will have.
func (s *session) changeSetting(r request) {
	has := func(option string) bool { return hasTrackingOption(r.args, option) }
	if has("redirect") {
		s.fail("ERR REDIRECT is not supported on a cluster: use RESP3, which needs none")
		return
	}
	s.onAnchor(func(anchor *link) {
		reply := s.call(anchor, r.frame)
		if isError(reply) {
			s.emit(reply)
			return
		}
		for _, l := range s.links {
			if l != anchor && !l.tap && l.err == nil {
				s.keep(l)
				s.closing = isError(s.call(l, r.frame)) || s.closing
			}
		}
		s.remember(r)
		if has("bcast") {
			if failure := s.spanPrimaries(func(n *node) (*link, error) { return s.linkTo(n, false, true) }); failure != nil {
				reply, s.closing = failure, true
			}
		}
		s.emit(reply)
	})
}

// remember adds an accepted setting to those that a new link is given.
func (s *session) remember(r request) {
	// Prefixes add up until tracking is turned off. Any other setting replaces the last of its name.
	adds := hasTrackingOption(r.args, "prefix")
	s.settings = slices.DeleteFunc(s.settings, func(old setting) bool {
		return old.frame == string(r.frame) || !adds && old.name == r.name
	})
	if !wire.Is(r.args[2], "off") {
		s.settings = append(s.settings, setting{r.name, string(r.frame)})
	}
	if r.name != "client|tracking" {
		return
	}
	switch on := wire.Is(r.args[2], "on"); {
	case on && hasTrackingOption(r.args, "optin"):
		s.optIn = "yes"
	case on && hasTrackingOption(r.args, "optout"):
		s.optIn = "no"
	default:
		s.optIn = ""
	}
}

func hasTrackingOption(args [][]byte, option string) bool {
	for i := 3; i < len(args); i++ {
		if wire.Is(args[i], option) {
			return true
		}
		if wire.Is(args[i], "prefix") {
			i++
		}
	}
	return false
}

// spanPrimaries connects to every primary, and has the session end when they
// change, as a client then knows that it may have missed something.
func (s *session) spanPrimaries(connect func(*node) (*link, error)) (failure []byte) {
	for _, primary := range s.layout.primaries() {
		if _, err := connect(primary); err != nil {
			return unsentReply(primary, err)
		}
	}
	if s.span == nil {
		s.span = s.layout.epoch
	}
	return nil
}

// openTap leases a link that will only listen.
func (s *session) openTap(n *node) (*link, error) {
	l, err := s.lease(n, false)
	if err == nil {
		l.tap, l.dirty = true, true
	}
	return l, err
}

// setCaching holds CLIENT CACHING back until the next command shows which server needs it.
func (s *session) setCaching(r request) {
	if s.optIn == "" || !wire.Is(r.args[2], s.optIn) {
		s.onHome(func(l *link) { s.emit(s.call(l, r.frame)) })
		return
	}
	s.caching = string(r.frame)
	s.emit(wire.AppendOK(nil))
}

func (s *session) monitor(r request) {
	if s.monitoring {
		return // Redis does not answer a second MONITOR
	}
	var taps []*link
	failure := s.spanPrimaries(func(n *node) (*link, error) {
		l, err := s.openTap(n)
		if err != nil {
			return nil, err
		}
		taps = append(taps, l)
		return l, s.prepare(l, []string{string(r.frame)})
	})
	if failure != nil {
		s.emit(failure)
		return
	}
	for _, l := range taps {
		s.keep(l)
	}
	s.monitoring = true
	s.emit(wire.AppendOK(nil))
}
