package lua

import (
	"maps"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/render"
)

// object is a table of the API, such as cache. The table itself stays empty, so
// that every assignment is seen and a misspelt or misused name is an error.
type object struct {
	rt         *runtime
	name, help string
	table      *glua.LTable
	members    map[string]member
	// values holds functions and constants, which are read without entering Go.
	values *glua.LTable
	// get and set, if not nil, handle the keys that are not members.
	get func(L *glua.LState, key string) glua.LValue
	set func(L *glua.LState, key, value glua.LValue) (handled bool)
}

// member describes a function or property for help and completion.
type member struct {
	// usage is the part after the name, such as "(address, port)"; a property has none.
	usage, help string
	get         func(L *glua.LState) glua.LValue
	set         func(L *glua.LState, value glua.LValue)
}

// newObject makes an object without giving it a global.
func (rt *runtime) newObject(name, help string) *object {
	L := rt.vm.L
	o := &object{rt: rt, name: name, help: help, table: L.NewTable(), values: L.NewTable(), members: map[string]member{}}
	reader, meta := L.NewTable(), L.NewTable()
	reader.RawSetString("__index", L.NewFunction(func(L *glua.LState) int { return results(L, o.read(L, L.Get(2))) }))
	meta.RawSetString("__index", o.values)
	meta.RawSetString("__newindex", L.NewFunction(func(L *glua.LState) int {
		o.assign(L, L.Get(2), L.Get(3))
		return 0
	}))
	meta.RawSetString(render.Contents, L.NewFunction(func(L *glua.LState) int { return results(L, o.contents(L)) }))
	o.values.Metatable, o.table.Metatable = reader, meta
	rt.objects[o.table] = o
	return o
}

func (o *object) function(name, usage, help string, call glua.LGFunction) {
	o.members[name] = member{usage: usage, help: help}
	o.values.RawSetString(name, o.rt.vm.L.NewFunction(call))
}

func (o *object) constant(name, help string, value glua.LValue) {
	o.members[name] = member{help: help}
	o.values.RawSetString(name, value)
}

// property declares a field that is computed. With no set, it is read-only.
func (o *object) property(name, help string, get func(*glua.LState) glua.LValue, set func(*glua.LState, glua.LValue)) {
	o.members[name] = member{help: help, get: get, set: set}
}

func (o *object) names() []string { return slices.Sorted(maps.Keys(o.members)) }

// contents is what the console shows of the object: its settings and constants.
func (o *object) contents(L *glua.LState) *glua.LTable {
	table := L.NewTable()
	for name, m := range o.members {
		if m.usage == "" {
			table.RawSetString(name, L.GetField(o.values, name))
		}
	}
	return table
}

func (o *object) read(L *glua.LState, key glua.LValue) glua.LValue {
	name, isName := key.(glua.LString)
	if m := o.members[string(name)]; m.get != nil {
		return m.get(L)
	}
	if isName && o.get != nil {
		return o.get(L, string(name))
	}
	return glua.LNil
}

func (o *object) assign(L *glua.LState, key, value glua.LValue) {
	name := key.String()
	m, known := o.members[name]
	switch {
	case m.set != nil:
		m.set(L, value)
	case value.Type() == glua.LTFunction && (!known || m.usage != ""):
		o.values.RawSet(key, value) // scripts may wrap a function or add their own
		if owner := o.rt.known[o.name]; !known && owner != nil && owner.builtIn {
			o.rt.warn(L, "%s takes no callback: only your own code will call %s.%s", o.name, o.name, name)
		}
	case m.usage != "":
		raisef(L, "%s.%s is a function: call it as %s.%s%s", o.name, name, o.name, name, m.usage)
	case known:
		raisef(L, "%s.%s cannot be set", o.name, name)
	case o.set == nil || !o.set(L, key, value):
		raisef(L, "%s has no setting %s%s", o.name, engine.Text(name), suggestion(name, o.names()))
	}
}

// assignAll is `object = { ... }`, which sets each key: list items first, then
// the rest as written. A key that names a function calls it with the value.
func (o *object) assignAll(L *glua.LState, value glua.LValue) {
	table, isTable := value.(*glua.LTable)
	if !isTable {
		raisef(L, "%s can only be assigned a table, not a %s", o.name, value.Type())
	}
	for key, item := range pairs(table) {
		if o.members[key.String()].usage == "" {
			o.assign(L, key, item)
			continue
		}
		_, err := o.rt.vm.Call(0, o.values.RawGet(key), item)
		raiseIf(L, err)
	}
}

// suggestion returns "; did you mean 'name'?", or nothing if no name is close.
func suggestion(word string, names []string) string {
	if nearest := engine.Nearest(word, names); nearest != "" {
		return "; did you mean '" + nearest + "'?"
	}
	return ""
}
