package connstate

import (
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Identity is the state that clients must have in common to share a connection.
type Identity struct {
	// Credentials is an AUTH request, or empty.
	Credentials  string
	Protocol, DB int
}

// AppendReplay appends the commands that give a new connection the identity, and counts them.
func (i Identity) AppendReplay(dst []byte) (_ []byte, count int) {
	if i.Credentials != "" {
		dst, count = append(dst, i.Credentials...), count+1
	}
	if i.Protocol != 2 {
		dst, count = wire.AppendCommand(dst, "HELLO", strconv.Itoa(i.Protocol)), count+1
	}
	if i.DB != 0 {
		dst, count = wire.AppendCommand(dst, "SELECT", strconv.Itoa(i.DB)), count+1
	}
	return dst, count
}

// Identity returns that of the connection now.
func (s *State) Identity() Identity { return Identity{s.Credentials, s.Protocol, s.DB} }

// Shareable reports whether a shared connection of the same identity can stand in for the connection.
func (s *State) Shareable() bool { return !s.Pinned() && !s.hasModes && !s.repliesOff }

// SharedIdentity returns the identity of the shared connections that may run a
// command, or false if it needs a connection of its own. AUTH, HELLO and SELECT run
// on one that is already as they would leave it, so Redis judges them, and
// whatever it decides, nothing changes for the other clients there.
func (s *State) SharedIdentity(kind Kind, name string, args [][]byte) (Identity, bool) {
	switch kind {
	case Plain:
		// The other subcommands of CLIENT are about the connection that sends them.
		return s.Identity(), name != "asking" && !strings.HasPrefix(name, "client|") && !concernsRunningScript(name)
	case Setting:
		return s.Identity(), isLabel(name)
	case ConfigGet, ConfigSet, QueryCache, ClientName, ClientList, ClientKill, Capabilities:
		return s.Identity(), true
	case Auth, Hello, Select:
		after := State{Scope: s.Scope, Credentials: s.Credentials}
		after.Accept(kind, name, args)
		return after.Identity(), kind != Hello || isPlainHello(args)
	default:
		return Identity{}, false
	}
}

// concernsRunningScript reports whether a command must not wait behind a script on its connection.
func concernsRunningScript(name string) bool {
	return name == "script|kill" || name == "function|kill" || name == "function|stats"
}

// isLabel reports whether a setting only describes the client, and changes nothing in how it is served.
func isLabel(name string) bool { return name == "client|setname" || name == "client|setinfo" }

// isPlainHello is false for a HELLO that could sign in as one user and then fail,
// or sign in as another.
func isPlainHello(args [][]byte) bool {
	signsIn := false
	for options := args[min(2, len(args)):]; len(options) > 0; {
		switch {
		case len(options) >= 3 && wire.Is(options[0], "auth") && !signsIn:
			options, signsIn = options[3:], true
		case len(options) >= 2 && wire.Is(options[0], "setname"):
			options = options[2:]
		default:
			return false
		}
	}
	return true
}
