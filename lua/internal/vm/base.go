package vm

import (
	"io"
	"runtime/metrics"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

func (s *State) patchBase() {
	globals := s.L.G.Global
	globals.RawSetString("_printregs", lua.LNil)
	globals.RawSetString("_GOPHER_LUA_VERSION", lua.LNil)
	setMetatable := original(globals, "setmetatable")
	s.L.SetFuncs(globals, functions{
		"assert":         baseAssert,
		"collectgarbage": baseCollectGarbage,
		"error":          baseError,
		"pcall":          func(L *lua.LState) int { return s.protect(L, nil, 2) },
		"xpcall":         func(L *lua.LState) int { return s.protect(L, L.CheckAny(2), 3) },
		"print":          s.print,
		"tonumber":       baseToNumber,
		"tostring":       func(L *lua.LState) int { return push(L, lua.LString(ToString(L, L.CheckAny(1)))) },
		"setmetatable": func(L *lua.LState) int {
			L.CheckTable(1) // the library would set it for every value of the type
			return setMetatable(L)
		},
	})
}

// protect is pcall and xpcall. The callee's arguments start at firstArgument.
func (s *State) protect(L *lua.LState, handler lua.LValue, firstArgument int) int {
	t := s.borrow(L.CheckAny(1))
	defer s.release(t)
	t.handler = handler
	for i := firstArgument; i <= L.GetTop(); i++ {
		t.L.Push(L.Get(i))
	}
	if !s.run(t) {
		return push(L, lua.LFalse, t.failure.value)
	}
	L.Push(lua.LTrue)
	for i := 1; i <= t.L.GetTop(); i++ {
		L.Push(t.L.Get(i))
	}
	return t.L.GetTop() + 1
}

func baseAssert(L *lua.LState) int {
	if lua.LVAsBool(L.CheckAny(1)) {
		return L.GetTop()
	}
	if L.Get(2) == lua.LNil {
		raisef(L, "assertion failed!")
	}
	L.Error(L.Get(2), 0)
	return 0
}

func baseError(L *lua.LState) int {
	value := L.Get(1)
	if text, ok := ToText(value); ok && optInt(L, 2, 1) > 0 {
		if frame, _ := frameAt(L, optInt(L, 2, 1)); frame != nil && frame.CurrentLine > 0 {
			text = position(frame) + text
		}
		value = lua.LString(text)
	}
	L.Error(value, 0)
	return 0
}

// baseCollectGarbage never collects: that would be a collection of the whole cache.
func baseCollectGarbage(L *lua.LState) int {
	switch optText(L, 1, "collect") {
	case "count":
		heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
		metrics.Read(heap)
		return push(L, lua.LNumber(heap[0].Value.Uint64())/1024)
	case "step":
		return push(L, lua.LTrue)
	}
	return push(L, lua.LNumber(0))
}

func (s *State) print(L *lua.LState) int {
	parts := make([]string, L.GetTop())
	for i := range parts {
		parts[i] = ToString(L, L.Get(i+1))
	}
	_, _ = io.WriteString(s.output(), strings.Join(parts, "\t")+"\n") // print has no way to fail
	return 0
}

// ToString is Lua's tostring. It may raise, so call it from a bound function.
func ToString(L *lua.LState, value lua.LValue) string {
	if method := L.GetMetaField(value, "__tostring"); method != lua.LNil {
		value = callOne(L, method, value)
	}
	if text, ok := ToText(value); ok {
		return text
	}
	return value.String()
}

func baseToNumber(L *lua.LState) int {
	base := optInt(L, 2, 10)
	if base == 10 {
		if number, ok := ToNumber(L.CheckAny(1)); ok {
			return push(L, lua.LNumber(number))
		}
		return push(L, lua.LNil)
	}
	if base < 2 || base > 36 {
		argumentError(L, 2, "base out of range")
	}
	text := strings.ToLower(strings.Trim(CheckText(L, 1), spaces))
	if base == 16 {
		text = strings.TrimPrefix(text, "0x")
	}
	if number, err := strconv.ParseUint(text, base, 64); err == nil {
		return push(L, lua.LNumber(number))
	}
	if number, err := strconv.ParseInt(text, base, 64); err == nil {
		return push(L, lua.LNumber(number))
	}
	return push(L, lua.LNil)
}
