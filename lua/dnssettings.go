package lua

import (
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

func bindDNSSettings(rt *runtime) {
	bindTTLLimits(rt)
	bindDNSLimits(rt)
	bindDNSSizes(rt)
	bindOutgoing(rt)
	d := &rt.dns
	rt.net.property("dns_clients", "The subnets that DNS is served to without a view (loopback and private addresses).",
		func(L *glua.LState) glua.LValue {
			list := L.NewTable()
			for _, subnet := range d.config.Policy.Clients {
				list.Append(glua.LString(subnet.String()))
			}
			return list
		},
		func(L *glua.LState, value glua.LValue) {
			var subnets []netip.Prefix
			for _, item := range checkOption(L, engine.Option{Name: "net.dns_clients", Type: engine.ListOption}, value).Items() {
				subnets = append(subnets, checkSubnet(L, "net.dns_clients", item.Text()))
			}
			d.config.Policy.Clients, d.clientsSet = subnets, true
			d.changed()
		})
	rt.function("reorder_RR", "(on)", "Sets or returns whether a name's addresses come in varying order (true).", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			d.config.RotateAddresses = checkSwitch(L, "reorder_RR", L.Get(1))
			d.changed()
		}
		return results(L, glua.LBool(d.config.RotateAddresses))
	})

	// An operator who clears the cache wants failed names tried again too.
	about, clearEntries := rt.cache.members["clear"], rt.cache.values.RawGetString("clear").(*glua.LFunction).GFunction
	rt.cache.function("clear", about.usage, about.help, func(L *glua.LState) int {
		if rt.phase == live && rt.host.DNS != nil {
			rt.host.DNS.ForgetFailures()
		}
		return clearEntries(L)
	})
}

func checkSwitch(L *glua.LState, name string, value glua.LValue) bool {
	return checkOption(L, engine.Option{Name: name, Type: engine.BoolOption}, value).Bool()
}

func checkWhole(L *glua.LState, name string, value glua.LValue, least, most float64) int {
	return int(checkOption(L, engine.Option{Name: name, Min: least, Max: most}, value).Number())
}

// checkSubnet takes a lone address too.
func checkSubnet(L *glua.LState, caller, text string) netip.Prefix {
	text = strings.TrimSpace(text)
	subnet, err := netip.ParsePrefix(text)
	if address, notAddress := netip.ParseAddr(text); notAddress == nil {
		subnet, err = address.Prefix(address.BitLen())
	}
	if err != nil {
		raisef(L, "%s: %s is not a subnet such as '192.0.2.0/24'", caller, engine.Text(text))
	}
	const mappedBits = 96
	if subnet.Addr().Is4In6() && subnet.Bits() >= mappedBits {
		subnet = netip.PrefixFrom(subnet.Addr().Unmap(), subnet.Bits()-mappedBits)
	}
	return subnet.Masked()
}

func isLocalAddress(address netip.Addr) bool {
	own, _ := net.InterfaceAddrs() // without them, loopback is all that is known
	return address.IsLoopback() || address.IsUnspecified() || slices.ContainsFunc(own, func(a net.Addr) bool {
		prefix, err := netip.ParsePrefix(a.String())
		return err == nil && prefix.Addr() == address
	})
}

func bindTTLLimits(rt *runtime) {
	config := &rt.dns.config
	bind := func(name, help string, limit *uint32) {
		rt.cache.function(name, "(seconds)", help, func(L *glua.LState) int {
			if L.Get(1) == glua.LNil {
				return results(L, glua.LNumber(*limit))
			}
			before := *limit
			*limit = uint32(checkWhole(L, "cache."+name, L.Get(1), 0, math.MaxInt32))
			if least, most := config.MinTTL, config.MaxTTL; least > most {
				*limit = before
				raisef(L, "cache.min_ttl (%d) cannot be more than cache.max_ttl (%d)", least, most)
			}
			config.RaiseZeroTTL = config.RaiseZeroTTL || limit == &config.MinTTL
			rt.dns.changed()
			return results(L, glua.LNumber(*limit))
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

func bindDNSLimits(rt *runtime) {
	config := &rt.dns.config
	assign := func(L *glua.LState, n dnsNumber, value glua.LValue) {
		n.set(checkWhole(L, "net."+n.name, value, n.least, n.most))
		rt.dns.changed()
	}
	for _, n := range []dnsNumber{
		timeSetting("dns_timeout", "Milliseconds that DNS upstreams have to answer, retries included (4000).", time.Minute, &config.Upstream.Timeout),
		countSetting("dns_max_pending", "How many DNS queries may wait for upstreams (4096).", 1e6, &config.MaxPending),
		countSetting("dns_max_connections", "How many TCP, TLS and HTTPS connections DNS clients may hold (16384).", 1e6, &config.MaxConnections),
	} {
		rt.net.property(n.name, n.help, func(*glua.LState) glua.LValue { return glua.LNumber(n.get()) },
			func(L *glua.LState, value glua.LValue) { assign(L, n, value) })
	}
	for usage, n := range map[string]dnsNumber{
		"(milliseconds)": timeSetting("tcp_in_idle", "Sets or returns how long a DNS client's connection may sit idle (10000).", time.Hour, &config.IdleTimeout),
		"(count)":        countSetting("tcp_pipeline", "Sets or returns how many DNS queries may wait on one connection (100).", math.MaxUint16, &config.MaxPipelined),
	} {
		rt.net.function(n.name, usage, n.help, func(L *glua.LState) int {
			if L.Get(1) != glua.LNil {
				assign(L, n, L.Get(1))
			}
			return results(L, glua.LNumber(n.get()))
		})
	}
}

func bindDNSSizes(rt *runtime) {
	config := &rt.dns.config
	rt.net.function("bufsize", "(to_clients, from_upstreams)", "Sets or returns the largest DNS datagrams (1232); one number sets both.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			down := checkWhole(L, "net.bufsize", L.Get(1), 512, 4096)
			up := down
			if L.Get(2) != glua.LNil {
				up = checkWhole(L, "net.bufsize", L.Get(2), 512, 4096)
			}
			config.UDPSize, config.Upstream.UDPSize = down, up
			rt.dns.changed()
		}
		return results(L, glua.LNumber(config.UDPSize), glua.LNumber(config.Upstream.UDPSize))
	})
	usual := config.PadTo
	rt.net.function("tls_padding", "(block)", "Sets or returns the block size that encrypted DNS replies are padded to (468); false turns it off.", func(L *glua.LState) int {
		switch given := L.Get(1); given {
		case glua.LNil:
		case glua.LTrue:
			config.PadTo = usual
		case glua.LFalse:
			config.PadTo = 0
		default:
			config.PadTo = checkWhole(L, "net.tls_padding", given, 0, 1024)
		}
		rt.dns.changed()
		return results(L, glua.LNumber(config.PadTo))
	})
}

func bindOutgoing(rt *runtime) {
	settings := &rt.dns.config.Upstream
	bind := func(version int, off *bool, source *netip.Addr) {
		family, outgoing := fmt.Sprint("ipv", version), fmt.Sprint("outgoing_v", version)
		rt.net.property(family, fmt.Sprintf("Whether DNS upstreams are asked over IPv%d (true).", version),
			func(*glua.LState) glua.LValue { return glua.LBool(!*off) },
			func(L *glua.LState, value glua.LValue) {
				*off = !checkSwitch(L, "net."+family, value)
				rt.dns.changed()
			})
		rt.net.function(outgoing, "(address)", fmt.Sprintf("Sets or returns the IPv%d address that DNS upstreams are asked from.", version), func(L *glua.LState) int {
			if L.GetTop() > 0 {
				address, err := netip.ParseAddr(L.OptString(1, ""))
				if L.Get(1) != glua.LNil && (err != nil || address.Is4() != (version == 4)) {
					raisef(L, "net.%s: %s is not an IPv%d address", outgoing, engine.Text(L.CheckString(1)), version)
				}
				*source = address
				rt.dns.changed()
			}
			if !source.IsValid() {
				return results(L, glua.LNil)
			}
			return results(L, glua.LString(source.String()))
		})
	}
	bind(4, &settings.NoIPv4, &settings.SourceIPv4)
	bind(6, &settings.NoIPv6, &settings.SourceIPv6)
}
