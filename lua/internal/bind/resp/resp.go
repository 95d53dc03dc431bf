// Package resp binds the Redis front end: its listeners and the global resp.
package resp

import (
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/resp"
)

type binding struct {
	rt               *core.Runtime
	config           resp.Config
	upstream, limits engine.Settings
}

func declareLimits() engine.Options {
	limit := func(name string, least float64, usual int, help string) engine.Option {
		return engine.Option{Name: name, Type: engine.IntOption, Min: least, Max: 1<<31 - 1, Default: engine.Number(usual), Help: help}
	}
	return engine.Options{
		limit("max_bulk", 1024, resp.DefaultMaxBulk, "The longest argument, in bytes."),
		limit("max_inline", 1024, resp.DefaultMaxInline, "The longest inline command, in bytes."),
		limit("max_input", 1024, resp.DefaultMaxInput, "The most bytes that one client may have sent ahead."),
		limit("max_cached_reply", 1, resp.DefaultMaxCachedReply, "The longest reply that is cached, in bytes."),
		limit("max_clients", 1, resp.DefaultMaxClients, "The most clients at a time."),
	}
}

// Bind adds the listener kind and the global.
func Bind(rt *core.Runtime, net *bindnet.Binding, server *resp.Server) {
	limitOptions := declareLimits()
	b := &binding{rt: rt, limits: limitOptions.Defaults()}
	net.AddKind(bindnet.Kind{Name: "resp", Protocol: "resp", Frontend: server})
	changed := rt.OnSwap(func() { server.Configure(b.config) })
	setLimits := func(L *glua.LState, owner string, table glua.LValue) {
		b.limits = core.CheckSettings(L, owner, limitOptions, b.limits, table)
		get := func(name string) int { return int(b.limits.Int(name)) }
		b.config.Limits = resp.Limits{
			MaxBulk: get("max_bulk"), MaxInline: get("max_inline"), MaxInput: get("max_input"),
			MaxCachedReply: get("max_cached_reply"), MaxClients: get("max_clients"),
		}
		changed()
	}

	o := rt.GuardedObject("resp", "The Redis proxy.")
	o.Function("upstream", "(address | options)", "Sets the Redis behind the proxy. With no argument, returns its options.", func(L *glua.LState) int {
		if L.GetTop() == 0 {
			return core.Results(L, core.FromValue(L, b.showUpstream()))
		}
		if err := b.setUpstream(L); err != nil {
			core.Raisef(L, "resp.upstream: %w", err)
		}
		changed()
		return core.Results(L, glua.LTrue)
	})
	o.Function("config", "(options)", "Changes the given limits, keeps the others, and returns them all.", func(L *glua.LState) int {
		setLimits(L, "resp.config", L.Get(1))
		return core.Results(L, core.FromValue(L, limitOptions.Show(b.limits)))
	})
	for _, option := range limitOptions {
		o.Property(option.Name, option.Help,
			func(L *glua.LState) glua.LValue { return core.FromValue(L, b.limits.Value(option.Name)) },
			func(L *glua.LState, value glua.LValue) {
				table := L.NewTable()
				table.RawSetString(option.Name, value)
				setLimits(L, "resp", table)
			})
	}
	rt.OnVerify(func() error {
		if b.config.Upstream == nil && net.Serves("resp") {
			rt.Warn(nil, "there is a resp listener but no resp.upstream(...), so every Redis command will get an error")
		}
		return nil
	})
}
