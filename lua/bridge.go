package lua

import (
	"context"
	"errors"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// BridgeFunc is a call between Go and Lua, on plain data.
type BridgeFunc func(ctx context.Context, args ...engine.Value) (engine.Value, error)

// Bridge lets a tool such as `hearth test` drive the live config. It runs source,
// which is given outward as a Lua function and returns the function that inward calls.
// outward runs without the Lua lock, and both may run concurrently. Load must have succeeded.
func (h *Host) Bridge(name, source string, outward BridgeFunc) (inward BridgeFunc, err error) {
	rt := h.lockCurrent().Runtime
	defer rt.VM.Unlock()
	chunk, err := rt.VM.LoadString(source, name)
	if err != nil {
		return nil, err
	}
	fn, err := rt.VM.CallOne(core.CommandDeadline, chunk, rt.VM.L.NewFunction(func(L *glua.LState) int {
		args := core.CheckValues(L, 1)
		var result engine.Value
		var err error
		rt.Reread()
		rt.VM.Wait(L, name, func(ctx context.Context) { result, err = outward(ctx, args...) })
		if err != nil {
			return core.Results(L, glua.LNil, glua.LString(err.Error()))
		}
		return core.Results(L, core.FromValue(L, result))
	}))
	if err == nil && fn.Type() != glua.LTFunction {
		err = errors.New(name + " returns no function")
	}
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context, args ...engine.Value) (engine.Value, error) {
		rt.VM.Lock()
		defer rt.VM.Unlock()
		converted := make([]glua.LValue, len(args))
		for i, arg := range args {
			converted[i] = core.FromValue(rt.VM.L, arg)
		}
		rt.VM.AllowBackgroundWaiting(ctx)
		result, err := rt.VM.CallOne(core.CommandDeadline, fn, converted...)
		if err != nil {
			return engine.Value{}, err
		}
		return core.ToValue(result)
	}, nil
}
