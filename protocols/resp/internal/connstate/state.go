// Package connstate follows what Redis holds for one connection, from the
// commands that it has accepted.
package connstate

import (
	"bytes"
	"maps"
	"slices"

	"github.com/hearthcache/hearth/protocols/resp/internal/cachekey"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// DefaultUser is the user of a connection that has named none.
const DefaultUser = "default"

// State is what Redis holds for a connection. It changes only as replies show
// that Redis has accepted a command.
type State struct {
	cachekey.Scope
	// Authenticated is set once Redis has let the connection run commands.
	Authenticated bool
	// Credentials is the last AUTH that succeeded, kept to be sent on a new link.
	Credentials string
	// settings are other commands to send again, by what they set.
	settings map[string][]byte
	// hasModes is set once one of them is more than a label.
	hasModes bool
	// The labels that the client has given itself.
	Name, Library, Version string

	Watching, Tracking, Monitoring bool
	// InTransaction is set between MULTI and its end.
	InTransaction bool
	// Counts of subscriptions.
	Channels, Patterns, Shards int64

	// CLIENT REPLY is carried out here, so that Redis answers every command.
	repliesOff, skipping, skipNext bool

	// Identified is set once the client knows which connection of Redis it has.
	Identified bool
	// UnsureOfUser is set when a command that failed may still have signed in.
	UnsureOfUser bool
	// Opaque is set when replies can no longer be told apart for certain, and
	// Tunnel when they are not RESP at all.
	Opaque, Tunnel bool
}

// Subscribed reports whether the connection has any subscription.
func (s *State) Subscribed() bool { return s.Channels+s.Patterns+s.Shards > 0 }

// Listening reports whether Redis may send what no command asked for.
func (s *State) Listening() bool { return s.Subscribed() || s.Tracking || s.Monitoring }

// Pinned reports whether the state cannot be made again on another link.
func (s *State) Pinned() bool {
	return s.InTransaction || s.Watching || s.Listening() || s.Identified || s.UnsureOfUser || s.Opaque || s.Tunnel
}

// AllowsCache reports whether a read need not reach Redis.
func (s *State) AllowsCache() bool {
	return s.Authenticated && !s.InTransaction && !s.Watching && !s.Tracking && !s.Monitoring &&
		!s.UnsureOfUser && !s.Opaque && !s.Tunnel && (s.Protocol == 3 || !s.Subscribed())
}

// Muted reports whether CLIENT REPLY hides the next reply.
func (s *State) Muted() bool { return s.repliesOff || s.skipping }

// EndCommand uses up a CLIENT REPLY SKIP.
func (s *State) EndCommand() { s.skipping, s.skipNext = s.skipNext, false }

// AppendReplay appends the commands that give a new link the state, and counts them.
func (s *State) AppendReplay(dst []byte) (_ []byte, count int) {
	dst, count = s.Identity().AppendReplay(dst)
	for _, name := range slices.Sorted(maps.Keys(s.settings)) {
		dst = append(dst, s.settings[name]...)
	}
	return dst, count + len(s.settings)
}

// Accept applies a command that Redis has carried out.
func (s *State) Accept(kind Kind, name string, args [][]byte) {
	last := args[len(args)-1]
	s.Authenticated = true
	switch kind {
	case Auth:
		s.signIn(args[1:])
	case Hello:
		s.acceptHello(args[1:])
	case Select:
		s.DB = int(wire.Number(last))
	case Reset:
		*s = State{
			Scope:    cachekey.Scope{Upstream: s.Upstream, Protocol: 2, User: DefaultUser},
			skipping: s.skipping, Identified: s.Identified, Opaque: s.Opaque,
		}
	case Multi:
		s.InTransaction = true
	case Watch, Unwatch:
		s.Watching = kind == Watch
	case Monitor:
		s.Monitoring = true
	case Tracking:
		s.Tracking = len(args) > 2 && wire.Is(args[2], "on")
	case ReplyMode:
		s.setReplyMode(last)
	case Setting:
		s.remember(name, args)
	case ClientID:
		s.Identified = true
	case ScriptDebug:
		s.Opaque = s.Opaque || !wire.Is(last, "no")
	default:
	}
}

// signIn takes a password, or a user and a password.
func (s *State) signIn(words [][]byte) {
	s.UnsureOfUser, s.User = false, DefaultUser
	if len(words) == 2 {
		s.User = string(words[0])
	}
	s.Credentials = string(wire.AppendCommand(nil, append([][]byte{[]byte("AUTH")}, words...)...))
}

func (s *State) acceptHello(words [][]byte) {
	if len(words) == 0 {
		return
	}
	s.Protocol = int(wire.Number(words[0]))
	for words = words[1:]; len(words) >= 2; words = words[2:] {
		if wire.Is(words[0], "auth") && len(words) >= 3 {
			s.signIn(words[1:3])
			words = words[1:]
		} else {
			s.remember("client|setname", [][]byte{[]byte("CLIENT"), []byte("SETNAME"), words[1]})
		}
	}
}

// RejectHello allows for Redis 7.0, which acts on each option before it reads the next.
func (s *State) RejectHello(args [][]byte, reply []byte) {
	signIns := 0
	for _, arg := range args {
		if wire.Is(arg, "auth") {
			signIns++
		}
	}
	harmless := bytes.HasPrefix(reply, []byte("-NOPROTO")) || bytes.HasPrefix(reply, []byte("-ERR unknown command")) ||
		signIns == 1 && bytes.HasPrefix(reply, []byte("-WRONGPASS"))
	s.UnsureOfUser = s.UnsureOfUser || signIns > 0 && !harmless
}

func (s *State) setReplyMode(mode []byte) {
	switch {
	case wire.Is(mode, "on"):
		s.repliesOff, s.skipping = false, false
	case wire.Is(mode, "off"):
		s.repliesOff = true
	default:
		s.skipping, s.skipNext = true, !s.repliesOff
	}
}

func (s *State) remember(name string, args [][]byte) {
	s.hasModes = s.hasModes || !isLabel(name)
	switch value := string(args[len(args)-1]); {
	case name == "client|setname":
		s.Name = value
	case name == "client":
		name += "|" + string(bytes.ToLower(args[1]))
	case name == "readwrite":
		name = "readonly"
	case name == "client|setinfo" && len(args) > 2:
		name += "|" + string(bytes.ToLower(args[2]))
		if wire.Is(args[2], "lib-name") {
			s.Library = value
		} else {
			s.Version = value
		}
	}
	if s.settings == nil {
		s.settings = map[string][]byte{}
	}
	s.settings[name] = wire.AppendCommand(nil, args...)
}

// Confirm notes a confirmation of a subscription or its end, and returns how
// many of that sort are left. Redis counts channels and patterns together.
func (s *State) Confirm(word string, total int64) int64 {
	switch word {
	case "ssubscribe", "sunsubscribe":
		s.Shards = total
		return s.Shards
	case "psubscribe", "punsubscribe":
		s.Patterns = total - s.Channels
		return s.Patterns
	}
	s.Channels = total - s.Patterns
	return s.Channels
}
