package vm

import (
	"sync"

	lua "github.com/yuin/gopher-lua"
)

// The interpreter keeps every whole-number key below a bound in a dense array, so
// one large key costs memory for all that are smaller. With the bound lowered, a
// long list goes on among the table's other keys, where the interpreter's Len,
// Append and RawGetInt do not look. Length, Append and Item do.
const denseKeys = 1<<20 - 1

// limitDenseKeys must run before the first table is made. The bound is the process's.
var limitDenseKeys = sync.OnceFunc(func() {
	lua.MaxArrayIndex = denseKeys + 1
})

// Item returns table[i], without metamethods.
func Item(table *lua.LTable, i int) lua.LValue {
	if i < 1 || i > denseKeys {
		return table.RawGetH(lua.LNumber(i))
	}
	return table.RawGetInt(i)
}

// Length is Lua's # for a table, without metamethods.
func Length(L *lua.LState, table *lua.LTable) int {
	length := table.Len()
	if length < denseKeys {
		// Len passes over every place that t[#t] = nil has emptied, so drop one.
		table.Remove(length + 1)
		return length
	}
	// A long list that grows or shrinks is asked again and again.
	s := threadOf(L).state
	for _, guess := range [...]int{s.lastLength + 1, s.lastLength, s.lastLength - 1} {
		if guess >= denseKeys && Item(table, guess) != lua.LNil && Item(table, guess+1) == lua.LNil {
			s.lastLength = guess
			return guess
		}
	}
	step := 1
	for ; step < 1<<29 && Item(table, length+step) != lua.LNil; step *= 2 {
		length += step
	}
	for ; step > 0; step /= 2 {
		if Item(table, length+step) != lua.LNil {
			length += step
		}
	}
	s.lastLength = length
	return length
}

// Append adds a value to the end of a list of any length.
func Append(L *lua.LState, table *lua.LTable, value lua.LValue) {
	table.RawSetInt(Length(L, table)+1, value)
}

// Remove takes out the item at a position within a list of any length, and returns it.
func Remove(L *lua.LState, table *lua.LTable, position int) lua.LValue {
	length, removed := Length(L, table), Item(table, position)
	if position <= denseKeys {
		table.Remove(position)
	}
	for i := max(position, denseKeys); i <= length; i++ {
		table.RawSetInt(i, Item(table, i+1))
	}
	return removed
}

// lengthOperator is #.
func lengthOperator(L *lua.LState) int {
	value := L.Get(1)
	if text, ok := value.(lua.LString); ok {
		return push(L, lua.LNumber(len(text)))
	}
	table, isTable := value.(*lua.LTable)
	if !isTable || table.Metatable != lua.LNil {
		if method := L.GetMetaField(value, "__len"); method != lua.LNil {
			return push(L, callOne(L, method, value))
		}
	}
	if !isTable {
		raisef(L, "attempt to get length of a %s value", value.Type())
	}
	return push(L, lua.LNumber(Length(L, table)))
}

func nextItem(L *lua.LState) int {
	i := L.CheckInt(2) + 1
	if value := Item(L.CheckTable(1), i); value != lua.LNil {
		return push(L, lua.LNumber(i), value)
	}
	return 0
}

func isDense(key lua.LValue) bool {
	n, ok := key.(lua.LNumber)
	return ok && n >= 1 && n <= denseKeys && n == lua.LNumber(int(n))
}

// Next is Lua's next. The interpreter's skips a key if the dense array has shrunk to below the last one.
func Next(table *lua.LTable, last lua.LValue) (key, value lua.LValue) {
	if key, value = table.Next(last); isDense(key) || !isDense(last) || table.RawGet(last) != lua.LNil {
		return key, value
	}
	if length := table.Len(); length > 0 {
		return table.Next(lua.LNumber(length))
	}
	return table.Next(lua.LNil)
}

func nextPair(L *lua.LState) int {
	if key, value := Next(L.CheckTable(1), L.Get(2)); key != lua.LNil {
		return push(L, key, value)
	}
	return push(L, lua.LNil)
}
