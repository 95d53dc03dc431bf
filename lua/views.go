package lua

import (
	"math"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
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

func bindViews(rt *runtime) {
	v, L := &rt.scripts.views, rt.vm.L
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
		"__index": func(L *glua.LState) int { return results(L, v.requestField(L, v.checkRequest(L), L.CheckString(2))) },
		"__newindex": func(L *glua.LState) int {
			raisef(L, "req.%s cannot be set", L.Get(2))
			return 0
		},
		"__tostring": func(L *glua.LState) int {
			if L.Get(1) != v.request {
				return results(L, glua.LString("req (ended)"))
			}
			return results(L, glua.LString("req "+v.point.cache.Name()+" "+requestName(v.about.req)))
		},
	})
	v.entryMeta = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__index": func(L *glua.LState) int {
			v.checkEntry(L)
			return results(L, v.entryField(L, L.CheckString(2)))
		},
		"__newindex": v.setEntryField,
		"__tostring": func(L *glua.LState) int {
			if L.Get(1) != v.entry {
				return results(L, glua.LString("entry (ended)"))
			}
			return results(L, glua.LString("entry "+v.point.cache.Name()+" "+v.entryField(L, "name").String()))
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
		raisef(L, "call this with a colon, as in %s:method(...)", name)
	case given != current:
		raisef(L, "this %s belongs to a hook that has ended; copy the fields that you need while the hook runs", name)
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
		return fromValue(L, value)
	}
	if req.Detail.Method(name) == nil {
		return glua.LNil
	}
	if v.forwarders[name] == nil {
		v.forwarders[name] = v.point.rt.vm.L.NewFunction(func(L *glua.LState) int { return v.forward(L, name) })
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
		raisef(L, "a %s request has no method %s", v.point.cache.Name(), name)
	}
	result, err := method(checkValues(L, 2))
	if err != nil {
		raisef(L, "req:%s: %w", name, err)
	}
	return results(L, fromValue(L, result))
}

func (v *viewTypes) checkHook(L *glua.LState, what, hook string) {
	if v.point.hook != hook {
		raisef(L, "%s works only in the %s hook, not in %s", what, hook, v.point.hook)
	}
}

// mayDecide is false for a request that shared a fetch, and has had its answer.
func (v *viewTypes) mayDecide(L *glua.LState, method string) bool {
	req := v.checkRequest(L)
	if hook := v.point.hook; hook == hookStore || hook == hookFinish {
		raisef(L, "req:%s comes too late in the %s hook: it works in request, hit, miss and admit", method, hook)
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
		raisef(L, "req:vary takes a string, not a %s", L.Get(2).Type())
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
		stored := entry.Draft(v.point.rt.engine.Clock().Now())
		draft = &stored
	}
	switch name {
	case "protocol":
		return v.point.protocol
	case "name":
		if entry == nil {
			return glua.LString(requestName(v.about.req))
		}
		described, _ := describe(c, entry.Recipe())
		return glua.LString(described)
	}
	return fromValue(L, draftField(draft, name))
}

// draftField returns the fields that hooks and cache.get have in common.
func draftField(draft *engine.Draft, name string) engine.Value {
	switch name {
	case "ttl":
		return seconds(draft.Lifetime)
	case "remaining":
		return seconds(max(draft.Lifetime-draft.Age, 0))
	case "keep_stale":
		return seconds(draft.Stale)
	case "size":
		return engine.Number(draft.Size())
	case "tags":
		return engine.Texts(draft.Tags...)
	}
	return engine.Value{}
}

// seconds rounds to the millisecond.
func seconds(d time.Duration) engine.Value {
	return engine.Number(float64(d.Round(time.Millisecond).Milliseconds()) / 1000)
}

// checkDuration reads a number of units, from 0 to engine.Forever.
func checkDuration(L *glua.LState, name string, given glua.LValue, unit time.Duration) time.Duration {
	n, isNumber := vm.ToNumber(given)
	if !isNumber || n < 0 || math.IsNaN(n) {
		units := map[time.Duration]string{time.Second: "seconds", time.Millisecond: "milliseconds"}
		raisef(L, "%s must be a number of %s, at least 0, not %s", name, units[unit], given)
	}
	return time.Duration(min(n*float64(unit), float64(engine.Forever)))
}

func describe(c *engine.Cache, recipe engine.Recipe) (name, kind string) {
	if origin := c.Origin(); origin != nil {
		return origin.Describe(recipe)
	}
	return recipe.Key, ""
}

func (v *viewTypes) setEntryField(L *glua.LState) int {
	v.checkEntry(L)
	name := L.CheckString(2)
	if name != "ttl" && name != "keep_stale" {
		raisef(L, "entry.%s cannot be set, only ttl and keep_stale", name)
	}
	v.checkHook(L, "setting entry."+name, hookStore)
	if d := checkDuration(L, "entry."+name, L.Get(3), time.Second); name == "ttl" {
		v.about.draft.Lifetime = d
	} else {
		v.about.draft.Stale = d
	}
	return 0
}

func (v *viewTypes) refresh(L *glua.LState) int {
	v.checkEntry(L)
	v.checkHook(L, "entry:refresh", hookHit)
	return results(L, glua.LBool(v.point.cache.Refresh(v.about.entry, nil)))
}

func (v *viewTypes) tag(L *glua.LState) int {
	v.checkEntry(L)
	v.checkHook(L, "entry:tag", hookStore)
	draft, tag := v.about.draft, L.CheckString(2)
	if tag == "" || len(tag) > maxTagBytes || len(draft.Tags) >= maxTags {
		raisef(L, "an entry takes up to %d tags of 1 to %d bytes", maxTags, maxTagBytes)
	}
	draft.Tags = append(draft.Tags, tag)
	return 0
}
