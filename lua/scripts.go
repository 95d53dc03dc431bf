package lua

import glua "github.com/yuin/gopher-lua"

type scriptState struct{}

func bindScripts(*runtime) {}

// findScriptModule returns nil if there is no such file.
func (rt *runtime) findScriptModule(*glua.LState, string) (*module, error) { return nil, nil }
