package vm

import lua "github.com/yuin/gopher-lua"

// patchCoercions has select and math read strings as numbers by Lua's rules. The library
// goes by Go's, in which "010" is 8 and "1_0" is 10.
func (s *State) patchCoercions() {
	selectValues := original(s.L.G.Global, "select")
	s.L.SetGlobal("select", s.L.NewFunction(func(L *lua.LState) int {
		if text, isText := L.Get(1).(lua.LString); isText && text != "#" {
			L.Replace(1, lua.LNumber(checkNumber(L, 1)))
		}
		return selectValues(L)
	}))
	s.library("math").ForEach(func(_, member lua.LValue) {
		if fn, ok := member.(*lua.LFunction); ok {
			fn.GFunction = withNumbers(fn.GFunction)
		}
	})
}

// withNumbers converts a function's string arguments before it sees them.
func withNumbers(inner lua.LGFunction) lua.LGFunction {
	return func(L *lua.LState) int {
		for i := 1; i <= L.GetTop(); i++ {
			if L.Get(i).Type() == lua.LTString {
				L.Replace(i, lua.LNumber(checkNumber(L, i)))
			}
		}
		return inner(L)
	}
}
