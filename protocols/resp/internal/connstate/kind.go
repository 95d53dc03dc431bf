package connstate

import (
	"slices"

	"github.com/hearthcache/hearth/protocols/resp/internal/querycmd"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Kind says what a command means to the proxy beyond being relayed.
type Kind uint8

// The kinds.
const (
	Plain Kind = iota

	// These change how later commands must be read, so those wait for the reply.
	Auth
	Hello
	Select
	Reset
	Probe // what RESET turns into
	Sync
	ConfigSet // of the query cache

	// While one of these is under way, later commands only stay away from the cache.
	Multi
	Exec
	Discard
	Watch
	Unwatch
	Subscription
	Monitor
	Tracking
	ReplyMode
	Setting // lasts, and can be made again on a new link
	ClientID
	ScriptDebug
	Shutdown

	// These change nothing.
	ConfigGet // of the query cache
	QueryCache
	ClientName
	ClientList
	ClientKill
	Capabilities // Valkey's CLIENT CAPA
	Unanswered
)

// IsBarrier reports whether later commands must wait for the reply.
func (k Kind) IsBarrier() bool { return k >= Auth && k <= ConfigSet }

// ChangesState reports whether the command may change the State.
func (k Kind) ChangesState() bool { return k >= Auth && k <= Shutdown }

// KindOf returns the kind of a request for the command of that name.
func KindOf(name string, args [][]byte) Kind {
	switch name {
	case "auth":
		return Auth
	case "hello":
		return Hello
	case "select":
		return Select
	case "sync", "psync":
		return Sync
	case "multi":
		return Multi
	case "exec":
		return Exec
	case "discard":
		return Discard
	case "watch":
		return Watch
	case "unwatch":
		return Unwatch
	case "subscribe", "psubscribe", "ssubscribe", "unsubscribe", "punsubscribe", "sunsubscribe":
		return Subscription
	case "monitor":
		return Monitor
	case "client|tracking":
		return Tracking
	case "client|setname", "client|setinfo", "client|no-evict", "client|no-touch", "readonly", "readwrite":
		return Setting
	case "client|id", "client|info":
		return ClientID
	case "client|getname":
		return ClientName
	case "client|list":
		return ClientList
	case "client|capa":
		return Capabilities
	case "script|debug":
		return ScriptDebug
	case "shutdown":
		return Shutdown
	}
	return kindByArguments(name, args)
}

func kindByArguments(name string, args [][]byte) Kind {
	switch {
	case name == "reset" && len(args) == 1:
		return Reset
	case name == "client|reply" && len(args) == 3 && (wire.Is(args[2], "on") || wire.Is(args[2], "off") || wire.Is(args[2], "skip")):
		return ReplyMode
	case name == "client|kill" && len(args) > 2:
		return ClientKill
	case name == "client" && len(args) > 2 && wire.Is(args[1], "capa"): // the server's table may not be known
		return Capabilities
	case name == "client" && isMode(args):
		return Setting
	case name == "config|get" && slices.ContainsFunc(args[2:], querycmd.IsParameter):
		return ConfigGet
	case name == "config|set" && querycmd.SetsParameter(args[2:]):
		return ConfigSet
	case name == "replconf" && slices.ContainsFunc(args, func(arg []byte) bool { return wire.Is(arg, "ack") || wire.Is(arg, "getack") }):
		return Unanswered
	}
	return Plain
}

// isMode reports whether a subcommand of CLIENT that the table lacks, such as NO-TOUCH,
// switches something for the connection. Libraries ask for notices in every handshake.
func isMode(args [][]byte) bool {
	return len(args) == 3 && (wire.Is(args[2], "on") || wire.Is(args[2], "off")) && !wire.Is(args[1], "maint_notifications")
}

// HasOneReply reports whether one value from Redis answers the command and no other.
func (k Kind) HasOneReply() bool { return k != Subscription && k != Exec && k != Reset && k != Sync }
