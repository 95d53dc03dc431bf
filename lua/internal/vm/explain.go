package vm

import (
	lua "github.com/yuin/gopher-lua"
)

func explain(_ *lua.LState, message string) string { return message }
