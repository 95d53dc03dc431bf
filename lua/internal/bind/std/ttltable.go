package std

import (
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/expiring"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// ttlTable is what ttl_table returns. Lua's own tables do not suit keys that come
// and go, because the interpreter never frees a deleted key.
type ttlTable struct {
	*expiring.Table
	clock engine.Clock
	// ttl is for entries that are given none; 0 means no expiry.
	ttl time.Duration
}

func (b *Binding) bindTTLTable() {
	L := b.rt.VM.L
	methods := L.NewTable()
	for name, method := range map[string]func(*ttlTable, *glua.LState) int{
		"get": (*ttlTable).get, "set": (*ttlTable).set, "add": (*ttlTable).add,
		"count": func(t *ttlTable, L *glua.LState) int { return core.Results(L, glua.LNumber(t.Len(t.clock.Now()))) },
		"clear": func(t *ttlTable, _ *glua.LState) int {
			t.Clear()
			return 0
		},
	} {
		methods.RawSetString(name, L.NewFunction(func(L *glua.LState) int {
			if self, isData := L.Get(1).(*glua.LUserData); isData {
				if t, isTable := self.Value.(*ttlTable); isTable {
					return method(t, L)
				}
			}
			core.Raisef(L, "call this with a colon, as in t:%s(...)", name)
			return 0
		}))
	}
	meta := L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__tostring": func(L *glua.LState) int { return core.Results(L, glua.LString("ttl_table")) },
		"__newindex": func(L *glua.LState) int {
			core.Raisef(L, "write t:set(key, value) to store in a ttl_table")
			return 0
		},
	})
	meta.RawSetString("__index", methods)
	b.rt.DeclareClass(&core.Class{Name: "ttl_table()", Type: "hearth.TTLTable", Methods: true, Help: "What ttl_table returns.", Members: []core.Member{
		{Name: "get", Usage: "(key)", Type: "any, number?", Help: "Returns the value, and the seconds that it has left."},
		{Name: "set", Usage: "(key, value, ttl)", Help: "Keeps a string, a number or a boolean; nil deletes."},
		{Name: "add", Usage: "(key, amount, ttl)", Type: "number", Help: "Returns the sum, and keeps the expiry of an existing entry."},
		{Name: "count", Usage: "()", Type: "integer", Help: "Returns the number of entries."},
		{Name: "clear", Usage: "()", Help: "Removes them all."},
	}})
	options := engine.Options{
		{Name: "size", Type: engine.IntOption, Min: 1, Max: 1e8, Default: engine.Number(100000)},
		{Name: "bytes", Type: engine.IntOption, Min: 1 << 10, Max: 1<<31 - 1, Default: engine.Number(64 << 20)},
		{Name: "ttl", Type: engine.DurationOption, Unit: time.Second, Default: engine.Number(0)},
	}
	b.rt.Function("ttl_table", "(options)",
		"Returns a bounded table whose entries expire, with the methods get, set, add, count and clear. Options: size, bytes, ttl (such as '5m', or seconds).",
		func(L *glua.LState) int {
			settings := core.CheckSettings(L, "ttl_table", options, options.Defaults(), L.Get(1))
			return core.Results(L, &glua.LUserData{Metatable: meta, Value: &ttlTable{
				Table: expiring.New(int(settings.Float("size")), int(settings.Float("bytes"))),
				clock: b.rt.Engine.Clock(), ttl: settings.Duration("ttl"),
			}})
		})
}

func checkKey(L *glua.LState) string {
	key, isText := vm.ToText(L.Get(2))
	if !isText {
		core.Raisef(L, "a ttl_table's key must be a string or a number, not a %s", L.Get(2).Type())
	}
	return key
}

// get returns the value and, if it expires, the seconds that it has left.
func (t *ttlTable) get(L *glua.LState) int {
	now := t.clock.Now()
	value, expires, found := t.Get(checkKey(L), now)
	if !found || expires == expiring.Never {
		return core.Results(L, core.FromValue(L, value))
	}
	return core.Results(L, core.FromValue(L, value), core.FromValue(L, core.Seconds(expires.Sub(now))))
}

func (t *ttlTable) set(L *glua.LState) int {
	key, now := checkKey(L), t.clock.Now()
	switch L.Get(3).Type() {
	case glua.LTNil:
		t.Delete(key)
	case glua.LTString, glua.LTNumber, glua.LTBool:
		value, _ := core.ToValue(L.Get(3)) // cannot fail for these types
		t.store(L, key, value, t.expiry(L, now), now)
	default:
		core.Raisef(L, "a ttl_table holds strings, numbers and booleans, not a %s; tojson makes a string of a table", L.Get(3).Type())
	}
	return 0
}

// add keeps the expiry of an entry that exists, so that it counts within a fixed window.
func (t *ttlTable) add(L *glua.LState) int {
	key, now := checkKey(L), t.clock.Now()
	value, expires, found := t.Get(key, now)
	if !found {
		expires = t.expiry(L, now)
	} else if value.Kind() != engine.NumberValue {
		core.Raisef(L, "cannot add to %s, which is not a number", value)
	}
	sum := value.Number() + float64(L.OptNumber(3, 1))
	t.store(L, key, engine.Number(sum), expires, now)
	return core.Results(L, glua.LNumber(sum))
}

func (t *ttlTable) expiry(L *glua.LState, now engine.Instant) engine.Instant {
	ttl := t.ttl
	if L.Get(4) != glua.LNil {
		ttl = core.CheckDuration(L, "the ttl", L.Get(4), time.Second)
	}
	if ttl == 0 {
		return expiring.Never
	}
	return now.Add(ttl)
}

func (t *ttlTable) store(L *glua.LState, key string, value engine.Value, expires, now engine.Instant) {
	if !t.Set(key, value, expires, now) {
		core.Raisef(L, "this key and value alone are larger than the ttl_table's bytes")
	}
}
