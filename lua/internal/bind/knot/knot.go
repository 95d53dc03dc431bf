// Package knot binds the resolver and the rest of Knot Resolver's interface: kres,
// resolve, layers, trust anchors and its smaller modules.
package knot

import (
	bindcache "github.com/hearthcache/hearth/lua/internal/bind/cache"
	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/hooks"
	"github.com/hearthcache/hearth/protocols/dns"
)

type binding struct {
	rt      *core.Runtime
	scripts *hooks.Scripts
	net     *bindnet.Binding
	cache   *bindcache.Binding
	dns     *binddns.Binding
	// settings are the resolver's, in the DNS binding's config.
	settings *dns.ResolverSettings
	switches *core.Settings

	recursion, validation feature
	// builtInRoot is set while the root's anchor is the one that Hearth came with.
	builtInRoot bool
	// waivesValidation is whether the config has turned Knot's validation off.
	waivesValidation bool
}

// Origin is where a config comes from.
type Origin struct {
	// Path is the file, if it is one.
	Path string
	// AsKnot starts from Knot's defaults.
	AsKnot bool
}

// Bind adds the globals and modules.
func Bind(rt *core.Runtime, scripts *hooks.Scripts, net *bindnet.Binding, cache *bindcache.Binding, dns *binddns.Binding, origin Origin) {
	b := &binding{rt: rt, scripts: scripts, net: net, cache: cache, dns: dns, settings: &dns.Config.Resolver}
	b.bindFeatures()
	b.bindKres()
	b.bindResolve()
	b.bindLayers()
	b.bindKnotModules()
	b.bindResolver()
	b.bindIteration()
	b.bindTrustAnchors()
	b.bindRewriting()
	b.bindProxyAllowed()
	if net.StandardPorts = origin.AsKnot; origin.AsKnot {
		b.setSwitch(nil, "recurse", true)
		b.setSwitch(nil, "validate", true)
	}
	rt.OnVerify(func() error {
		b.warnOfLostDefaults(origin.Path)
		return nil
	})
	rt.WhenLive(func() {
		if dns.ExpectsValidation && !dns.Validates() && !b.waivesValidation && !rt.Host.Offline {
			rt.Log.Info("DNS answers are not validated here: DNSSEC is left to the upstreams")
		}
	})
}
