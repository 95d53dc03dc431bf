package vm

import (
	lua "github.com/yuin/gopher-lua"
)

type functions = map[string]lua.LGFunction

// openLibraries opens the library's own, then replaces what differs from Lua 5.1.
func (s *State) openLibraries() {
	for _, open := range []lua.LGFunction{
		lua.OpenPackage, lua.OpenBase, lua.OpenTable, lua.OpenOs,
		lua.OpenString, lua.OpenMath, lua.OpenDebug, lua.OpenCoroutine,
	} {
		s.L.Push(s.L.NewFunction(open))
		s.L.Call(0, 0)
	}
	s.patchBase()
	s.patchLoaders()
	s.patchStrings()
	s.patchTables()
	s.patchMath()
	s.patchCoercions()
	s.patchOS()
	s.openIO()
	s.patchCoroutines()
	s.patchDebug()
	s.openBit()
}

func (s *State) library(name string) *lua.LTable {
	table, _ := s.L.GetGlobal(name).(*lua.LTable)
	return table
}

// original returns the library's own implementation of a function.
func original(library *lua.LTable, name string) lua.LGFunction {
	fn, _ := library.RawGetString(name).(*lua.LFunction)
	return fn.GFunction
}

func push(L *lua.LState, values ...lua.LValue) int {
	for _, value := range values {
		L.Push(value)
	}
	return len(values)
}

func argumentError(L *lua.LState, n int, cause string) {
	name := "?"
	if frame, ok := L.GetStack(0); ok {
		if _, err := L.GetInfo("n", frame, lua.LNil); err == nil {
			name = frame.Name
		}
	}
	raisef(L, "bad argument #%d to '%s' (%s)", n, name, cause)
}

func typeError(L *lua.LState, n int, want string) {
	got := "no value"
	if n <= L.GetTop() {
		got = L.Get(n).Type().String()
	}
	argumentError(L, n, want+" expected, got "+got)
}

// CheckText returns argument n, which must be a string or a number.
func CheckText(L *lua.LState, n int) string {
	text, ok := ToText(L.Get(n))
	if !ok {
		typeError(L, n, "string")
	}
	return text
}

func optText(L *lua.LState, n int, fallback string) string {
	if L.Get(n) == lua.LNil {
		return fallback
	}
	return CheckText(L, n)
}

func checkNumber(L *lua.LState, n int) float64 {
	number, ok := ToNumber(L.Get(n))
	if !ok {
		typeError(L, n, "number")
	}
	return number
}

// checkInt clamps, so that math.huge works as "to the end" and sums cannot overflow.
func checkInt(L *lua.LState, n int) int {
	const limit = 1 << 30
	return max(-limit, min(limit, int(max(-limit, min(limit, checkNumber(L, n))))))
}

func optInt(L *lua.LState, n, fallback int) int {
	if L.Get(n) == lua.LNil {
		return fallback
	}
	return checkInt(L, n)
}
