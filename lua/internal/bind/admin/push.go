package admin

import (
	glua "github.com/yuin/gopher-lua"

	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/admin"
)

func bindPush(rt *core.Runtime, net *bindnet.Binding, server *admin.Server) {
	options := admin.PushOptions()
	settings := options.Defaults()
	changed := rt.OnSwap(func() {
		if err := server.SetPush(settings); err != nil {
			rt.Log.Error("net.metrics_push: " + err.Error())
		}
	})
	net.Object.Function("metrics_push", "(options)",
		"Sends the metrics to a collector, as a table says: url, interval, labels. false ends that. Returns the settings.",
		func(L *glua.LState) int {
			switch given := L.Get(1); given {
			case glua.LNil:
			case glua.LFalse:
				settings = options.Defaults()
			default:
				next := core.CheckSettings(L, "net.metrics_push", options, settings, given)
				if !next.Given("url") {
					core.Raisef(L, "net.metrics_push: url is missing")
				}
				settings = next
			}
			changed()
			return core.Results(L, core.FromValue(L, options.Show(settings)))
		})
}
