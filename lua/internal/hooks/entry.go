package hooks

import (
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/core"
)

// Limits of what a hook adds to an entry.
const (
	maxTags     = 64
	maxTagBytes = 1024
)

func (c *call) entryMember(L *glua.LState) int {
	t, name := &c.views().entry, L.CheckString(2)
	if method := t.methods[name]; method != nil {
		return core.Results(L, method)
	}
	switch name {
	case "protocol":
		return core.Results(L, c.point.protocol)
	case "name":
		return core.Results(L, glua.LString(c.entryName()))
	}
	draft := c.draft
	if draft == nil {
		stored := c.entry.Draft(c.point.rt.Engine.Clock().Now())
		draft = &stored
	}
	return core.Results(L, c.lend(L, t, name, core.DraftField(draft, name)))
}

func (c *call) entryName() string {
	if c.entry == nil {
		return c.name()
	}
	described, _ := core.Describe(c.point.cache, c.entry.Recipe())
	return described
}

func (c *call) setEntryMember(L *glua.LState) int {
	name := L.CheckString(2)
	if name != "ttl" && name != "keep_stale" {
		core.Raisef(L, "entry.%s cannot be set, only ttl and keep_stale", name)
	}
	c.checkHook(L, "setting entry."+name, hookStore)
	if d := core.CheckDuration(L, "entry."+name, L.Get(3), time.Second); name == "ttl" {
		c.draft.Lifetime = d
	} else {
		c.draft.Stale = d
	}
	return 0
}

func (c *call) refresh(L *glua.LState) int {
	c.checkHook(L, "entry:refresh", hookHit)
	return core.Results(L, glua.LBool(c.point.cache.Refresh(c.entry, nil)))
}

func (c *call) tag(L *glua.LState) int {
	c.checkHook(L, "entry:tag", hookStore)
	tag := L.CheckString(2)
	if tag == "" || len(tag) > maxTagBytes || len(c.draft.Tags) >= maxTags {
		core.Raisef(L, "an entry takes up to %d tags of 1 to %d bytes", maxTags, maxTagBytes)
	}
	c.draft.Tags = append(c.draft.Tags, tag)
	return 0
}
