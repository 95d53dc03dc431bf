package dns

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

const (
	resolvConf         = "/etc/resolv.conf"
	resolvConfInterval = 2 * time.Second
)

// readSystemResolvers fails if there are none but Hearth itself.
func (b *Binding) readSystemResolvers() (*upstream.Group, error) {
	own := false
	targets, err := upstream.SystemTargets(resolvConf, func(address netip.AddrPort) bool {
		isOwn := b.isOwnAddress(address)
		own = own || isOwn
		return isOwn
	})
	switch {
	case len(targets) > 0:
		return upstream.NewGroup(targets...), nil
	case err != nil:
		return nil, err
	case own:
		return nil, fmt.Errorf("%s names no resolver but Hearth itself", resolvConf)
	}
	return nil, fmt.Errorf("%s names no resolver", resolvConf)
}

func (b *Binding) warnOfNoResolver(err error) {
	b.rt.Warn(nil, "DNS queries that no rule forwards will fail: %v; add policy.add(policy.all(policy.FORWARD('address')))", err)
}

// systemResolvers returns nil if there are none, or nobody to ask them for. If the file
// stops naming any, as when it is pointed at Hearth, those in use stay.
func (b *Binding) systemResolvers() *upstream.Group {
	if !b.net.Serves("dns") {
		return nil
	}
	old := b.Config.Policy.Fallback
	group, err := b.readSystemResolvers()
	switch {
	case err != nil && old != nil && !slices.ContainsFunc(old.Addresses(&upstream.Settings{}), b.isOwnAddress):
		b.rt.Warn(nil, "%v; DNS queries that no rule forwards still go to %s, until the next reload", err, old)
		return old
	case err != nil:
		b.warnOfNoResolver(err)
	case old == nil || old.Identity() != group.Identity():
		b.rt.Log.Info("DNS queries that no rule forwards go to the system's resolvers: " + group.String())
	}
	return group
}

// watchSystemResolvers follows the file, which a DHCP client or a VPN may write at any time.
func (b *Binding) watchSystemResolvers() {
	ticker := time.NewTicker(resolvConfInterval)
	defer ticker.Stop()
	// The first look counts as a change, since the file may have had one since it was read.
	for known, first := "", true; ; first = false {
		select {
		case <-b.watching.Done():
			return
		case <-ticker.C:
		}
		text, _ := os.ReadFile(resolvConf) // empty while it is missing
		if first || string(text) != known {
			known = string(text)
			b.rt.VM.Lock()
			if b.systemChecked {
				b.systemChecked = false
				b.Changed()
			}
			b.rt.VM.Unlock()
		}
	}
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

func isLocalAddress(address netip.Addr) bool {
	own, _ := net.InterfaceAddrs() // without them, loopback is all that is known
	return address.IsLoopback() || address.IsUnspecified() || slices.ContainsFunc(own, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && prefix.Addr() == address
	})
}
