package lua

import (
	"context"
	"fmt"
	"net/netip"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

const (
	resolvConf = "/etc/resolv.conf"
	// maxGroups bounds the distinct sets of upstreams, which a rule function could make without end.
	maxGroups = 4096
)

// dnsState is what a config says of DNS.
type dnsState struct {
	config dns.Config
	// changed follows each change to the state.
	changed func()
	groups  map[string]*upstream.Group // by identity

	rules ruleState
	hints hintState
	types knotTypes
	// clientsSet is whether net.dns_clients was assigned.
	clientsSet bool
	// expectsValidation is whether Knot would validate answers under this config.
	expectsValidation, waivesValidation bool
	// systemChecked is set once Fallback follows the listeners.
	systemChecked bool
	// watching ends the goroutines that watch files.
	watching context.Context
}

func bindDNS(rt *runtime) {
	d := &rt.dns
	d.config, d.groups = dns.DefaultConfig(), map[string]*upstream.Group{}
	d.changed = rt.onSwap(rt.applyDNS)
	var stopWatching func()
	d.watching, stopWatching = context.WithCancel(context.Background())
	rt.onClose(stopWatching)
	for _, bind := range []func(*runtime){
		bindKres, bindKnotTypes, bindDNSSettings, bindPolicy, bindView, bindHints, bindResolve, bindLayers,
		bindKnotModules, bindTrustAnchors,
	} {
		bind(rt)
	}
	rt.listeners.changed = append(rt.listeners.changed, func() {
		d.systemChecked = false
		rt.warnOfRefusedClients()
		d.changed()
	})
	rt.onVerify(func() error {
		rt.warnOfRefusedClients()
		rt.warnOfUselessUpstreams()
		return nil
	})
	rt.whenLive(func() {
		if d.expectsValidation && !d.waivesValidation && !rt.host.Offline {
			rt.log.Info("DNS answers are not validated here: DNSSEC is left to the upstreams")
		}
	})
}

func (rt *runtime) applyDNS() {
	d := &rt.dns
	if rt.host.DNS == nil {
		return
	}
	rules := &d.config.Policy
	if rules.ForwardsAll() {
		rules.Fallback, d.systemChecked = nil, false
	} else if !d.systemChecked {
		rules.Fallback, d.systemChecked = rt.systemResolvers(), true
	}
	config := d.config
	config.Policy.Hints = d.hints.publish()
	if rules.Fallback != nil {
		config.Groups = append(slices.Clip(config.Groups), rules.Fallback)
	}
	rt.host.DNS.Configure(config)
}

func (rt *runtime) servesDNS() bool {
	return slices.ContainsFunc(rt.listeners.specs, func(s listenerSpec) bool { return s.protocol() == "dns" })
}

// systemResolvers returns nil if there are none but Hearth itself, or nobody to ask them for.
func (rt *runtime) systemResolvers() *upstream.Group {
	if !rt.servesDNS() {
		return nil
	}
	targets, err := upstream.SystemTargets(resolvConf, rt.isOwnAddress)
	if len(targets) == 0 {
		if err == nil {
			err = fmt.Errorf("%s names no resolver but Hearth itself", resolvConf)
		}
		rt.warn(nil, "DNS queries that no rule forwards will fail: %v; add policy.add(policy.all(policy.FORWARD('address')))", err)
		return nil
	}
	group := upstream.NewGroup(targets...)
	if old := rt.dns.config.Policy.Fallback; old == nil || old.Identity() != group.Identity() {
		rt.log.Info("DNS queries that no rule forwards go to the system's resolvers: " + group.String())
	}
	return group
}

// isOwnAddress reports whether a query sent there would reach one of our listeners.
func (rt *runtime) isOwnAddress(target netip.AddrPort) bool {
	address := target.Addr().WithZone("")
	return slices.ContainsFunc(rt.listeners.specs, func(s listenerSpec) bool {
		bound := s.address.Addr().WithZone("")
		if s.protocol() != "dns" || s.address.Port() != target.Port() || bound.Is4() != address.Is4() {
			return false
		}
		return bound == address || bound.IsUnspecified() && isLocalAddress(address) || address.IsUnspecified() && bound.IsLoopback()
	})
}

func (rt *runtime) warnOfRefusedClients() {
	rules := &rt.dns.config.Policy
	if rt.dns.clientsSet || len(rules.Views) > 0 {
		return
	}
	for _, s := range rt.listeners.specs {
		address := s.address.Addr().WithZone("")
		if s.protocol() == "dns" && s.path == "" && !slices.ContainsFunc(rules.Clients, func(p netip.Prefix) bool { return p.Contains(address) }) {
			rt.warn(nil, "%s%s may be reached from public addresses, but only loopback and private clients are served; net.dns_clients or view:addr says who is",
				rt.listeners.where[s], s.address)
		}
	}
}

func (rt *runtime) warnOfUselessUpstreams() {
	config := &rt.dns.config
	for _, group := range config.Groups {
		addresses := group.Addresses(&config.Upstream)
		if len(addresses) == 0 {
			rt.warn(nil, "DNS queries forwarded to %s will fail: net.ipv4 and net.ipv6 rule out every address", group)
		}
		if i := slices.IndexFunc(addresses, rt.isOwnAddress); i >= 0 {
			rt.warn(nil, "DNS upstream %s is Hearth's own listener, so queries forwarded there come back", addresses[i])
		}
	}
}

// group returns the one Group of these targets, which prefetches can then find.
func (rt *runtime) group(L *glua.LState, targets []upstream.Target) *upstream.Group {
	d, group := &rt.dns, upstream.NewGroup(targets...)
	if known := d.groups[group.Identity()]; known != nil {
		return known
	}
	if len(d.groups) == maxGroups {
		raisef(L, "a config may forward to at most %d different sets of upstreams", maxGroups)
	}
	d.groups[group.Identity()], d.config.Groups = group, append(d.config.Groups, group)
	d.changed()
	return group
}
