package hooks

import (
	"context"
	"sync"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/lib"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// viewTypes makes the req, res and entry that hooks are given. Each call of a hook
// gets new userdata, which points to the call only while that lasts; so a view that
// a script keeps can never reach another request. The Lua lock guards it.
type viewTypes struct {
	request, response, entry viewType
	headerMeta               *glua.LTable
	// idle is the last call that ended, for the next to reuse.
	idle *call
	// arguments is lent to a protocol's methods.
	arguments []engine.Value
}

type viewType struct {
	name string
	meta *glua.LTable
	// methods are those that all protocols have.
	methods map[string]*glua.LFunction
}

// call is one run of a hook, or of a function given to req:wait.
type call struct {
	subject
	point *point
	// request is req, and second is res or entry. Either may be nil.
	request, second *glua.LUserData
	// copies are the tables that the script has been given for members.
	copies []memberCopy
	// changes counts the members that have been set, and waits the calls of req:wait.
	changes, waits int

	// waiting is set for the function of req:wait, whose request can be taken from it
	// without the Lua lock. mu is then held while it uses the request, and guards ended.
	waiting context.Context
	mu      sync.Mutex
	ended   bool
}

func (v *viewTypes) bind(L *glua.LState) {
	v.headerMeta = lib.HeaderMetatable(L)
	v.request.bind(L, "req", (*call).requestMember, (*call).setRequestMember, map[string]viewFunction{
		"bypass": (*call).bypass, "deny": (*call).deny, "vary": (*call).vary, "wait": (*call).wait,
	})
	v.response.bind(L, "res", (*call).responseMember, (*call).setResponseMember, nil)
	v.entry.bind(L, "entry", (*call).entryMember, (*call).setEntryMember, map[string]viewFunction{
		"refresh": (*call).refresh, "tag": (*call).tag,
	})
}

// viewFunction is a bound function whose first argument is a view of c.
type viewFunction func(c *call, L *glua.LState) int

func (t *viewType) bind(L *glua.LState, name string, get, set viewFunction, methods map[string]viewFunction) {
	t.name, t.meta, t.methods = name, L.NewTable(), map[string]*glua.LFunction{}
	t.meta.RawSetString("__index", t.function(L, get))
	t.meta.RawSetString("__newindex", t.function(L, set))
	t.meta.RawSetString("__tostring", L.NewFunction(t.toString))
	for method, function := range methods {
		t.methods[method] = t.function(L, function)
	}
}

func (t *viewType) function(L *glua.LState, function viewFunction) *glua.LFunction {
	return L.NewFunction(func(L *glua.LState) int {
		view, _ := L.Get(1).(*glua.LUserData)
		if view == nil || view.Metatable != t.meta {
			core.Raisef(L, "call this with a colon, as in %s:method(...)", t.name)
		}
		c, _ := view.Value.(*call)
		if c == nil || !c.acquire() {
			core.Raisef(L, "this %s belongs to a hook that has ended; copy the fields that you need while the hook runs", t.name)
		}
		defer c.release()
		return function(c, L)
	})
}

func (t *viewType) toString(L *glua.LState) int {
	c, _ := core.Unwrap[*call](L.Get(1))
	if c == nil || !c.acquire() {
		return core.Results(L, glua.LString(t.name+" (ended)"))
	}
	defer c.release()
	return core.Results(L, glua.LString(t.name+" "+c.point.cache.Name()+" "+c.name()))
}

// acquire never blocks: whoever else has mu is ending the call, or reading a body without the Lua lock.
func (c *call) acquire() bool {
	if c.waiting == nil {
		return true
	}
	if !c.mu.TryLock() {
		return false
	}
	if c.ended {
		c.mu.Unlock()
		return false
	}
	return true
}

func (c *call) release() {
	if c.waiting != nil {
		c.mu.Unlock()
	}
}

// open returns a call with a hook's arguments, which work until close.
func (v *viewTypes) open(p *point, about subject) (c *call, first, second glua.LValue) {
	if c, v.idle = v.idle, nil; c == nil {
		c = &call{}
	}
	c.point, c.subject = p, about
	if about.req == nil {
		c.second = &glua.LUserData{Metatable: v.entry.meta, Value: c}
		return c, c.second, glua.LString(about.evicted.String())
	}
	if about.res == nil && about.entry == nil && about.draft == nil {
		c.request = &glua.LUserData{Metatable: v.request.meta, Value: c}
		return c, c.request, glua.LNil
	}
	pair := &[2]glua.LUserData{{Metatable: v.request.meta, Value: c}, {Metatable: v.entry.meta, Value: c}}
	if c.request, c.second = &pair[0], &pair[1]; about.res != nil {
		c.second.Metatable = v.response.meta
	}
	return c, c.request, c.second
}

func (v *viewTypes) close(c *call) {
	c.show(nil)
	clear(c.copies)
	c.subject, c.point, c.request, c.second, c.copies = subject{}, nil, nil, nil, c.copies[:0]
	c.changes, c.waits = 0, 0
	v.idle = c
}

// show points the call's views at target, or ends them if that is nil.
func (c *call) show(target *call) {
	if c.request != nil {
		c.request.Value = target
	}
	if c.second != nil {
		c.second.Value = target
	}
}

func (c *call) views() *viewTypes { return &c.point.scripts.views }

func (c *call) name() string {
	switch {
	case c.req == nil:
		return c.entryName()
	case c.req.Detail == nil:
		return string(c.req.Key)
	}
	return c.req.Detail.Name()
}

func (c *call) checkHook(L *glua.LState, what, hook string) {
	if c.point.hook != hook {
		core.Raisef(L, "%s works only in the %s hook, not in %s", what, hook, c.point.hook)
	}
}

// protocolView is what engine.Detail and engine.Response have in common.
type protocolView interface {
	Field(name string) (engine.Value, bool)
	Method(name string) func(args []engine.Value) (engine.Value, error)
}

// protocolMember returns a field or a method that only the request's protocol knows.
// known holds the methods that have been found for this hook.
func (c *call) protocolMember(L *glua.LState, t *viewType, known map[string]*glua.LFunction, view protocolView, name string) glua.LValue {
	if method := known[name]; method != nil {
		return method
	}
	if table := c.copyOf(t, view, name); table != nil {
		return table
	}
	c.applyCopiesSoFar()
	if value, found := view.Field(name); found {
		return c.lend(L, t, name, value)
	}
	if view.Method(name) == nil {
		return glua.LNil
	}
	forward := (*call).forwardToRequest
	if t == &c.views().response {
		forward = (*call).forwardToResponse
	}
	known[name] = t.function(L, func(c *call, L *glua.LState) int { return forward(c, L, name) })
	return known[name]
}

// forward calls a method of the request's protocol.
func (c *call) forward(L *glua.LState, t *viewType, view protocolView, name string) int {
	var method func([]engine.Value) (engine.Value, error)
	if view != nil {
		method = view.Method(name)
	}
	if method == nil {
		core.Raisef(L, "a %s %s has no method %s", c.point.cache.Name(), t.name, name)
	}
	v := c.views()
	v.arguments = v.arguments[:0]
	for i := 2; i <= L.GetTop(); i++ {
		value, err := core.ToValue(L.Get(i))
		core.RaiseIf(L, err)
		v.arguments = append(v.arguments, value)
	}
	result, err := method(v.arguments)
	clear(v.arguments)
	if err != nil {
		core.Raisef(L, "%s:%s: %w", t.name, name, err)
	}
	value := core.FromValue(L, result)
	if table, isTable := value.(*glua.LTable); isTable && name == "headers" {
		table.Metatable = v.headerMeta
	}
	return core.Results(L, value)
}

// bodyReader is a request or a response whose body is still on its connection.
type bodyReader interface {
	ReadBody(ctx context.Context) error
}

// readBody returns the body, or nil and why. It runs without the Lua lock, and must not use Lua.
func readBody(ctx context.Context, view protocolView) (engine.Value, error) {
	if reader, ok := view.(bodyReader); ok {
		if err := reader.ReadBody(ctx); err != nil {
			return engine.Value{}, err
		}
	}
	return view.Method("body")(nil)
}

func pushBody(L *glua.LState, body engine.Value, err error) int {
	if err != nil {
		return core.Results(L, glua.LNil, glua.LString(err.Error()))
	}
	return core.Results(L, core.FromValue(L, body))
}

func toReason(given glua.LValue, fallback engine.Reason) engine.Reason {
	const longest = 200 // the engine remembers reasons for many keys
	if text, _ := vm.ToText(given); text != "" {
		return engine.Reason([]byte(text[:min(len(text), longest)]))
	}
	return fallback
}
