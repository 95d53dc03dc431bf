package vm

import (
	"fmt"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

const maxTracebackFrames = 20

// patchDebug makes stack levels count across protected calls, as they do in Lua.
func (s *State) patchDebug() {
	s.L.SetFuncs(s.library("debug"), functions{
		"getinfo":      debugGetInfo,
		"traceback":    debugTraceback,
		"getregistry":  func(L *lua.LState) int { return push(L, L.Get(lua.RegistryIndex)) },
		"gethook":      func(L *lua.LState) int { return push(L, lua.LNil, lua.LString(""), lua.LNumber(0)) },
		"sethook":      debugSetHook,
		"getmetatable": debugGetMetatable,
	})
}

// debugSetHook only removes the hook, which libraries do around code that they load.
func debugSetHook(L *lua.LState) int {
	if L.Get(1).Type() == lua.LTFunction || L.Get(2).Type() == lua.LTFunction {
		raisef(L, "debug.sethook cannot set a hook: this interpreter has none, and a deadline stops endless code")
	}
	return 0
}

// debugGetMetatable ignores the field __metatable.
func debugGetMetatable(L *lua.LState) int {
	switch value := L.CheckAny(1).(type) {
	case *lua.LTable:
		return push(L, value.Metatable)
	case *lua.LUserData:
		return push(L, value.Metatable)
	}
	return push(L, L.GetMetatable(L.Get(1)))
}

func debugGetInfo(L *lua.LState) int {
	fn, isFunction := L.Get(1).(*lua.LFunction)
	line := -1
	if !isFunction {
		var frame *lua.Debug
		if frame, fn = frameAt(L, checkInt(L, 1)); frame == nil {
			return push(L, lua.LNil)
		}
		line = frame.CurrentLine
	}
	source, name, what, first, last := "=[C]", "[C]", "C", -1, -1
	if !fn.IsG {
		name, what, first, last = fn.Proto.SourceName, "Lua", fn.Proto.LineDefined, fn.Proto.LastLineDefined
		source = "@" + name
		if first == 0 {
			what = "main"
		}
	}
	info := L.NewTable()
	info.RawSetString("source", lua.LString(source))
	info.RawSetString("short_src", lua.LString(name))
	info.RawSetString("what", lua.LString(what))
	info.RawSetString("currentline", lua.LNumber(line))
	info.RawSetString("linedefined", lua.LNumber(first))
	info.RawSetString("lastlinedefined", lua.LNumber(last))
	info.RawSetString("nups", lua.LNumber(len(fn.Upvalues)))
	info.RawSetString("func", fn)
	return push(L, info)
}

func debugTraceback(L *lua.LState) int {
	stack, skip := L, 1
	if coroutine, ok := L.Get(1).(*lua.LState); ok {
		stack, skip = coroutine, 0
		L.Remove(1)
	}
	var out strings.Builder
	if message, ok := ToText(L.Get(1)); ok {
		out.WriteString(message + "\n")
	} else if L.Get(1) != lua.LNil {
		return push(L, L.Get(1))
	}
	out.WriteString("stack traceback:")
	skip, shown := optInt(L, 2, skip), 0
	for frame, fn := range frames(stack) {
		if skip--; skip >= 0 || fn.IsG {
			continue
		}
		if shown++; shown > maxTracebackFrames {
			out.WriteString("\n\t...")
			break
		}
		if frame.LineDefined == 0 {
			fmt.Fprintf(&out, "\n\t%sin main chunk", position(frame))
		} else {
			fmt.Fprintf(&out, "\n\t%sin function <%s:%d>", position(frame), frame.Source, frame.LineDefined)
		}
	}
	return push(L, lua.LString(out.String()))
}
