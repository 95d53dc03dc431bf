package resolver

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/protocols/dns/internal/authority"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const port = 53

// rootServers are the addresses of a.root-servers.net to m.root-servers.net.
const rootServers = `
198.41.0.4 2001:503:ba3e::2:30  170.247.170.2 2801:1b8:10::b  192.33.4.12 2001:500:2::c
199.7.91.13 2001:500:2d::d  192.203.230.10 2001:500:a8::e  192.5.5.241 2001:500:2f::f
192.112.36.4 2001:500:12::d0d  198.97.190.53 2001:500:1::53  192.36.148.17 2001:7fe::53
192.58.128.30 2001:503:c27::2:30  193.0.14.129 2001:7fd::1  199.7.83.42 2001:500:9f::42
202.12.27.33 2001:dc3::35`

func root() wire.Name { return wire.Name{0} }

// InternetHints returns the addresses of the internet's root servers, by name.
func InternetHints() map[string][]netip.AddrPort {
	hints := map[string][]netip.AddrPort{}
	for i, text := range strings.Fields(rootServers) {
		name := fmt.Sprintf("%c.root-servers.net.", 'a'+i/2)
		hints[name] = append(hints[name], netip.AddrPortFrom(netip.MustParseAddr(text), port))
	}
	return hints
}

func hintedRoot(hints []netip.AddrPort) *delegation {
	if len(hints) == 0 {
		hints = slices.Concat(slices.Collect(maps.Values(InternetHints()))...)
	}
	return &delegation{zone: root(), addresses: hints, hinted: true}
}

// ReadHints returns the addresses in a zone file such as root.hints, by the name of their server.
func ReadHints(path string) (map[string][]netip.AddrPort, error) {
	const largest = 1 << 20
	text, err := textfile.Read(path, largest)
	if err != nil {
		return nil, err
	}
	records, err := authority.Parse(text, ".")
	hints := map[string][]netip.AddrPort{}
	for _, r := range records {
		if address, ok := netip.AddrFromSlice(r.Data); ok && (r.Type == dns.TypeA || r.Type == dns.TypeAAAA) {
			hints[r.Owner.String()] = append(hints[r.Owner.String()], netip.AddrPortFrom(address.Unmap(), port))
		}
	}
	if err == nil && len(hints) == 0 {
		err = errors.New("it has no A or AAAA record")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return hints, nil
}
