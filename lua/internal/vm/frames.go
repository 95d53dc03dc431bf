package vm

import (
	"iter"
	"reflect"

	lua "github.com/yuin/gopher-lua"
)

// frameField reads a number that the library keeps in a call frame but does not export.
func frameField(frame *lua.Debug, name string) int {
	return int(reflect.ValueOf(frame).Elem().FieldByName("frame").Elem().FieldByName(name).Int())
}

// frames walks the call stack from the running function outwards, across protected
// calls and coroutines. It yields each frame with its function.
func frames(L *lua.LState) iter.Seq2[*lua.Debug, *lua.LFunction] {
	return func(yield func(*lua.Debug, *lua.LFunction) bool) {
		for stack := L; ; {
			t := threadOf(stack)
			for level := 0; ; level++ {
				frame, ok := stack.GetStack(level)
				if !ok {
					break
				}
				value, _ := stack.GetInfo("Slf", frame, lua.LNil)
				fn, ok := value.(*lua.LFunction)
				if !ok {
					break
				}
				hidden := t != nil && fn == t.state.guard || frame.Source == wrapperSource
				if !hidden && !yield(frame, fn) {
					return
				}
				if !fn.IsG {
					level += frameField(frame, "TailCall")
				}
			}
			if t == nil || t.caller == nil {
				return
			}
			stack = t.caller.L
		}
	}
}

// Sources yields the file of each Lua function on the stack, innermost first.
func Sources(L *lua.LState) iter.Seq[string] {
	return func(yield func(string) bool) {
		for frame, fn := range frames(L) {
			if !fn.IsG && !yield(frame.Source) {
				return
			}
		}
	}
}

// frameAt returns the frame that Lua calls level: 0 is the running function.
func frameAt(L *lua.LState, level int) (*lua.Debug, *lua.LFunction) {
	for frame, fn := range frames(L) {
		if level == 0 {
			return frame, fn
		}
		level--
		if !fn.IsG {
			level -= frameField(frame, "TailCall")
		}
		if level < 0 {
			break
		}
	}
	return nil, nil
}
