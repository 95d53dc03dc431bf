// Package resp binds the Redis front end: its listeners and the global resp.
package resp

import (
	"math"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/resp"
)

type binding struct {
	rt       *core.Runtime
	config   resp.Config
	upstream engine.Settings
}

func settings() engine.Options {
	size := func(name string, least float64, usual int, help string) engine.Option {
		return engine.Option{Name: name, Type: engine.SizeOption, Min: least, Max: math.MaxInt32, Default: engine.Number(usual), Help: help}
	}
	return engine.Options{
		size("max_bulk", 1024, resp.DefaultMaxBulk, "The longest argument."),
		size("max_inline", 1024, resp.DefaultMaxInline, "The longest inline command."),
		size("max_input", 1024, resp.DefaultMaxInput, "The most that one client may have sent ahead."),
		size("max_cached_reply", 1, resp.DefaultMaxCachedReply, "The longest reply that is cached."),
		{Name: "max_clients", Type: engine.IntOption, Min: 1, Max: math.MaxInt32, Default: engine.Number(resp.DefaultMaxClients), Help: "The most clients at a time."},
		{
			Name: "slow_threshold", Type: engine.DurationOption, Min: 1, Max: math.MaxInt32, Default: engine.Number(resp.DefaultSlowThreshold.Milliseconds()),
			Help: "A command that takes this long enters the slow log.",
		},
	}
}

// Bind adds the listener kind and the global.
func Bind(rt *core.Runtime, net *bindnet.Binding, server *resp.Server) {
	b := &binding{rt: rt}
	net.AddKind(bindnet.Kind{Name: "resp", Protocol: "resp", Frontend: server})
	changed := rt.OnSwap(func() { server.Configure(b.config) })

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
	o.Takes("upstream", upstreamOptions)
	o.Settings(settings(), func(s engine.Settings) error {
		get := func(name string) int { return int(s.Int(name)) }
		b.config.Limits = resp.Limits{
			MaxBulk: get("max_bulk"), MaxInline: get("max_inline"), MaxInput: get("max_input"),
			MaxCachedReply: get("max_cached_reply"), MaxClients: get("max_clients"),
		}
		b.config.SlowThreshold = s.Duration("slow_threshold")
		changed()
		return nil
	}).WithConfig()
	bindStats(o, server)
	rt.OnVerify(func() error {
		if b.config.Upstream == nil && net.Serves("resp") {
			rt.Warn(nil, "there is a resp listener but no resp.upstream(...), so every Redis command will get an error")
		}
		return nil
	})
}
