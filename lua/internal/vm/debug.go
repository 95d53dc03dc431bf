package vm

import (
	"fmt"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

const maxTracebackFrames = 20

// mendDebug makes stack levels count across protected calls, as they do in Lua.
func (s *State) mendDebug() {
	s.L.SetFuncs(s.library("debug"), functions{"getinfo": debugGetInfo, "traceback": debugTraceback})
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
