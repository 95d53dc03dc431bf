// Package dns binds the DNS front end: its listeners and settings, policy, view
// and hints, and the request that Lua rules see.
package dns

import (
	"context"
	"slices"

	bindcache "github.com/hearthcache/hearth/lua/internal/bind/cache"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/hooks"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

const (
	portDNS, portDoT, portDoH = 53, 853, 443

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
	recursion

	rt     *core.Runtime
	net    *bindnet.Binding
	groups map[string]*upstream.Group // by identity
	rules  ruleState
	hints  hintState
	types  knotTypes
	// changedSoon is Changed for what scripts do by the thousand.
	changedSoon func()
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
	b.changedSoon = rt.VM.Postponed(b.Changed)
	var stopWatching func()
	b.watching, stopWatching = context.WithCancel(context.Background())
	rt.OnClose(stopWatching)
	b.bindKinds()
	b.bindKnotTypes()
	b.bindSettings(cache)
	b.bindPolicy(scripts)
	b.bindView()
	b.bindHints()
	b.bindQueryLog()
	b.bindDnstap()
	net.OnChange(func() {
		b.systemChecked = false
		if rt.Live() { // a config is judged once it is whole
			b.warnOfRefusedClients()
		}
		b.Changed()
	})
	if server != nil {
		// An operator who clears the cache wants failed names tried again too.
		cache.OnClear(server.ForgetFailures)
		cache.OnClear(server.ForgetBlocked)
		cache.OnExplain("dns", b.explain)
	}
	if !rt.Host.Offline {
		rt.WhenLive(func() { go b.watchSystemResolvers() })
	}
	rt.OnVerify(func() error {
		b.warnOfMistakes()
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
		{Name: "doq", Port: portDoT, TLS: bindnet.TLSAlways, Transports: []string{"udp"}},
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
	if !b.needsSystemResolvers() {
		rules.Fallback, b.systemChecked = nil, false
	} else if !b.systemChecked {
		rules.Fallback, b.systemChecked = b.systemResolvers(), true
	}
	config := b.Config
	config.Policy.Hints = b.hints.publish()
	if rules.Fallback != nil {
		config.Groups = append(slices.Clip(config.Groups), rules.Fallback)
	}
	b.applyRecursion(&config)
	b.Server.Configure(config)
}

func (b *Binding) needsSystemResolvers() bool { return !b.Recurse && !b.rules.forwardsAll }
