package core

import (
	"maps"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/render"
)

// Object is a table of the API, such as cache. The table itself stays empty, so
// that every assignment is seen and a misspelt or misused name is an error.
type Object struct {
	rt         *Runtime
	name, help string
	Table      *glua.LTable
	members    map[string]member
	// values holds functions and constants, which are read without entering Go.
	values *glua.LTable
	// Get and Set, if not nil, handle the keys that are not members.
	Get func(L *glua.LState, key string) glua.LValue
	Set func(L *glua.LState, key, value glua.LValue) (handled bool)
}

// member describes a function or property for help and completion.
type member struct {
	// usage is the part after the name, such as "(address, port)"; a property has none.
	usage, help string
	get         func(L *glua.LState) glua.LValue
	set         func(L *glua.LState, value glua.LValue)
	// option is set for a setting, and takes for a function with a table of options.
	option *engine.Option
	takes  func() engine.Options
}

// NewObject makes an object without giving it a global.
func (rt *Runtime) NewObject(name, help string) *Object {
	L := rt.VM.L
	o := &Object{rt: rt, name: name, help: help, Table: L.NewTable(), values: L.NewTable(), members: map[string]member{}}
	reader, meta := L.NewTable(), L.NewTable()
	reader.RawSetString("__index", L.NewFunction(func(L *glua.LState) int { return Results(L, o.Read(L, L.Get(2))) }))
	meta.RawSetString("__index", o.values)
	meta.RawSetString("__newindex", L.NewFunction(func(L *glua.LState) int {
		o.Assign(L, L.Get(2), L.Get(3))
		return 0
	}))
	meta.RawSetString(render.Contents, L.NewFunction(func(L *glua.LState) int { return Results(L, o.contents(L)) }))
	o.values.Metatable, o.Table.Metatable = reader, meta
	rt.objects[o.Table] = o
	return o
}

// Function declares a function, with a usage such as "(address, port)".
func (o *Object) Function(name, usage, help string, call glua.LGFunction) {
	o.members[name] = member{usage: usage, help: help}
	o.values.RawSetString(name, o.rt.VM.L.NewFunction(call))
}

// Constant declares a value that never changes.
func (o *Object) Constant(name, help string, value glua.LValue) {
	o.members[name] = member{help: help}
	o.values.RawSetString(name, value)
}

// Property declares a field that is computed. With no set, it is read-only.
func (o *Object) Property(name, help string, get func(*glua.LState) glua.LValue, set func(*glua.LState, glua.LValue)) {
	o.members[name] = member{help: help, get: get, set: set}
}

// Assignable lets scripts also assign to a member that is a function.
func (o *Object) Assignable(name string, set func(*glua.LState, glua.LValue)) {
	m := o.members[name]
	m.set = set
	o.members[name] = m
}

func (o *Object) names() []string { return slices.Sorted(maps.Keys(o.members)) }

// contents is what the console shows of the object: its settings and constants.
func (o *Object) contents(L *glua.LState) *glua.LTable {
	table := L.NewTable()
	for name, m := range o.members {
		if m.usage == "" {
			table.RawSetString(name, L.GetField(o.values, name))
		}
	}
	return table
}

// Read returns a property, or what Get gives.
func (o *Object) Read(L *glua.LState, key glua.LValue) glua.LValue {
	name, isName := key.(glua.LString)
	if m := o.members[string(name)]; m.get != nil {
		return m.get(L)
	}
	if isName && o.Get != nil {
		return o.Get(L, string(name))
	}
	return glua.LNil
}

// Assign does what `object[key] = value` does.
func (o *Object) Assign(L *glua.LState, key, value glua.LValue) {
	name := key.String()
	m, known := o.members[name]
	switch {
	case m.set != nil:
		m.set(L, value)
	case value.Type() == glua.LTFunction && (!known || m.usage != ""):
		o.values.RawSet(key, value) // scripts may wrap a function or add their own
		if owner := o.rt.known[o.name]; !known && owner != nil && owner.builtIn {
			o.rt.Warn(L, "%s takes no callback: only your own code will call %s.%s", o.name, o.name, name)
		}
	case m.usage != "":
		Raisef(L, "%s.%s is a function: call it as %s.%s%s", o.name, name, o.name, name, m.usage)
	case known:
		Raisef(L, "%s.%s cannot be set", o.name, name)
	case o.Set == nil || !o.Set(L, key, value):
		Raisef(L, "%s has no setting %s%s", o.name, engine.Text(name), Suggestion(name, o.names()))
	}
}

// assignAll is `object = { ... }`, which sets each key: list items first, then
// the rest as written. A key that names a function calls it with the value.
func (o *Object) assignAll(L *glua.LState, value glua.LValue) {
	table, isTable := value.(*glua.LTable)
	if !isTable {
		Raisef(L, "%s can only be assigned a table, not a %s", o.name, value.Type())
	}
	for key, item := range Pairs(table) {
		if o.members[key.String()].usage == "" {
			o.Assign(L, key, item)
			continue
		}
		_, err := o.rt.VM.Call(0, o.values.RawGet(key), item)
		RaiseIf(L, err)
	}
}

// Suggestion returns "; did you mean 'name'?", or nothing if no name is close.
func Suggestion(word string, names []string) string {
	if nearest := engine.Nearest(word, names); nearest != "" {
		return "; did you mean '" + nearest + "'?"
	}
	return ""
}

// Ignored declares a function that only warns, once.
func (o *Object) Ignored(name, warning string) {
	o.Function(name, "(...)", "Only warns: "+warning+".", o.rt.Warner(warning))
}

// Warner returns a bound function that only warns, once.
func (rt *Runtime) Warner(warning string) glua.LGFunction {
	return func(L *glua.LState) int {
		rt.Warn(L, "%s", warning)
		return Results(L, glua.LTrue)
	}
}

// Unsupported declares a function that only raises.
func (o *Object) Unsupported(name, why string) {
	o.Function(name, "(...)", "Not supported: "+why+".", func(L *glua.LState) int {
		Raisef(L, "%s.%s is not supported: %s", o.name, name, why)
		return 0
	})
}
