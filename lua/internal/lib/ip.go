package lib

import (
	"net/netip"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// subnetSet answers with one lookup for each prefix length that it holds.
type subnetSet struct {
	subnets map[netip.Prefix]bool
	lengths []int // ascending
}

func (s *subnetSet) add(subnet netip.Prefix) {
	s.subnets[subnet] = true
	if at, found := slices.BinarySearch(s.lengths, subnet.Bits()); !found {
		s.lengths = slices.Insert(s.lengths, at, subnet.Bits())
	}
}

// find returns the narrowest subnet that holds the address.
func (s *subnetSet) find(address netip.Addr) (netip.Prefix, bool) {
	for _, bits := range slices.Backward(s.lengths) {
		if subnet, err := address.Prefix(bits); err == nil && s.subnets[subnet] {
			return subnet, true
		}
	}
	return netip.Prefix{}, false
}

func ipLibrary(libs *Libraries) *core.Class {
	class := newClass[*subnetSet](libs, "SubnetSet", "set")
	class.method(core.Member{Name: "contains", Usage: "(address)", Type: "boolean", Help: "Says whether a subnet of the set holds the address. What is no address is in none."},
		func(s *subnetSet, L *glua.LState) int {
			_, found := s.find(toAddress(L.Get(2)))
			return core.Results(L, glua.LBool(found))
		})
	class.method(core.Member{Name: "find", Usage: "(address)", Type: "string?", Help: "Returns the narrowest subnet that holds the address, or nil."},
		func(s *subnetSet, L *glua.LState) int {
			if subnet, found := s.find(toAddress(L.Get(2))); found {
				return core.Results(L, glua.LString(subnet.String()))
			}
			return core.Results(L, glua.LNil)
		})
	class.method(core.Member{Name: "add", Usage: "(subnet)", Help: "Adds a subnet or an address."}, func(s *subnetSet, L *glua.LState) int {
		s.add(checkSubnet(L, L.Get(2)))
		return 0
	})
	class.method(core.Member{Name: "count", Usage: "()", Type: "integer", Help: "Returns the number of subnets."},
		func(s *subnetSet, L *glua.LState) int { return core.Results(L, glua.LNumber(len(s.subnets))) })
	return &core.Class{
		Name: "hearth.ip", Help: "IP addresses and sets of subnets.", Parts: []*core.Class{class.Class},
		Members: []core.Member{{
			Name: "set", Usage: "(subnets)", Type: "hearth.SubnetSet", Help: "Returns a set of the subnets and addresses in a list.",
			Call: func(L *glua.LState) int {
				set := &subnetSet{subnets: map[netip.Prefix]bool{}}
				if list, isList := L.Get(1).(*glua.LTable); isList {
					list.ForEach(func(_, subnet glua.LValue) { set.add(checkSubnet(L, subnet)) })
				} else {
					for i := 1; i <= L.GetTop(); i++ {
						set.add(checkSubnet(L, L.Get(i)))
					}
				}
				return core.Results(L, class.wrap(set))
			},
		}, {
			Name: "parse", Usage: "(text)", Type: "string?, integer?", Help: "Returns an address in its usual spelling, and 4 or 6; or nil.",
			Call: func(L *glua.LState) int {
				switch address := toAddress(L.Get(1)); {
				case address.Is4():
					return core.Results(L, glua.LString(address.String()), glua.LNumber(4))
				case address.Is6():
					return core.Results(L, glua.LString(address.String()), glua.LNumber(6))
				}
				return core.Results(L, glua.LNil)
			},
		}, {
			Name: "subnet", Usage: "(address, ipv4_bits, ipv6_bits)", Type: "string?", Help: "Returns the subnet of that length around an address, or nil. The lengths default to 24 and 64.",
			Call: ipSubnet,
		}},
	}
}

func ipSubnet(L *glua.LState) int {
	address, n, bits := toAddress(L.Get(1)), 2, 24
	if !address.IsValid() {
		return core.Results(L, glua.LNil)
	}
	if address.Is6() {
		n, bits = 3, 64
	}
	if L.Get(n) != glua.LNil {
		bits = int(core.CheckOption(L, engine.Option{Name: "subnet: the length", Type: engine.IntOption, Max: float64(address.BitLen())}, L.Get(n)).Number())
	}
	return core.Results(L, glua.LString(netip.PrefixFrom(address, bits).Masked().String()))
}

// toAddress returns the zero address for anything else.
func toAddress(value glua.LValue) netip.Addr {
	text, _ := vm.ToText(value)
	address, _ := netip.ParseAddr(strings.TrimSpace(text))
	return address.Unmap().WithZone("")
}

func checkSubnet(L *glua.LState, value glua.LValue) netip.Prefix {
	if address := toAddress(value); address.IsValid() {
		return netip.PrefixFrom(address, address.BitLen())
	}
	subnet, err := netip.ParsePrefix(strings.TrimSpace(value.String()))
	if err != nil {
		core.Raisef(L, "%s is not an address or a subnet such as '192.0.2.0/24'", engine.Text(value.String()))
	}
	const mappedBits = 96
	if subnet.Addr().Is4In6() && subnet.Bits() >= mappedBits {
		subnet = netip.PrefixFrom(subnet.Addr().Unmap(), subnet.Bits()-mappedBits)
	}
	return subnet.Masked()
}
