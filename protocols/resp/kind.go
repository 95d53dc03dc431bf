package resp

import (
	"slices"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// kind says what a command means to the proxy beyond being relayed.
type kind uint8

const (
	kindPlain kind = iota

	// These change how later commands must be read, so those wait for the reply.
	kindAuth
	kindHello
	kindSelect
	kindReset
	kindProbe // what RESET turns into
	kindSync
	kindConfigSet // of the query cache

	// While one of these is under way, later commands only stay away from the cache.
	kindMulti
	kindExec
	kindDiscard
	kindWatch
	kindUnwatch
	kindSubscription
	kindMonitor
	kindTracking
	kindReplyMode
	kindSetting // lasts, and can be made again on a new link
	kindClientID
	kindScriptDebug
	kindShutdown

	// These change nothing.
	kindConfigGet // of the query cache
	kindQueryCache
	kindUnanswered
)

func (k kind) isBarrier() bool { return k >= kindAuth && k <= kindConfigSet }

func (k kind) changesState() bool { return k >= kindAuth && k <= kindShutdown }

func kindOf(name string, args [][]byte) kind {
	switch name {
	case "auth":
		return kindAuth
	case "hello":
		return kindHello
	case "select":
		return kindSelect
	case "sync", "psync":
		return kindSync
	case "multi":
		return kindMulti
	case "exec":
		return kindExec
	case "discard":
		return kindDiscard
	case "watch":
		return kindWatch
	case "unwatch":
		return kindUnwatch
	case "subscribe", "psubscribe", "ssubscribe", "unsubscribe", "punsubscribe", "sunsubscribe":
		return kindSubscription
	case "monitor":
		return kindMonitor
	case "client|tracking":
		return kindTracking
	case "client|setname", "client|setinfo", "client|no-evict", "client|no-touch", "readonly", "readwrite":
		return kindSetting
	case "client|id", "client|info":
		return kindClientID
	case "script|debug":
		return kindScriptDebug
	case "shutdown":
		return kindShutdown
	}
	return kindByArguments(name, args)
}

func kindByArguments(name string, args [][]byte) kind {
	switch {
	case name == "reset" && len(args) == 1:
		return kindReset
	case name == "client|reply" && len(args) == 3 && (wire.Is(args[2], "on") || wire.Is(args[2], "off") || wire.Is(args[2], "skip")):
		return kindReplyMode
	case name == "config|get" && slices.ContainsFunc(args[2:], isCacheParameter):
		return kindConfigGet
	case name == "config|set" && setsCacheParameter(args[2:]):
		return kindConfigSet
	case name == "replconf" && slices.ContainsFunc(args, func(arg []byte) bool { return wire.Is(arg, "ack") || wire.Is(arg, "getack") }):
		return kindUnanswered
	}
	return kindPlain
}
