package hooks

import (
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// Limits of what a hook adds to a request or an entry.
const (
	maxTags     = 64
	maxTagBytes = 1024
)

// viewTypes makes the req and entry that hooks are given. Each call gets new
// userdata, which is valid only while it is the one that is held here; so a view
// that a script keeps can never reach another request.
type viewTypes struct {
	requestMeta, entryMeta *glua.LTable
	// forwarders holds, by name, the functions that call a protocol's own methods.
	forwarders, requestMethods, entryMethods map[string]*glua.LFunction

	// The hook that is running.
	point          *point
	about          subject
	request, entry *glua.LUserData
}

func (v *viewTypes) bind(L *glua.LState) {
	wrap := func(functions map[string]glua.LGFunction) map[string]*glua.LFunction {
		wrapped := map[string]*glua.LFunction{}
		for name, function := range functions {
			wrapped[name] = L.NewFunction(function)
		}
		return wrapped
	}
	v.forwarders = map[string]*glua.LFunction{}
	v.requestMethods = wrap(map[string]glua.LGFunction{"bypass": v.bypass, "deny": v.deny, "vary": v.vary})
	v.entryMethods = wrap(map[string]glua.LGFunction{"refresh": v.refresh, "tag": v.tag})
	v.requestMeta = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__index": func(L *glua.LState) int {
			return core.Results(L, v.requestField(L, v.checkRequest(L), L.CheckString(2)))
		},
		"__newindex": func(L *glua.LState) int {
			core.Raisef(L, "req.%s cannot be set", L.Get(2))
			return 0
		},
		"__tostring": func(L *glua.LState) int {
			if L.Get(1) != v.request {
				return core.Results(L, glua.LString("req (ended)"))
			}
			return core.Results(L, glua.LString("req "+v.point.cache.Name()+" "+requestName(v.about.req)))
		},
	})
	v.entryMeta = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__index": func(L *glua.LState) int {
			v.checkEntry(L)
			return core.Results(L, v.entryField(L, L.CheckString(2)))
		},
		"__newindex": v.setEntryField,
		"__tostring": func(L *glua.LState) int {
			if L.Get(1) != v.entry {
				return core.Results(L, glua.LString("entry (ended)"))
			}
			return core.Results(L, glua.LString("entry "+v.point.cache.Name()+" "+v.entryField(L, "name").String()))
		},
	})
}

// open returns a hook's arguments, which work until close.
func (v *viewTypes) open(p *point, about subject) (first, second glua.LValue) {
	v.point, v.about = p, about
	first, second = glua.LNil, glua.LNil
	if about.req != nil {
		v.request = &glua.LUserData{Metatable: v.requestMeta}
		first = v.request
	}
	if about.entry != nil || about.draft != nil {
		v.entry = &glua.LUserData{Metatable: v.entryMeta}
		second = v.entry
	}
	if p.hook == hookEvict {
		return second, glua.LString(about.evicted.String())
	}
	return first, second
}

func (v *viewTypes) close() { v.point, v.about, v.request, v.entry = nil, subject{}, nil, nil }

func (v *viewTypes) checkRequest(L *glua.LState) *engine.Request {
	checkView(L, "req", v.request, v.requestMeta)
	return v.about.req
}

func (v *viewTypes) checkEntry(L *glua.LState) { checkView(L, "entry", v.entry, v.entryMeta) }

func checkView(L *glua.LState, name string, current *glua.LUserData, meta *glua.LTable) {
	switch given, _ := L.Get(1).(*glua.LUserData); {
	case given == nil || given.Metatable != meta:
		core.Raisef(L, "call this with a colon, as in %s:method(...)", name)
	case given != current:
		core.Raisef(L, "this %s belongs to a hook that has ended; copy the fields that you need while the hook runs", name)
	}
}

func requestName(req *engine.Request) string {
	if req.Detail == nil {
		return string(req.Key)
	}
	return req.Detail.Name()
}

func (v *viewTypes) requestField(L *glua.LState, req *engine.Request, name string) glua.LValue {
	switch name {
	case "protocol":
		return v.point.protocol
	case "name":
		return glua.LString(requestName(req))
	case "internal":
		return glua.LBool(req.IsInternal())
	case "client":
		if !req.Client.IsValid() {
			return glua.LString("")
		}
		return glua.LString(req.Client.Unmap().String())
	case "outcome":
		if v.point.hook != hookFinish {
			return glua.LNil
		}
		return glua.LString(req.Outcome.String())
	}
	if method := v.requestMethods[name]; method != nil {
		return method
	}
	if req.Detail == nil {
		return glua.LNil
	}
	if value, found := req.Detail.Field(name); found {
		return core.FromValue(L, value)
	}
	if req.Detail.Method(name) == nil {
		return glua.LNil
	}
	if v.forwarders[name] == nil {
		v.forwarders[name] = v.point.rt.VM.L.NewFunction(func(L *glua.LState) int { return v.forward(L, name) })
	}
	return v.forwarders[name]
}

// forward calls a method of the request's protocol.
func (v *viewTypes) forward(L *glua.LState, name string) int {
	req := v.checkRequest(L)
	switch name {
	case "answer":
		if !v.mayDecide(L, name) {
			return 0
		}
	case "ignore_query":
		v.checkHook(L, "req:"+name, hookRequest)
	}
	method := req.Detail.Method(name)
	if method == nil {
		core.Raisef(L, "a %s request has no method %s", v.point.cache.Name(), name)
	}
	result, err := method(core.CheckValues(L, 2))
	if err != nil {
		core.Raisef(L, "req:%s: %w", name, err)
	}
	return core.Results(L, core.FromValue(L, result))
}

func (v *viewTypes) checkHook(L *glua.LState, what, hook string) {
	if v.point.hook != hook {
		core.Raisef(L, "%s works only in the %s hook, not in %s", what, hook, v.point.hook)
	}
}

// mayDecide is false for a request that shared a fetch, and has had its answer.
func (v *viewTypes) mayDecide(L *glua.LState, method string) bool {
	req := v.checkRequest(L)
	if hook := v.point.hook; hook == hookStore || hook == hookFinish {
		core.Raisef(L, "req:%s comes too late in the %s hook: it works in request, hit, miss and admit", method, hook)
	}
	return !req.Joined()
}

func (v *viewTypes) bypass(L *glua.LState) int {
	if v.mayDecide(L, "bypass") {
		v.about.req.Bypass(toReason(L.Get(2), reasonBypassed))
		v.point.script.protects.Store(true)
	}
	return 0
}

func (v *viewTypes) deny(L *glua.LState) int {
	if v.mayDecide(L, "deny") {
		v.about.req.Deny(toReason(L.Get(2), reasonDenied))
	}
	return 0
}

// vary takes nil as the empty text, so that req:vary(req:header(name)) works without the header.
func (v *viewTypes) vary(L *glua.LState) int {
	req := v.checkRequest(L)
	v.checkHook(L, "req:vary", hookRequest)
	v.point.script.protects.Store(true)
	text, isText := vm.ToText(L.Get(2))
	if !isText && L.Get(2) != glua.LNil {
		core.Raisef(L, "req:vary takes a string, not a %s", L.Get(2).Type())
	}
	req.Split(text)
	return 0
}

func (v *viewTypes) entryField(L *glua.LState, name string) glua.LValue {
	if method := v.entryMethods[name]; method != nil {
		return method
	}
	c, entry, draft := v.point.cache, v.about.entry, v.about.draft
	if draft == nil {
		stored := entry.Draft(v.point.rt.Engine.Clock().Now())
		draft = &stored
	}
	switch name {
	case "protocol":
		return v.point.protocol
	case "name":
		if entry == nil {
			return glua.LString(requestName(v.about.req))
		}
		described, _ := core.Describe(c, entry.Recipe())
		return glua.LString(described)
	}
	return core.FromValue(L, core.DraftField(draft, name))
}

func (v *viewTypes) setEntryField(L *glua.LState) int {
	v.checkEntry(L)
	name := L.CheckString(2)
	if name != "ttl" && name != "keep_stale" {
		core.Raisef(L, "entry.%s cannot be set, only ttl and keep_stale", name)
	}
	v.checkHook(L, "setting entry."+name, hookStore)
	if d := core.CheckDuration(L, "entry."+name, L.Get(3), time.Second); name == "ttl" {
		v.about.draft.Lifetime = d
	} else {
		v.about.draft.Stale = d
	}
	return 0
}

func (v *viewTypes) refresh(L *glua.LState) int {
	v.checkEntry(L)
	v.checkHook(L, "entry:refresh", hookHit)
	return core.Results(L, glua.LBool(v.point.cache.Refresh(v.about.entry, nil)))
}

func (v *viewTypes) tag(L *glua.LState) int {
	v.checkEntry(L)
	v.checkHook(L, "entry:tag", hookStore)
	draft, tag := v.about.draft, L.CheckString(2)
	if tag == "" || len(tag) > maxTagBytes || len(draft.Tags) >= maxTags {
		core.Raisef(L, "an entry takes up to %d tags of 1 to %d bytes", maxTags, maxTagBytes)
	}
	draft.Tags = append(draft.Tags, tag)
	return 0
}
