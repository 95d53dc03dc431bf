package resp

import (
	"errors"
	"math"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/command"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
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
	scope
	next *call
	// command is nil for one that the table lacks.
	command *command.Command
	kind    kind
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

	blocks, barrier bool
	weight          int // its share of session.held
	claim           claim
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

// describe makes c stand for a request that may not use the cache.
func (c *call) describe(in *scope, table *command.Table, args [][]byte) {
	c.progress = progress{scope: *in, command: table.Lookup(args)}
	c.args, c.keyAt = append(c.args[:0], args...), c.keyAt[:0]
	c.req.Key, c.req.Tags, c.req.Access, c.req.Alone = c.req.Key[:0], c.req.Tags[:0], engine.NoAccess, false
	if c.command == nil {
		return
	}
	c.keyAt = c.command.Keys(c.keyAt, args)
	if !c.command.Cacheable {
		c.kind = kindOf(c.command.Name, args)
	} else if c.command.Accepts(len(args)) {
		c.tag()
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
	if size > maxKeptRequest && c.kind == kindPlain {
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
	c.store = slices.Grow(c.store[:0], size)
	for i, arg := range c.args {
		c.store = append(c.store, arg...)
		c.args[i] = c.store[len(c.store)-len(arg):]
	}
	if len(c.req.Tags) > 0 {
		c.tag()
	}
}

// Name implements engine.Detail: it is the first key, if there is one.
func (c *call) Name() string {
	if len(c.keyAt) == 0 {
		return ""
	}
	return string(c.args[c.keyAt[0]])
}

// Database tells modules that the request's tags are its keys in that database.
// Only a read whose reply could be cached has any.
func (c *call) Database() int { return c.db }

// Field implements engine.Detail.
func (c *call) Field(name string) (engine.Value, bool) {
	var items []engine.Value
	switch name {
	case "command":
		return engine.Text(strings.ToUpper(string(c.args[0]))), true
	case "db":
		return engine.Number(c.db), true
	case "user":
		return engine.Text(c.user), true
	case "keys":
		for _, at := range c.keyAt {
			items = append(items, engine.Text(string(c.args[at])))
		}
	case "args":
		if c.kind == kindAuth || c.kind == kindHello {
			break // they hold a password
		}
		for _, arg := range c.args[1:] {
			items = append(items, engine.Text(string(arg)))
		}
	default:
		return engine.Value{}, false
	}
	return engine.List(items...), true
}

// Method implements engine.Detail.
func (c *call) Method(name string) func([]engine.Value) (engine.Value, error) {
	if name != "answer" {
		return nil
	}
	return func(args []engine.Value) (engine.Value, error) {
		if len(args) > 1 {
			return engine.Value{}, errors.New("a Redis answer is one value; put several in a list")
		}
		reply, err := appendValue(nil, append(args, engine.Value{})[0], c.protocol)
		if err == nil {
			c.reply = reply
			c.req.Answer()
		}
		return engine.Value{}, err
	}
}

// appendValue encodes a value as Redis does the result of a script, except that
// a fraction becomes a string instead of being cut off.
func appendValue(dst []byte, value engine.Value, protocol int) (_ []byte, err error) {
	switch number := value.Number(); value.Kind() {
	case engine.TextValue:
		return wire.AppendBulk(dst, value.Text()), nil
	case engine.NumberValue:
		if number != math.Trunc(number) || math.Abs(number) >= math.MaxInt64 {
			return wire.AppendBulk(dst, value.String()), nil
		}
		return wire.AppendInt(dst, int64(number)), nil
	case engine.ListValue:
		dst = wire.AppendArray(dst, len(value.Items()))
		for _, item := range value.Items() {
			if dst, err = appendValue(dst, item, protocol); err != nil {
				return nil, err
			}
		}
		return dst, nil
	case engine.RecordValue:
		if text := value.Get("ok"); text.Kind() == engine.TextValue {
			return wire.AppendStatus(dst, text.Text()), nil
		}
		if text := value.Get("err"); text.Kind() == engine.TextValue {
			return wire.AppendError(dst, text.Text()), nil
		}
		return nil, errors.New("a table in a Redis answer must be a list, { ok = text } or { err = text }")
	case engine.BoolValue, engine.NilValue:
	}
	if value.Bool() {
		return wire.AppendInt(dst, 1), nil
	}
	return wire.AppendNull(dst, protocol), nil
}
