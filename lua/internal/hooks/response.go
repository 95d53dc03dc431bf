package hooks

import (
	"context"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// bodyPatience bounds res:body, whose time does not count against the hook's deadline.
const bodyPatience = 30 * time.Second

func (c *call) responseMember(L *glua.LState) int {
	return core.Results(L, c.protocolMember(L, &c.views().response, c.point.responseMethods, c.res, L.CheckString(2)))
}

func (c *call) setResponseMember(L *glua.LState) int { return c.assign(L, &c.views().response) }

func (c *call) forwardToResponse(L *glua.LState, name string) int {
	if name == "body" || name == "set_body" {
		c.checkHook(L, "res:"+name, hookFetched)
	}
	if name == "body" && c.res.Method(name) != nil {
		return c.responseBody(L)
	}
	c.applyCopiesSoFar()
	return c.forward(L, &c.views().response, c.res, name)
}

// responseBody lets other Lua run while the origin sends. The views rest meanwhile, in case that code has them.
func (c *call) responseBody(L *glua.LState) int {
	var body engine.Value
	var err error
	c.show(nil)
	defer c.show(c)
	c.point.rt.VM.Yield(func() {
		ctx, cancel := context.WithTimeout(context.Background(), bodyPatience)
		defer cancel()
		body, err = readBody(ctx, c.res)
	})
	return pushBody(L, body, err)
}
