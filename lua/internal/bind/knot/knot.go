// Package knot binds the rest of Knot Resolver's interface: kres, resolve, layers,
// trust anchors and its smaller modules.
package knot

import (
	bindcache "github.com/hearthcache/hearth/lua/internal/bind/cache"
	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/hooks"
)

type binding struct {
	rt      *core.Runtime
	scripts *hooks.Scripts
	net     *bindnet.Binding
	cache   *bindcache.Binding
	dns     *binddns.Binding
	// waivesValidation is whether the config has turned Knot's validation off.
	waivesValidation bool
}

// Bind adds the globals and modules.
func Bind(rt *core.Runtime, scripts *hooks.Scripts, net *bindnet.Binding, cache *bindcache.Binding, dns *binddns.Binding) {
	b := &binding{rt: rt, scripts: scripts, net: net, cache: cache, dns: dns}
	b.bindKres()
	b.bindResolve()
	b.bindLayers()
	b.bindKnotModules()
	b.bindRootHints()
	b.bindProxyAllowed()
	b.bindTrustAnchors()
	rt.WhenLive(func() {
		if dns.ExpectsValidation && !b.waivesValidation && !rt.Host.Offline {
			rt.Log.Info("DNS answers are not validated here: DNSSEC is left to the upstreams")
		}
	})
}
