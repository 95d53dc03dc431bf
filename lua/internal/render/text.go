// Package render writes Lua values as text and JSON, and reads JSON. Its functions
// raise Lua errors, so they are for use inside bound functions.
package render

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	maxDepth = 100
	maxBytes = 64 << 20
)

// Contents names a metamethod that returns the table to write in place of its own.
const Contents = "__contents"

// writer holds what both notations need: the output, and the tables being written.
type writer struct {
	strings.Builder
	L    *lua.LState
	path []*lua.LTable
}

// enter reports false for a table that is inside itself.
func (w *writer) enter(table *lua.LTable) bool {
	if slices.Contains(w.path, table) {
		return false
	}
	if len(w.path) >= maxDepth {
		vm.Raise(w.L, fmt.Errorf("tables nest more than %d deep", maxDepth))
	}
	w.path = append(w.path, table)
	return true
}

func (w *writer) contents(table *lua.LTable) *lua.LTable {
	if method := w.L.GetMetaField(table, Contents); method != lua.LNil {
		w.L.Push(method)
		w.L.Call(0, 1)
		defer w.L.Pop(1)
		if replacement, isTable := w.L.Get(-1).(*lua.LTable); isTable {
			return replacement
		}
	}
	return table
}

func (w *writer) leave() { w.path = w.path[:len(w.path)-1] }

func (w *writer) checkLimits() {
	vm.CheckDeadline(w.L)
	if w.Len() > maxBytes {
		vm.Raise(w.L, fmt.Errorf("the result is larger than %d MB", maxBytes>>20))
	}
}

// split returns how many items a table has from 1 on, and its other keys in order.
func split(table *lua.LTable) (items int, keys []lua.LValue) {
	for vm.Item(table, items+1) != lua.LNil {
		items++
	}
	table.ForEach(func(key, _ lua.LValue) {
		if n, ok := key.(lua.LNumber); !ok || n < 1 || n > lua.LNumber(items) || n != lua.LNumber(int(n)) {
			keys = append(keys, key)
		}
	})
	slices.SortFunc(keys, func(a, b lua.LValue) int {
		x, _ := a.(lua.LNumber)
		y, _ := b.(lua.LNumber)
		return cmp.Or(cmp.Compare(a.Type(), b.Type()), cmp.Compare(x, y), strings.Compare(a.String(), b.String()))
	})
	return items, keys
}

// Text writes values as Knot Resolver's console does.
func Text(L *lua.LState, values ...lua.LValue) string {
	w := &writer{L: L}
	for i, value := range values {
		if i > 0 {
			w.WriteByte('\n')
		}
		w.text(value)
		if len(values) > 1 {
			fmt.Fprintf(w, "\t-- result # %d", i+1)
		}
	}
	return w.String()
}

func (w *writer) text(value lua.LValue) {
	w.checkLimits()
	if text, ok := value.(lua.LString); ok {
		w.quote(string(text))
		return
	}
	table, ok := value.(*lua.LTable)
	if !ok || w.L.GetMetaField(value, "__tostring") != lua.LNil {
		w.WriteString(vm.ToString(w.L, value))
		return
	}
	if !w.enter(table) {
		w.WriteString("nil --[[ a table that contains this one ]]")
		return
	}
	table = w.contents(table)
	indent := strings.Repeat("    ", len(w.path))
	items, keys := split(table)
	w.WriteString("{\n")
	for i := 1; i <= items; i++ {
		w.WriteString(indent)
		w.text(vm.Item(table, i))
		w.WriteString(",\n")
	}
	for _, key := range keys {
		w.WriteString(indent + "[")
		w.text(key)
		w.WriteString("] = ")
		w.text(table.RawGet(key))
		w.WriteString(",\n")
	}
	w.WriteString(indent[4:] + "}")
	w.leave()
}

// quote escapes all but printable ASCII, so that a cached key cannot steer the terminal.
func (w *writer) quote(text string) {
	w.WriteByte('\'')
	for i := range len(text) {
		if c := text[i]; c == '\n' || c >= ' ' && c <= '~' && c != '\'' && c != '\\' {
			w.WriteByte(c)
			continue
		}
		w.checkLimits()
		fmt.Fprintf(w, `\%03d`, text[i])
	}
	w.WriteByte('\'')
}
