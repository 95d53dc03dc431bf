package resp

import (
	"slices"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/cachekey"
	"github.com/hearthcache/hearth/protocols/resp/internal/command"
	"github.com/hearthcache/hearth/protocols/resp/internal/commandstats"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/writeguard"
)

const (
	// maxKeptRequest is the longest request whose values are kept until its reply
	// comes. Of a longer one, later hooks see only the command and its keys.
	maxKeptRequest = 64 << 10
	// maxPooledCall is the most that an unused call keeps of each buffer.
	maxPooledCall = 4 << 10
)

// call is one command, from when it is read until it has been answered. It is
// the request's engine.Detail.
type call struct {
	req engine.Request
	// args point into the client's input until keep has copied them into store.
	args  [][]byte
	store []byte
	// keyAt are the positions of the keys in args.
	keyAt []int
	progress
}

// progress is what each use of a call starts afresh.
type progress struct {
	cachekey.Scope
	next *call
	// command is nil for one that the table lacks.
	command *command.Command
	kind    connstate.Kind
	// frame is the request. Like args, it points into the client's input at first.
	frame []byte
	// source is the upstream whose cache the call may use if its keys allow, or nil.
	source *upstream
	// table is where command was found.
	table *command.Table
	// keysChanged is set when a hook has changed the keys, until a module asks.
	keysChanged bool
	// sealed is set once the lookup is over, and hooks can no longer change or answer the request.
	sealed bool
	// open is set while the engine is owed a Finish.
	open bool

	// A local call is answered with reply when its turn comes. For any other, a
	// reply takes the place of what Redis says.
	local bool
	reply []byte
	// inner is set for a member of EXEC's reply, and partial if more are to follow.
	inner, partial bool
	// confirmations is how many a subscription still awaits. If it is 0, it ends
	// with the last channel.
	confirmations int

	// counters are nil once the call has been counted, in lane. timed is set if
	// Redis is to answer it at once, and failed if the reply is an error.
	counters      *commandstats.Counters
	lane          int
	timed, failed bool
	// undeclared is set if the call may write keys that it does not name.
	undeclared bool
	// marker is set while the reply to what was sent ahead of WAIT is still to come.
	marker bool
	// hooked is set if fetched or response hooks are to see the reply.
	hooked bool

	blocks, barrier bool
	weight          int // its share of session.held
	claim           writeguard.Claim
	fetch           fetch
}

func (s *Server) newCall() *call {
	if c, ok := s.calls.Get().(*call); ok {
		return c
	}
	c := &call{}
	c.req.Detail = c
	return c
}

// finish tells the engine that the call has been answered, if it has not been told.
func (s *Server) finish(c *call) {
	if c.open {
		c.open = false
		s.count(c)
		s.cache.Finish(&c.req)
	}
}

func (s *Server) recycle(c *call) {
	s.finish(c)
	const wordSize = 24
	if cap(c.store) > maxPooledCall || cap(c.req.Key) > maxPooledCall || cap(c.args) > maxPooledCall/wordSize {
		return
	}
	clear(c.args[:cap(c.args)])
	clear(c.req.Tags[:cap(c.req.Tags)])
	c.args, c.progress = c.args[:0], progress{}
	s.calls.Put(c)
}

// describe makes c stand for a request that may not use the cache. named is its command in the table.
func (c *call) describe(table *command.Table, named *command.Command, args [][]byte, frame []byte) {
	c.table, c.command, c.frame, c.kind = table, named, frame, connstate.Plain
	c.args, c.keyAt = append(c.args[:0], args...), c.keyAt[:0]
	c.req.Key, c.req.Tags, c.req.Access = c.req.Key[:0], c.req.Tags[:0], engine.NoAccess
	if c.command == nil {
		return
	}
	c.keyAt = c.command.Keys(c.keyAt, args)
	if !c.command.Cacheable {
		c.kind = connstate.KindOf(c.command.Name, args)
	} else if c.command.Accepts(len(args)) {
		c.tag()
	}
}

// repeatsWith reports whether a call that has been a hit can stand for the next request
// by repeat: it must be the same command, and have one key, as most pipelines do.
func (c *call) repeatsWith(args [][]byte) bool {
	return c.source != nil && c.command.IsSingleKeyRequest(args)
}

// repeat takes the place of describe and useCache. It keeps nothing of the last request that a hook may have changed.
func (c *call) repeat(args [][]byte, frame []byte, counters *commandstats.Counters) {
	c.args, c.frame = append(c.args[:0], args...), frame
	c.counters, c.sealed, c.keysChanged = counters, false, false
	c.req.Key, c.req.Tags, c.req.Access = c.req.Key[:0], append(c.req.Tags[:0], args[1]), engine.NoAccess
	c.useCache()
}

// useCache gives a read its cache key, if nothing keeps it away from the cache.
func (c *call) useCache() {
	if c.source != nil && len(c.req.Tags) > 0 && len(c.frame) <= cachekey.MaxRequest && c.source.allowsCache(c.req.Tags) {
		c.req.Key, c.req.Access = c.Append(c.req.Key, c.frame, len(c.args[0])), engine.ReadWrite
	}
}

// tag lists the keys of a read whose reply could be cached.
func (c *call) tag() {
	c.req.Tags = c.req.Tags[:0]
	for _, at := range c.keyAt {
		c.req.Tags = append(c.req.Tags, c.args[at])
	}
}

// keep makes the call independent of the client's input, which was size bytes.
func (c *call) keep(size int) {
	if size > maxKeptRequest && c.kind == connstate.Plain {
		kept := make([][]byte, len(c.args))
		kept[0], size = c.args[0], len(c.args[0])
		if c.command == nil && len(c.args) > 1 { // writes takes it for a key
			kept[1], size = c.args[1], size+len(c.args[1])
		}
		for _, at := range c.keyAt {
			kept[at], size = c.args[at], size+len(c.args[at])
		}
		c.args = kept
	}
	c.store, c.frame = slices.Grow(c.store[:0], size), nil
	for i, arg := range c.args {
		c.store = append(c.store, arg...)
		c.args[i] = c.store[len(c.store)-len(arg):]
	}
	if len(c.req.Tags) > 0 {
		c.tag()
	}
}

// writes returns what the call may change, as far as entries are to end for it.
func (c *call) writes(invalidating bool) writeguard.Claim {
	keyAt := c.keyAt
	if c.command != nil && !c.command.Accepts(len(c.args)) {
		return writeguard.Claim{} // Redis refuses it before it looks at the user's rights
	}
	if c.command != nil {
		switch c.command.Name {
		case "acl|setuser", "acl|deluser", "acl|load":
			return writeguard.Claim{All: true}
		case "flushall", "flushdb", "swapdb":
			return writeguard.Claim{All: invalidating}
		}
	} else if len(c.args) > 1 && c.kind == connstate.Plain {
		keyAt = []int{1} // a newer server's command, which may well write
	}
	if !invalidating || c.command != nil && !c.command.Writes {
		return writeguard.Claim{}
	}
	if len(keyAt) > writeguard.MaxKeys {
		return writeguard.Claim{All: true}
	}
	keys := make([]string, len(keyAt))
	for i, at := range keyAt {
		keys[i] = string(c.args[at])
	}
	return writeguard.Claim{Keys: keys}
}
