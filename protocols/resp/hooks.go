package resp

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/connstate"
	"github.com/hearthcache/hearth/protocols/resp/internal/convert"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// Name implements engine.Detail: it is the first key, if there is one.
func (c *call) Name() string {
	if len(c.keyAt) == 0 {
		return ""
	}
	return string(c.args[c.keyAt[0]])
}

// Database tells modules that the request's tags are its keys in that database.
// Only a read whose reply could be cached has any.
func (c *call) Database() int { return c.DB }

// TakeKeyChange tells a module that counts keys whether a hook has changed them since it last asked.
func (c *call) TakeKeyChange() bool {
	changed := c.keysChanged
	c.keysChanged = false
	return changed
}

func (c *call) holdsPassword() bool { return c.kind == connstate.Auth || c.kind == connstate.Hello }

// Field implements engine.Detail.
func (c *call) Field(name string) (engine.Value, bool) {
	var items []engine.Value
	switch name {
	case "command":
		return engine.Text(strings.ToUpper(string(c.args[0]))), true
	case "db":
		return engine.Number(c.DB), true
	case "user":
		return engine.Text(c.User), true
	case "keys":
		for _, at := range c.keyAt {
			items = append(items, engine.Text(string(c.args[at])))
		}
	case "key_positions":
		for _, at := range c.keyAt {
			items = append(items, engine.Number(at))
		}
	case "args":
		if c.holdsPassword() {
			break
		}
		for _, arg := range c.args[1:] {
			items = append(items, engine.Text(string(arg)))
		}
	default:
		return engine.Value{}, false
	}
	return engine.List(items...), true
}

// SetField implements engine.Editor. The call becomes the request that the client
// might have sent, so its key, its tags and what it invalidates all follow.
func (c *call) SetField(name string, value engine.Value) error {
	if name != "args" {
		return fmt.Errorf("%s cannot be set on a Redis request; args can", name)
	}
	args, err := convert.Args(value)
	switch {
	case err != nil:
		return err
	case c.sealed || c.req.Hash() != 0:
		return errors.New("args can be changed only in a request hook")
	case c.req.Job != nil, c.holdsPassword() && len(args) == 0:
		return nil // a prefetch repeats a request that has been rewritten already
	case c.holdsPassword():
		return errors.New("the args of AUTH and HELLO cannot be changed")
	}
	args = slices.Insert(args, 0, c.args[0])
	c.describe(c.table, c.table.Lookup(args), args, wire.AppendCommand(nil, args...))
	c.useCache()
	c.keysChanged = true
	return nil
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
		if c.sealed {
			return engine.Value{}, errors.New("it is too late to answer; set res.value instead")
		}
		reply, err := convert.Append(nil, append(args, engine.Value{})[0], wire.Value{}, c.Protocol)
		if err == nil {
			c.reply = reply
			c.req.Answer()
		}
		return engine.Value{}, err
	}
}

// response is a reply as hooks see it. It implements engine.Response.
type response struct {
	// reply is nil if it is too large to hold. It is replaced, never changed.
	reply    []byte
	protocol int
}

func (r *response) Field(name string) (engine.Value, bool) {
	reply, err := wire.Parse(r.reply)
	switch {
	case name == "oversize":
		return engine.Bool(err != nil), true
	case err != nil:
		return engine.Value{}, name == "value"
	}
	return convert.Value(reply), name == "value"
}

func (r *response) SetField(name string, value engine.Value) error {
	if name != "value" {
		return fmt.Errorf("%s cannot be set on a Redis response; value can", name)
	}
	replaced, _ := wire.Parse(r.reply) // zero if it is too large
	reply, err := convert.Append(nil, value, replaced, r.protocol)
	if err == nil {
		r.reply = reply
	}
	return err
}

func (*response) Method(string) func([]engine.Value) (engine.Value, error) { return nil }

// fetched returns what fetched hooks make of Redis's reply.
func (c *call) fetched(reply []byte) []byte {
	if !c.open || !c.req.WantsFetched() {
		return reply
	}
	return c.runHooks(c.req.RunFetched, reply)
}

// respond returns what response hooks make of a reply on its way to the client.
func (c *call) respond(reply []byte) []byte {
	if !c.open || !c.req.WantsResponse() {
		return reply
	}
	return c.runHooks(c.req.RunResponse, reply)
}

// judgeOversize shows hooks a reply that is too large to hold, and returns what
// they put in its place, or nil.
func (c *call) judgeOversize() []byte { return c.respond(c.fetched(nil)) }

func (c *call) runHooks(run func(engine.Response), reply []byte) []byte {
	res, deniedBefore := &response{reply, c.Protocol}, c.req.Denied()
	if run(res); c.req.Denied() && !deniedBefore {
		c.req.Outcome = engine.OutcomeDenied
		return deniedReply(c.req.Refusal())
	}
	return res.reply
}
