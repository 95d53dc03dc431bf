package engine

import (
	"fmt"
	"net/netip"
	"strings"
)

// parseSubnet takes a lone address too.
func parseSubnet(text string) (netip.Prefix, error) {
	text = strings.TrimSpace(text)
	subnet, err := netip.ParsePrefix(text)
	if address, notAddress := netip.ParseAddr(text); notAddress == nil {
		subnet, err = address.Prefix(address.BitLen())
	}
	if err != nil {
		return subnet, fmt.Errorf("%s is not a subnet such as '192.0.2.0/24'", Text(text))
	}
	const mappedBits = 96
	if subnet.Addr().Is4In6() && subnet.Bits() >= mappedBits {
		subnet = netip.PrefixFrom(subnet.Addr().Unmap(), subnet.Bits()-mappedBits)
	}
	return subnet.Masked(), nil
}

// spellSubnets gives each subnet of a list its usual spelling.
func spellSubnets(list Value) (Value, error) {
	texts := make([]string, len(list.items))
	for i, item := range list.items {
		subnet, err := parseSubnet(item.text)
		if err != nil {
			return Value{}, err
		}
		texts[i] = subnet.String()
	}
	return Texts(texts...), nil
}

// Subnets returns an option that lists subnets.
func (s Settings) Subnets(name string) []netip.Prefix {
	var subnets []netip.Prefix
	for _, item := range s.Value(name).items {
		subnet, _ := parseSubnet(item.text) // it has been checked
		subnets = append(subnets, subnet)
	}
	return subnets
}
