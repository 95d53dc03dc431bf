// Package admin binds the dashboard's listeners.
package admin

import (
	glua "github.com/yuin/gopher-lua"

	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/admin"
)

const kind = "webmgmt"

// Bind adds the listener kind, net.metrics_push, and Knot Resolver's spelling of the http module's namespace option.
// The rest follows from the module's spec.
func Bind(rt *core.Runtime, net *bindnet.Binding, server *admin.Server) {
	net.AddKind(bindnet.Kind{Name: kind, Frontend: server})
	bindPush(rt, net, server)
	rt.OnVerify(func() error {
		warnIfOpen(rt, net)
		warnOfIgnored(rt)
		return nil
	})
	rt.OnReread(func() { warnOfIgnored(rt) })
	net.OnChange(func() {
		if rt.Live() {
			warnIfOpen(rt, net)
		}
	})
	http := rt.Module("http")
	if http == nil {
		return
	}
	namespace := glua.LString("namespace")
	const help = "Settings of /metrics."
	prometheus := rt.NewObject("http.prometheus", help)
	prometheus.Property("namespace", "Sets http.namespace and turns http.knot_names on.",
		func(L *glua.LState) glua.LValue { return http.Object.Read(L, namespace) },
		func(L *glua.LState, value glua.LValue) {
			http.Object.Assign(L, namespace, value)
			http.Object.Assign(L, glua.LString("knot_names"), glua.LTrue)
		})
	prometheus.Property("finalize", "Not supported; what stats.set and stats.add count appears in /metrics.",
		func(*glua.LState) glua.LValue { return glua.LNil },
		func(L *glua.LState, _ glua.LValue) {
			rt.Warn(L, "http.prometheus.finalize is never called; what stats.set and stats.add count appears in /metrics")
		})
	http.Object.Constant("prometheus", help, prometheus.Table)
}

// warnIfOpen speaks up about a dashboard that other machines can read.
func warnIfOpen(rt *core.Runtime, net *bindnet.Binding) {
	if settings, loaded := rt.ModuleSettings("http"); loaded && settings.Given("token") {
		return
	}
	for _, listener := range net.Listeners() {
		if listener.Kind == kind && listener.Path == "" && !listener.Address.Addr().Unmap().IsLoopback() {
			rt.Warn(nil, "the dashboard on %s has no token, so whoever can reach it sees the names, keys and URLs that clients ask for; "+
				"set one with modules = { http = { token = '...' } }", listener.Address)
		}
	}
}

// warnOfIgnored speaks up about the http module's settings that have no effect.
func warnOfIgnored(rt *core.Runtime) {
	if settings, loaded := rt.ModuleSettings("http"); loaded {
		for _, warning := range admin.Warnings(settings) {
			rt.Warn(nil, "%s", warning)
		}
	}
}
