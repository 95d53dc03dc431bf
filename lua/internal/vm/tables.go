package vm

import (
	"sort"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// patchTables replaces the functions that go by the length of the library's backing
// array, which is longer than #t once the last item has been set to nil, and
// shorter for a long list.
func (s *State) patchTables() {
	library := s.L.SetFuncs(s.library("table"), functions{
		"concat": tableConcat, "insert": tableInsert, "maxn": tableMaxN,
		"remove": tableRemove, "sort": tableSort, "unpack": tableUnpack,
		"getn": func(L *lua.LState) int { return push(L, lua.LNumber(Length(L, L.CheckTable(1)))) },
	})
	iterator := s.L.NewFunction(nextItem)
	s.L.SetGlobal("ipairs", s.L.NewFunction(func(L *lua.LState) int { return push(L, iterator, L.CheckTable(1), lua.LNumber(0)) }))
	next := s.L.NewFunction(nextPair)
	s.L.SetGlobal("next", s.L.NewFunction(nextPair))
	s.L.SetGlobal("pairs", s.L.NewFunction(func(L *lua.LState) int { return push(L, next, L.CheckTable(1), lua.LNil) }))
	s.L.SetGlobal("unpack", library.RawGetString("unpack"))
}

func tableConcat(L *lua.LState) int {
	table, separator := L.CheckTable(1), optText(L, 2, "")
	first, last := optInt(L, 3, 1), optInt(L, 4, Length(L, table))
	var out strings.Builder
	for i := first; i <= last; i++ {
		item := Item(table, i)
		text, ok := ToText(item)
		if !ok {
			raisef(L, "invalid value (%s) at index %d in table for 'concat'", item.Type(), i)
		}
		CheckSize(L, out.Len()+len(text)+len(separator))
		if i > first {
			out.WriteString(separator)
		}
		out.WriteString(text)
	}
	return push(L, lua.LString(out.String()))
}

func tableInsert(L *lua.LState) int {
	table := L.CheckTable(1)
	switch L.GetTop() {
	case 2:
		Append(L, table, L.Get(2))
	case 3:
		position, length := checkInt(L, 2), Length(L, table)
		for i := length; i >= max(position, denseKeys) && position >= 1; i-- {
			table.RawSetInt(i+1, Item(table, i))
		}
		if position < 1 || position > min(length, denseKeys) {
			table.RawSetInt(position, L.Get(3))
			break
		}
		// Insert lengthens the dense array, which must stay within its bound. That
		// place is empty, or its item has been moved on above.
		table.Remove(denseKeys)
		table.Insert(position, L.Get(3))
	default:
		raisef(L, "wrong number of arguments to 'insert'")
	}
	return 0
}

func tableRemove(L *lua.LState) int {
	table := L.CheckTable(1)
	length := Length(L, table)
	position := optInt(L, 2, length)
	if position < 1 || position > length {
		return 0
	}
	return push(L, Remove(L, table, position))
}

func tableMaxN(L *lua.LState) int {
	var largest lua.LNumber
	L.CheckTable(1).ForEach(func(key, _ lua.LValue) {
		if n, ok := key.(lua.LNumber); ok {
			largest = max(largest, n)
		}
	})
	return push(L, largest)
}

func tableSort(L *lua.LState) int {
	table, less := L.CheckTable(1), L.OptFunction(2, nil)
	items := make([]lua.LValue, Length(L, table))
	for i := range items {
		items[i] = Item(table, i+1)
	}
	sort.Slice(items, func(i, j int) bool {
		if less != nil {
			return lua.LVAsBool(callOne(L, less, items[i], items[j]))
		}
		CheckDeadline(L)
		return L.LessThan(items[i], items[j])
	})
	for i, item := range items {
		table.RawSetInt(i+1, item)
	}
	return 0
}

func tableUnpack(L *lua.LState) int {
	table := L.CheckTable(1)
	first, last := optInt(L, 2, 1), optInt(L, 3, Length(L, table))
	if last-first >= maxStackSlots/2 {
		raisef(L, "too many results to unpack")
	}
	for i := first; i <= last; i++ {
		L.Push(Item(table, i))
	}
	return max(last-first+1, 0)
}

// appendValues finishes a table constructor for rewrite: (table, count, ...).
func appendValues(L *lua.LState) int {
	table, count := L.CheckTable(1), L.CheckInt(2)
	for i := 3; i <= L.GetTop(); i++ {
		table.RawSetInt(count+i-2, L.Get(i))
	}
	return push(L, table)
}
