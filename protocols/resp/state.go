package resp

import (
	"bytes"
	"maps"
	"slices"
	"strconv"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// state is what Redis holds for a connection. It changes only as replies show
// that Redis has accepted a command.
type state struct {
	scope
	// authenticated is set once Redis has let the connection run commands.
	authenticated bool
	// credentials is the last AUTH that succeeded, kept to be sent on a new link.
	credentials []byte
	// settings are other commands to send again, by what they set.
	settings map[string][]byte

	watching, tracking, monitoring bool
	// transaction is set between MULTI and its end.
	transaction *transaction
	// Counts of subscriptions.
	channels, patterns, shards int64

	// CLIENT REPLY is carried out here, so that Redis answers every command.
	repliesOff, skipping, skipNext bool

	// identified is set once the client knows which connection of Redis it has.
	identified bool
	// unsureOfUser is set when a command that failed may still have signed in.
	unsureOfUser bool
	// opaque is set when replies can no longer be told apart for certain, and
	// tunnel when they are not RESP at all.
	opaque, tunnel bool
}

// transaction is what has been queued since MULTI.
type transaction struct {
	claim  claim
	length int
	// special are the queued commands whose replies matter, by position.
	special map[int]*call
}

func (s *state) subscribed() bool { return s.channels+s.patterns+s.shards > 0 }

// listening reports whether Redis may send what no command asked for.
func (s *state) listening() bool { return s.subscribed() || s.tracking || s.monitoring }

// pinned reports whether the state cannot be made again on another link.
func (s *state) pinned() bool {
	return s.transaction != nil || s.watching || s.listening() || s.identified || s.unsureOfUser || s.opaque || s.tunnel
}

// allowsCache reports whether a read need not reach Redis.
func (s *state) allowsCache() bool {
	return s.authenticated && s.transaction == nil && !s.watching && !s.tracking && !s.monitoring &&
		!s.unsureOfUser && !s.opaque && !s.tunnel && (s.protocol == 3 || !s.subscribed())
}

func (s *state) muted() bool { return s.repliesOff || s.skipping }

// endCommand uses up a CLIENT REPLY SKIP.
func (s *state) endCommand() { s.skipping, s.skipNext = s.skipNext, false }

// appendReplay appends the commands that give a new link the state, and counts them.
func (s *state) appendReplay(dst []byte) (_ []byte, count int) {
	if s.credentials != nil {
		dst, count = append(dst, s.credentials...), count+1
	}
	if s.protocol != 2 {
		dst, count = wire.AppendCommand(dst, "HELLO", strconv.Itoa(s.protocol)), count+1
	}
	if s.db != 0 {
		dst, count = wire.AppendCommand(dst, "SELECT", strconv.Itoa(s.db)), count+1
	}
	for _, name := range slices.Sorted(maps.Keys(s.settings)) {
		dst = append(dst, s.settings[name]...)
	}
	return dst, count + len(s.settings)
}

// accept applies a command that Redis has carried out.
func (s *state) accept(c *call) {
	args := c.args
	last := args[len(args)-1]
	s.authenticated = true
	switch c.kind {
	case kindAuth:
		s.signIn(args[1:])
	case kindHello:
		s.acceptHello(args[1:])
	case kindSelect:
		s.db = int(number(last))
	case kindReset:
		*s = state{
			scope:    scope{upstream: s.upstream, protocol: 2, user: defaultUser},
			skipping: s.skipping, identified: s.identified, opaque: s.opaque,
		}
	case kindMulti:
		s.transaction = &transaction{}
	case kindWatch, kindUnwatch:
		s.watching = c.kind == kindWatch
	case kindMonitor:
		s.monitoring = true
	case kindTracking:
		s.tracking = len(args) > 2 && wire.Is(args[2], "on")
	case kindReplyMode:
		s.setReplyMode(last)
	case kindSetting:
		s.remember(c.command.Name, args)
	case kindClientID:
		s.identified = true
	case kindScriptDebug:
		s.opaque = s.opaque || !wire.Is(last, "no")
	default:
	}
}

func number(text []byte) int64 {
	n, _ := wire.ParseInt(text) // Redis has accepted it
	return n
}

// signIn takes a password, or a user and a password.
func (s *state) signIn(words [][]byte) {
	s.unsureOfUser, s.user = false, defaultUser
	if len(words) == 2 {
		s.user = string(words[0])
	}
	s.credentials = wire.AppendCommand(nil, append([][]byte{[]byte("AUTH")}, words...)...)
}

func (s *state) acceptHello(words [][]byte) {
	if len(words) == 0 {
		return
	}
	s.protocol = int(number(words[0]))
	for words = words[1:]; len(words) >= 2; words = words[2:] {
		if wire.Is(words[0], "auth") && len(words) >= 3 {
			s.signIn(words[1:3])
			words = words[1:]
		} else {
			s.remember("client|setname", [][]byte{[]byte("CLIENT"), []byte("SETNAME"), words[1]})
		}
	}
}

// rejectHello allows for Redis 7.0, which acts on each option before it reads the next.
func (s *state) rejectHello(args [][]byte, reply []byte) {
	signIns := 0
	for _, arg := range args {
		if wire.Is(arg, "auth") {
			signIns++
		}
	}
	harmless := bytes.HasPrefix(reply, []byte("-NOPROTO")) || bytes.HasPrefix(reply, []byte("-ERR unknown command")) ||
		signIns == 1 && bytes.HasPrefix(reply, []byte("-WRONGPASS"))
	s.unsureOfUser = s.unsureOfUser || signIns > 0 && !harmless
}

func (s *state) setReplyMode(mode []byte) {
	switch {
	case wire.Is(mode, "on"):
		s.repliesOff, s.skipping = false, false
	case wire.Is(mode, "off"):
		s.repliesOff = true
	default:
		s.skipping, s.skipNext = true, !s.repliesOff
	}
}

func (s *state) remember(name string, args [][]byte) {
	switch {
	case name == "readwrite":
		name = "readonly"
	case name == "client|setinfo" && len(args) > 2:
		name += "|" + string(bytes.ToLower(args[2]))
	}
	if s.settings == nil {
		s.settings = map[string][]byte{}
	}
	s.settings[name] = wire.AppendCommand(nil, args...)
}

// confirm notes a confirmation of a subscription or its end, and returns how
// many of that sort are left. Redis counts channels and patterns together.
func (s *state) confirm(word string, total int64) int64 {
	switch word {
	case "ssubscribe", "sunsubscribe":
		s.shards = total
		return s.shards
	case "psubscribe", "punsubscribe":
		s.patterns = total - s.channels
		return s.patterns
	}
	s.channels = total - s.patterns
	return s.channels
}
