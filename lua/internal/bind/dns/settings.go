package dns

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	bindcache "github.com/hearthcache/hearth/lua/internal/bind/cache"
	"github.com/hearthcache/hearth/lua/internal/core"
)

func (b *Binding) bindSettings(cache *bindcache.Binding) {
	b.bindTTLLimits(cache.Object)
	b.bindLimits()
	b.bindSizes()
	b.bindOutgoing()
	b.net.Object.Property("dns_clients", "The subnets that DNS is served to without a view (loopback and private addresses).",
		func(L *glua.LState) glua.LValue {
			list := L.NewTable()
			for _, subnet := range b.Config.Policy.Clients {
				list.Append(glua.LString(subnet.String()))
			}
			return list
		},
		func(L *glua.LState, value glua.LValue) {
			var subnets []netip.Prefix
			for _, item := range core.CheckOption(L, engine.Option{Name: "net.dns_clients", Type: engine.ListOption}, value).Items() {
				subnets = append(subnets, core.CheckSubnet(L, "net.dns_clients", item.Text()))
			}
			b.Config.Policy.Clients, b.clientsSet = subnets, true
			b.Changed()
		})
	b.rt.Function("reorder_RR", "(on)", "Sets or returns whether a name's addresses come in varying order (true).", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			b.Config.RotateAddresses = core.CheckSwitch(L, "reorder_RR", L.Get(1))
			b.Changed()
		}
		return core.Results(L, glua.LBool(b.Config.RotateAddresses))
	})

}

func isLocalAddress(address netip.Addr) bool {
	own, _ := net.InterfaceAddrs() // without them, loopback is all that is known
	return address.IsLoopback() || address.IsUnspecified() || slices.ContainsFunc(own, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && prefix.Addr() == address
	})
}

func (b *Binding) bindTTLLimits(cache *core.Object) {
	config := &b.Config
	bind := func(name, help string, limit *uint32) {
		cache.Function(name, "(seconds)", help, func(L *glua.LState) int {
			if L.Get(1) == glua.LNil {
				return core.Results(L, glua.LNumber(*limit))
			}
			before := *limit
			*limit = uint32(core.CheckWhole(L, "cache."+name, L.Get(1), 0, math.MaxInt32))
			if least, most := config.MinTTL, config.MaxTTL; least > most {
				*limit = before
				core.Raisef(L, "cache.min_ttl (%d) cannot be more than cache.max_ttl (%d)", least, most)
			}
			config.RaiseZeroTTL = config.RaiseZeroTTL || limit == &config.MinTTL
			b.Changed()
			return core.Results(L, glua.LNumber(*limit))
		})
	}
	bind("min_ttl", "Sets or returns the least TTL of DNS records (5). A TTL of 0 is raised only once this has been set.", &config.MinTTL)
	bind("max_ttl", "Sets or returns the greatest TTL of DNS records (86400).", &config.MaxTTL)
}

// dnsNumber is a whole-number setting of net.
type dnsNumber struct {
	name, help  string
	least, most float64
	get         func() int
	set         func(int)
}

func countSetting(name, help string, most float64, count *int) dnsNumber {
	return dnsNumber{name, help, 1, most, func() int { return *count }, func(n int) { *count = n }}
}

func timeSetting(name, help string, most time.Duration, span *time.Duration) dnsNumber {
	const shortest = 10
	return dnsNumber{name, help, shortest, float64(most.Milliseconds()),
		func() int { return int(span.Milliseconds()) }, func(n int) { *span = time.Duration(n) * time.Millisecond }}
}

func (b *Binding) bindLimits() {
	config := &b.Config
	assign := func(L *glua.LState, n dnsNumber, value glua.LValue) {
		n.set(core.CheckWhole(L, "net."+n.name, value, n.least, n.most))
		b.Changed()
	}
	for _, n := range []dnsNumber{
		timeSetting("dns_timeout", "Milliseconds that DNS upstreams have to answer, retries included (4000).", time.Minute, &config.Upstream.Timeout),
		countSetting("dns_max_pending", "How many DNS queries may wait for upstreams (4096).", 1e6, &config.MaxPending),
		countSetting("dns_max_connections", "How many TCP, TLS and HTTPS connections DNS clients may hold (16384).", 1e6, &config.MaxConnections),
	} {
		b.net.Object.Property(n.name, n.help, func(*glua.LState) glua.LValue { return glua.LNumber(n.get()) },
			func(L *glua.LState, value glua.LValue) { assign(L, n, value) })
	}
	for usage, n := range map[string]dnsNumber{
		"(milliseconds)": timeSetting("tcp_in_idle", "Sets or returns how long a DNS client's connection may sit idle (10000).", time.Hour, &config.IdleTimeout),
		"(count)":        countSetting("tcp_pipeline", "Sets or returns how many DNS queries may wait on one connection (100).", math.MaxUint16, &config.MaxPipelined),
	} {
		b.net.Object.Function(n.name, usage, n.help, func(L *glua.LState) int {
			if L.Get(1) != glua.LNil {
				assign(L, n, L.Get(1))
			}
			return core.Results(L, glua.LNumber(n.get()))
		})
	}
}

func (b *Binding) bindSizes() {
	config := &b.Config
	b.net.Object.Function("bufsize", "(to_clients, from_upstreams)", "Sets or returns the largest DNS datagrams (1232); one number sets both.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			down := core.CheckWhole(L, "net.bufsize", L.Get(1), 512, 4096)
			up := down
			if L.Get(2) != glua.LNil {
				up = core.CheckWhole(L, "net.bufsize", L.Get(2), 512, 4096)
			}
			config.UDPSize, config.Upstream.UDPSize = down, up
			b.Changed()
		}
		return core.Results(L, glua.LNumber(config.UDPSize), glua.LNumber(config.Upstream.UDPSize))
	})
	usual := config.PadTo
	b.net.Object.Function("tls_padding", "(block)", "Sets or returns the block size that encrypted DNS replies are padded to (468); false turns it off.", func(L *glua.LState) int {
		switch given := L.Get(1); given {
		case glua.LNil:
		case glua.LTrue:
			config.PadTo = usual
		case glua.LFalse:
			config.PadTo = 0
		default:
			config.PadTo = core.CheckWhole(L, "net.tls_padding", given, 0, 1024)
		}
		b.Changed()
		return core.Results(L, glua.LNumber(config.PadTo))
	})
}

func (b *Binding) bindOutgoing() {
	settings := &b.Config.Upstream
	bind := func(version int, off *bool, source *netip.Addr) {
		family, outgoing := fmt.Sprint("ipv", version), fmt.Sprint("outgoing_v", version)
		b.net.Object.Property(family, fmt.Sprintf("Whether DNS upstreams are asked over IPv%d (true).", version),
			func(*glua.LState) glua.LValue { return glua.LBool(!*off) },
			func(L *glua.LState, value glua.LValue) {
				*off = !core.CheckSwitch(L, "net."+family, value)
				b.Changed()
			})
		b.net.Object.Function(outgoing, "(address)", fmt.Sprintf("Sets or returns the IPv%d address that DNS upstreams are asked from.", version), func(L *glua.LState) int {
			if L.GetTop() > 0 {
				address, err := netip.ParseAddr(L.OptString(1, ""))
				if L.Get(1) != glua.LNil && (err != nil || address.Is4() != (version == 4)) {
					core.Raisef(L, "net.%s: %s is not an IPv%d address", outgoing, engine.Text(L.CheckString(1)), version)
				}
				*source = address
				b.Changed()
			}
			if !source.IsValid() {
				return core.Results(L, glua.LNil)
			}
			return core.Results(L, glua.LString(source.String()))
		})
	}
	bind(4, &settings.NoIPv4, &settings.SourceIPv4)
	bind(6, &settings.NoIPv6, &settings.SourceIPv6)
}
