package knot

import (
	"net/netip"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

func (b *binding) bindProxyAllowed() {
	allowed := engine.List()
	b.net.Object.Function("proxy_allowed", "(subnets)", "Sets or returns who may send a PROXY protocol header to DNS listeners, over UDP too.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			given := core.CheckOption(L, engine.Option{Name: "net.proxy_allowed", Type: engine.SubnetsOption}, L.Get(1))
			var subnets []netip.Prefix
			for _, text := range core.TextsOf(given) {
				subnets = append(subnets, netip.MustParsePrefix(text))
			}
			core.RaiseIf(L, b.net.AllowProxies("dns", subnets))
			allowed = given
		}
		return core.Results(L, core.FromValue(L, allowed))
	})
}
