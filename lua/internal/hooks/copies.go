package hooks

import (
	"fmt"
	"math"
	"slices"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// memberCopy is a table that stands for a member such as req.args. It is a plain
// table, so that all of Lua works on it, and is compared with the member afterwards.
type memberCopy struct {
	owner *viewType
	name  string
	table *glua.LTable
	// value is what the member holds.
	value engine.Value
	// changes is the call's count when the two last agreed.
	changes int
}

// copyOf returns the table that a member was last read as, unless a change to
// another member has outdated it, as one to args does keys.
func (c *call) copyOf(owner *viewType, view protocolView, name string) *glua.LTable {
	at := slices.IndexFunc(c.copies, func(lent memberCopy) bool { return lent.owner == owner && lent.name == name })
	if at < 0 {
		return nil
	}
	c.applyCopiesBut(at)
	lent := &c.copies[at]
	if c.isReadOnly(lent) && !matches(lent.table, lent.value) {
		c.warnOfLostChange(lent)
		c.forget(owner, name)
		return nil
	}
	if lent.changes != c.changes && matches(lent.table, lent.value) {
		if value, _ := view.Field(name); !value.Equal(lent.value) {
			c.forget(owner, name)
			return nil
		}
	}
	lent.changes = c.changes
	return lent.table
}

// lend converts a member's value, and watches it if it is a table.
func (c *call) lend(L *glua.LState, owner *viewType, name string, value engine.Value) glua.LValue {
	converted := core.FromValue(L, value)
	if table, isTable := converted.(*glua.LTable); isTable {
		c.copies = append(c.copies, memberCopy{owner, name, table, value, c.changes})
	}
	return converted
}

func (c *call) forget(owner *viewType, name string) {
	c.copies = slices.DeleteFunc(c.copies, func(lent memberCopy) bool { return lent.owner == owner && lent.name == name })
}

// applyCopiesSoFar lets other members follow a change. One that is refused may be half
// made, so it stays for later.
func (c *call) applyCopiesSoFar() { c.applyCopiesBut(-1) }

func (c *call) applyCopiesBut(skipped int) {
	for i := range c.copies {
		if lent := &c.copies[i]; i != skipped && !matches(lent.table, lent.value) {
			_ = c.apply(lent) // applyCopies reports it, if it is still refused then
		}
	}
}

// applyCopies sets each member whose table has changed, as the script ends.
func (c *call) applyCopies() error {
	for i := range c.copies {
		if lent := &c.copies[i]; !matches(lent.table, lent.value) {
			if err := c.apply(lent); err != nil {
				return err
			}
		}
	}
	return nil
}

// isReadOnly reports whether a table is only the script's own copy. Modules may sort or
// consume such a one, so a change to it must not fail the hook.
func (c *call) isReadOnly(lent *memberCopy) bool {
	v := c.views()
	return lent.owner == &v.entry || lent.owner == &v.request && (lent.name != "args" || c.point.hook != hookRequest)
}

func (c *call) warnOfLostChange(lent *memberCopy) {
	c.point.rt.Warn(nil, "%s changes the table of %s.%s, which has no effect: there it is only a copy", c.point.label, lent.owner.name, lent.name)
}

func (c *call) apply(lent *memberCopy) error {
	if c.isReadOnly(lent) {
		c.warnOfLostChange(lent)
		return nil
	}
	value, err := core.ToValue(lent.table)
	if err != nil {
		return fmt.Errorf("%s.%s: %w", lent.owner.name, lent.name, err)
	}
	if err = c.setMember(lent.owner, lent.name, value); err == nil {
		lent.value, lent.changes = value, c.changes
	}
	return err
}

// assign is `req.name = value` or `res.name = value`.
func (c *call) assign(L *glua.LState, owner *viewType) int {
	name := L.CheckString(2)
	value, err := core.ToValue(L.Get(3))
	if err != nil {
		core.Raisef(L, "%s.%s: %w", owner.name, name, err)
	}
	c.forget(owner, name)
	c.applyCopiesSoFar()
	core.RaiseIf(L, c.setMember(owner, name, value))
	if table, isTable := L.Get(3).(*glua.LTable); isTable {
		c.copies = append(c.copies, memberCopy{owner, name, table, value, c.changes})
	}
	return 0
}

func (c *call) setMember(owner *viewType, name string, value engine.Value) error {
	v := c.views()
	var view protocolView
	switch owner {
	case &v.response:
		view = c.res
	case &v.request:
		view = c.req.Detail
	}
	editor, isEditor := view.(engine.Editor)
	exists := false
	if view != nil {
		_, exists = view.Field(name)
	}
	switch {
	case owner == &v.request && !exists && !hasMember(requestClass(), name):
		return fmt.Errorf("req.%s cannot be set; keep values of your own in the table req.ctx", name)
	case !isEditor || !exists:
		return fmt.Errorf("%s.%s cannot be set", owner.name, name)
	case owner == &v.request && c.point.hook != hookRequest:
		return fmt.Errorf("req.%s cannot be set in the %s hook: a request can change only in the request hook", name, c.point.hook)
	}
	c.changes++
	warnOfTTLs(c.point.rt.VM.Running(), value)
	if err := editor.SetField(name, value); err != nil {
		return fmt.Errorf("%s.%s: %w", owner.name, name, err)
	}
	return nil
}

// warnOfTTLs looks at the fields named ttl, which count seconds on every protocol.
func warnOfTTLs(L *glua.LState, value engine.Value) {
	for _, item := range value.Items() {
		warnOfTTLs(L, item)
	}
	core.WarnOfMilliseconds(L, "ttl", value.Get("ttl").Number(), time.Second)
}

// matches reports whether a Lua value still holds what value does. It allocates nothing for a list.
func matches(given glua.LValue, value engine.Value) bool {
	switch v := given.(type) {
	case glua.LString:
		return value.Kind() == engine.TextValue && string(v) == value.Text()
	case glua.LNumber:
		return value.Kind() == engine.NumberValue && (float64(v) == value.Number() || math.IsNaN(float64(v)) && math.IsNaN(value.Number()))
	case glua.LBool:
		return value.Kind() == engine.BoolValue && bool(v) == value.Bool()
	case *glua.LTable:
		return tableMatches(v, value)
	}
	return given == glua.LNil && value.Kind() == engine.NilValue
}

func tableMatches(table *glua.LTable, value engine.Value) bool {
	if value.Kind() != engine.ListValue && value.Kind() != engine.RecordValue {
		return false
	}
	keys := 0
	for i, item := range value.Items() {
		if !matches(vm.Item(table, i+1), item) {
			return false
		}
		if item.Kind() != engine.NilValue {
			keys++
		}
	}
	for _, field := range value.Fields() {
		if !matches(table.RawGetString(field.Name), field.Value) {
			return false
		}
		if field.Value.Kind() != engine.NilValue {
			keys++
		}
	}
	table.ForEach(func(_, _ glua.LValue) { keys-- })
	return keys == 0
}
