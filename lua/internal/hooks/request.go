package hooks

import (
	"context"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// requestState is what modules keep with a request. Clones of the request share it, so it never changes.
type requestState struct {
	// ctx belongs to the Lua state of scripts.
	ctx     *glua.LTable
	scripts *Scripts
	// unseen is set if a fetched hook did not run to its end.
	unseen bool
}

func stateOf(req *engine.Request) requestState {
	if state, ok := req.ScriptState().(*requestState); ok {
		return *state
	}
	return requestState{}
}

func (c *call) requestMember(L *glua.LState) int {
	return core.Results(L, c.requestValue(L, L.CheckString(2)))
}

func (c *call) requestValue(L *glua.LState, name string) glua.LValue {
	req, t := c.req, &c.views().request
	switch name {
	case "protocol":
		return c.point.protocol
	case "name":
		c.applyCopiesSoFar()
		return glua.LString(c.name())
	case "ctx":
		return c.context(L)
	case "internal":
		return glua.LBool(req.IsInternal())
	case "renewal":
		return glua.LBool(req.Renewal())
	case "client":
		if !req.Client.IsValid() {
			return glua.LString("")
		}
		return glua.LString(req.Client.Unmap().String())
	case "outcome":
		if c.point.hook != hookFinish && c.point.hook != hookResponse {
			return glua.LNil
		}
		return glua.LString(req.Outcome.String())
	}
	if method := t.methods[name]; method != nil {
		return method
	}
	if req.Detail == nil {
		return glua.LNil
	}
	return c.protocolMember(L, t, c.point.requestMethods, req.Detail, name)
}

func (c *call) setRequestMember(L *glua.LState) int { return c.assign(L, &c.views().request) }

// context returns req.ctx, which is made when a hook first asks for it.
func (c *call) context(L *glua.LState) *glua.LTable {
	state := stateOf(c.req)
	if state.scripts != c.point.scripts {
		table := L.CreateTable(0, 1) // without a size, its first key would make room for 32
		if state.scripts != nil {
			state.scripts.copyContext(L, state.ctx, table, c.point.deadline)
		}
		state.ctx, state.scripts = table, c.point.scripts
		c.req.SetScriptState(&state)
	}
	return state.ctx
}

// copyContext takes the plain data of a req.ctx across a reload, into the new state L.
func (scripts *Scripts) copyContext(L *glua.LState, from, to *glua.LTable, patience time.Duration) {
	if _, locked := scripts.rt.VM.LockWithin(patience); !locked {
		core.Raisef(L, "req.ctx is out of reach: the config that it was made in is busy ending")
	}
	defer scripts.rt.VM.Unlock()
	for key, value := range core.Pairs(from) {
		if data, err := core.ToValue(value); err == nil && key.Type() == glua.LTString {
			to.RawSet(key, core.FromValue(L, data))
		}
	}
}

func (c *call) forwardToRequest(L *glua.LState, name string) int {
	t := &c.views().request
	switch name {
	case "answer":
		if !c.mayDecide(L, name) {
			return 0
		}
		c.warnOfAnswerTTL(L)
	case "ignore_query", "set_header", "origin":
		c.checkHook(L, "req:"+name, hookRequest)
	case "share":
		if hook := c.point.hook; hook == hookResponse || hook == hookFinish {
			core.Raisef(L, "req:share comes too late in the %s hook: it works in request, fetched and store", hook)
		}
	case "body":
		if c.req.Detail.Method(name) != nil {
			return c.requestBody(L)
		}
	}
	c.applyCopiesSoFar()
	return c.forward(L, t, c.req.Detail, name)
}

func (c *call) warnOfAnswerTTL(L *glua.LState) {
	for i := 2; i <= L.GetTop() && c.point.cache.Name() == "dns"; i++ {
		ttl := L.Get(i)
		if table, isTable := ttl.(*glua.LTable); isTable {
			ttl = table.RawGetString("ttl")
		}
		if n, isNumber := ttl.(glua.LNumber); isNumber {
			core.WarnOfMilliseconds(L, "ttl", float64(n), time.Second)
		}
	}
}

// requestBody keeps mu for the read, but not while it takes the Lua lock again.
func (c *call) requestBody(L *glua.LState) int {
	if c.waiting == nil {
		core.Raisef(L, "req:body waits for the client: call it inside req:wait(function() ... end) in a request or miss hook")
	}
	var body engine.Value
	var err error
	c.mu.Unlock()
	defer c.mu.Lock()
	c.point.rt.VM.Wait(L, "req:body", func(ctx context.Context) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if err = ctx.Err(); err == nil && !c.ended {
			body, err = readBody(c.waiting, c.req.Detail)
		}
	})
	return pushBody(L, body, err)
}

// mayDecide is false in the hit hook of a request that shared a fetch, and has had its answer.
func (c *call) mayDecide(L *glua.LState, method string) bool {
	switch hook := c.point.hook; {
	case (hook == hookFetched || hook == hookResponse) && method == "deny":
		return true
	case hook == hookFetched || hook == hookResponse:
		core.Raisef(L, "req:%s comes too late in the %s hook: change res, or call req:deny", method, hook)
	case hook == hookStore || hook == hookFinish:
		core.Raisef(L, "req:%s comes too late in the %s hook: it works in request, hit, miss and admit", method, hook)
	}
	return !c.req.Joined()
}

func (c *call) bypass(L *glua.LState) int {
	if c.mayDecide(L, "bypass") {
		c.req.Bypass(toReason(L.Get(2), reasonBypassed))
		c.point.script.protects.Store(true)
	}
	return 0
}

func (c *call) deny(L *glua.LState) int {
	if c.mayDecide(L, "deny") {
		c.req.Deny(toReason(L.Get(2), reasonDenied))
	}
	return 0
}

// vary takes nil as the empty text, so that req:vary(req:header(name)) works without the header.
func (c *call) vary(L *glua.LState) int {
	c.checkHook(L, "req:vary", hookRequest)
	c.point.script.protects.Store(true)
	text, isText := vm.ToText(L.Get(2))
	if !isText && L.Get(2) != glua.LNil {
		core.Raisef(L, "req:vary takes a string, not a %s", L.Get(2).Type())
	}
	c.req.Split(text)
	return 0
}
