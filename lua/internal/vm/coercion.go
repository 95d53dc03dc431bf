package vm

import (
	"math"

	lua "github.com/yuin/gopher-lua"
)

// patchCoercions has strings read as numbers by Lua's rules. The interpreter goes
// by Go's, in which "010" is 8 and "1_0" is 10. It asks metamethods first.
func (s *State) patchCoercions() {
	meta, _ := s.L.GetMetatable(lua.LString("")).(*lua.LTable)
	for event, compute := range map[string]func(a, b float64) float64{
		"__add": func(a, b float64) float64 { return a + b },
		"__sub": func(a, b float64) float64 { return a - b },
		"__mul": func(a, b float64) float64 { return a * b },
		"__div": func(a, b float64) float64 { return a / b },
		"__mod": func(a, b float64) float64 { return a - math.Floor(a/b)*b },
		"__pow": math.Pow,
		"__unm": func(a, _ float64) float64 { return -a },
	} {
		meta.RawSetString(event, s.L.NewFunction(func(L *lua.LState) int {
			left, right := L.Get(1), L.Get(L.GetTop())
			a, leftOK := ToNumber(left)
			b, rightOK := ToNumber(right)
			if leftOK && rightOK {
				return push(L, lua.LNumber(compute(a, b)))
			}
			if method := L.GetMetaField(right, event); right.Type() != lua.LTString && method != lua.LNil {
				return push(L, callOne(L, method, left, right))
			}
			if leftOK {
				left = right
			}
			raisef(L, "attempt to perform arithmetic on a %s value", left.Type())
			return 0
		}))
	}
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
