package lua

import (
	"github.com/hearthcache/hearth/engine"
	bindadmin "github.com/hearthcache/hearth/lua/internal/bind/admin"
	bindcache "github.com/hearthcache/hearth/lua/internal/bind/cache"
	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	bindhttp "github.com/hearthcache/hearth/lua/internal/bind/http"
	"github.com/hearthcache/hearth/lua/internal/bind/knot"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	bindresp "github.com/hearthcache/hearth/lua/internal/bind/resp"
	"github.com/hearthcache/hearth/lua/internal/bind/std"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/hooks"
	"github.com/hearthcache/hearth/lua/internal/lib"
)

// config is one evaluation of a config: its runtime, and the bindings that the host itself asks.
type config struct {
	*core.Runtime
	scripts *hooks.Scripts
	std     *std.Binding
	net     *bindnet.Binding
	cache   *bindcache.Binding
	http    *bindhttp.Binding
}

// newConfig gives a fresh Lua state the whole API. Each binding keeps its own staged
// state, and is handed the bindings that it builds on. Their checks run in this order.
func (h *Host) newConfig(dir, path string) *config {
	rt := core.New(core.Host{
		Engine: h.Engine, Modules: h.Modules, RunDir: h.RunDir, Stdout: h.Stdout, Offline: h.Offline,
		Current: h.currentRuntime, AwaitLoad: h.awaitLoad,
	}, dir)
	c := &config{Runtime: rt, scripts: hooks.Bind(rt)}
	c.std = std.Bind(rt, c.scripts, std.Process{
		Version: h.Version, LogLevel: h.LogLevel, BaseLevel: h.baseLevel, Stats: &h.custom,
		Quit: h.quit, Reload: h.Reload, HandOver: h.HandOver,
	})
	c.net = bindnet.Bind(rt, h.sockets)
	c.cache = bindcache.Bind(rt, c.net, bindcache.Server{Persist: h.Persist, Save: h.Save, Resized: h.Resized})
	dns := binddns.Bind(rt, c.scripts, c.net, c.cache, h.DNS)
	knot.Bind(rt, c.scripts, c.net, c.cache, dns, knot.Origin{Path: path, AsKnot: h.Knot})
	bindresp.Bind(rt, c.net, h.RESP)
	c.http = bindhttp.Bind(rt, c.net, h.HTTP)
	bindadmin.Bind(rt, c.net, h.Admin)
	lib.Bind(rt, lib.Server{Shared: h.libraries, Query: binddns.Query(h.DNS), Listeners: c.endpoints})
	c.net.AddKind(bindnet.Kind{
		Name: kindControl, Frontend: h.control, TLS: bindnet.TLSNever,
		Place: bindnet.PathOnly, WhyPathOnly: "a control socket runs any Lua it is sent",
	})
	return c
}

func (c *config) endpoints() (endpoints []engine.Endpoint) {
	for _, listener := range c.net.Listeners() {
		endpoints = append(endpoints, engine.Endpoint{Address: listener.Address, Path: listener.Path})
	}
	return endpoints
}

func (h *Host) currentRuntime() *core.Runtime {
	if live := h.current.Load(); live != nil {
		return live.Runtime
	}
	return nil
}

func (h *Host) quit() {
	if h.Quit != nil {
		h.Quit()
	}
}
