// Package dns binds the DNS front end: its listeners and settings, policy, view
// and hints, and the request that Lua rules see.
package dns

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	glua "github.com/yuin/gopher-lua"

	bindcache "github.com/hearthcache/hearth/lua/internal/bind/cache"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/hooks"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

const (
	portDNS, portDoT, portDoH = 53, 853, 443

	resolvConf = "/etc/resolv.conf"
	// maxGroups bounds the distinct sets of upstreams, which a rule function could make without end.
	maxGroups = 4096
)

// Binding is what a config says of DNS.
type Binding struct {
	// Server is nil for a host without front ends.
	Server *dns.Server
	// Config is staged, or in force. Call Changed after each change to it.
	Config  dns.Config
	Changed func()
	// Policy and Hints are the tables of those modules.
	Policy, Hints *core.Object
	// ExpectsValidation is whether Knot would validate answers under this config.
	ExpectsValidation bool

	rt     *core.Runtime
	net    *bindnet.Binding
	groups map[string]*upstream.Group // by identity
	rules  ruleState
	hints  hintState
	types  knotTypes
	// clientsSet is whether net.dns_clients was assigned.
	clientsSet bool
	// systemChecked is set once Fallback follows the listeners.
	systemChecked bool
	// watching ends the goroutines that watch files.
	watching context.Context
}

// Bind adds the listener kinds, the modules, and the DNS settings of net and cache.
func Bind(rt *core.Runtime, scripts *hooks.Scripts, net *bindnet.Binding, cache *bindcache.Binding, server *dns.Server) *Binding {
	b := &Binding{Server: server, Config: dns.DefaultConfig(), rt: rt, net: net, groups: map[string]*upstream.Group{}}
	b.Changed = rt.OnSwap(b.apply)
	var stopWatching func()
	b.watching, stopWatching = context.WithCancel(context.Background())
	rt.OnClose(stopWatching)
	b.bindKinds()
	b.bindKnotTypes()
	b.bindSettings(cache)
	b.bindPolicy(scripts)
	b.bindView()
	b.bindHints()
	net.OnChange(func() {
		b.systemChecked = false
		b.warnOfRefusedClients()
		b.Changed()
	})
	if server != nil {
		// An operator who clears the cache wants failed names tried again too.
		cache.OnClear(server.ForgetFailures)
	}
	rt.OnVerify(func() error {
		b.warnOfRefusedClients()
		b.warnOfUselessUpstreams()
		return nil
	})
	return b
}

func (b *Binding) bindKinds() {
	for _, kind := range []bindnet.Kind{
		{
			Name: "dns", Port: portDNS, Transports: []string{"udp", "tcp"},
			Aliases: map[string]string{"xdp": "there is no XDP; serving kind 'dns' on ordinary sockets"},
		},
		{Name: "tls", Port: portDoT, TLS: bindnet.TLSAlways},
		{Name: "doh2", Port: portDoH, TLS: bindnet.TLSByDefault, Aliases: map[string]string{"doh": "", "doh_legacy": ""}},
	} {
		kind.Protocol, kind.Frontend, kind.Place = "dns", b.Server, bindnet.AddressOnly
		b.net.AddKind(kind)
	}
}

func (b *Binding) apply() {
	if b.Server == nil {
		return
	}
	rules := &b.Config.Policy
	if rules.ForwardsAll() {
		rules.Fallback, b.systemChecked = nil, false
	} else if !b.systemChecked {
		rules.Fallback, b.systemChecked = b.systemResolvers(), true
	}
	config := b.Config
	config.Policy.Hints = b.hints.publish()
	if rules.Fallback != nil {
		config.Groups = append(slices.Clip(config.Groups), rules.Fallback)
	}
	b.Server.Configure(config)
}

// systemResolvers returns nil if there are none but Hearth itself, or nobody to ask them for.
func (b *Binding) systemResolvers() *upstream.Group {
	if !b.net.Serves("dns") {
		return nil
	}
	targets, err := upstream.SystemTargets(resolvConf, b.isOwnAddress)
	if len(targets) == 0 {
		if err == nil {
			err = fmt.Errorf("%s names no resolver but Hearth itself", resolvConf)
		}
		b.rt.Warn(nil, "DNS queries that no rule forwards will fail: %v; add policy.add(policy.all(policy.FORWARD('address')))", err)
		return nil
	}
	group := upstream.NewGroup(targets...)
	if old := b.Config.Policy.Fallback; old == nil || old.Identity() != group.Identity() {
		b.rt.Log.Info("DNS queries that no rule forwards go to the system's resolvers: " + group.String())
	}
	return group
}

// isOwnAddress reports whether a query sent there would reach one of our listeners.
func (b *Binding) isOwnAddress(target netip.AddrPort) bool {
	address := target.Addr().WithZone("")
	return slices.ContainsFunc(b.net.Listeners(), func(s bindnet.Listener) bool {
		bound := s.Address.Addr().WithZone("")
		if s.Protocol != "dns" || s.Address.Port() != target.Port() || bound.Is4() != address.Is4() {
			return false
		}
		return bound == address || bound.IsUnspecified() && isLocalAddress(address) || address.IsUnspecified() && bound.IsLoopback()
	})
}

func (b *Binding) warnOfRefusedClients() {
	rules := &b.Config.Policy
	if b.clientsSet || len(rules.Views) > 0 {
		return
	}
	for _, s := range b.net.Listeners() {
		address := s.Address.Addr().WithZone("")
		if s.Protocol == "dns" && s.Path == "" && !slices.ContainsFunc(rules.Clients, func(p netip.Prefix) bool { return p.Contains(address) }) {
			b.rt.Warn(nil, "%s%s may be reached from public addresses, but only loopback and private clients are served; net.dns_clients or view:addr says who is",
				b.net.Where(s), s.Address)
		}
	}
}

func (b *Binding) warnOfUselessUpstreams() {
	config := &b.Config
	for _, group := range config.Groups {
		addresses := group.Addresses(&config.Upstream)
		if len(addresses) == 0 {
			b.rt.Warn(nil, "DNS queries forwarded to %s will fail: net.ipv4 and net.ipv6 rule out every address", group)
		}
		if i := slices.IndexFunc(addresses, b.isOwnAddress); i >= 0 {
			b.rt.Warn(nil, "DNS upstream %s is Hearth's own listener, so queries forwarded there come back", addresses[i])
		}
	}
}

// group returns the one Group of these targets, which prefetches can then find.
func (b *Binding) group(L *glua.LState, targets []upstream.Target) *upstream.Group {
	group := upstream.NewGroup(targets...)
	if known := b.groups[group.Identity()]; known != nil {
		return known
	}
	if len(b.groups) == maxGroups {
		core.Raisef(L, "a config may forward to at most %d different sets of upstreams", maxGroups)
	}
	b.groups[group.Identity()], b.Config.Groups = group, append(b.Config.Groups, group)
	b.Changed()
	return group
}
