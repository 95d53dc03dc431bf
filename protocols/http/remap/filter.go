package remap

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/hearthcache/hearth/engine"
)

// Filter turns requests away from a rule. The zero Filter lets all through.
type Filter struct {
	// Deny refuses the requests that fit. Without it, those are the only ones allowed.
	Deny bool
	// An empty list fits every request.
	Methods []string
	Clients Addresses
}

// Allows reports whether the request may go on.
func (f *Filter) Allows(method string, client netip.Addr) bool {
	// Some origins read "post" as POST.
	fits := len(f.Methods) == 0 || slices.ContainsFunc(f.Methods, func(listed string) bool { return strings.EqualFold(listed, method) })
	return f.Deny != (fits && (len(f.Clients) == 0 || f.Clients.Contains(client)))
}

// Addresses is a set of IP addresses.
type Addresses []addressRange

type addressRange struct{ first, last netip.Addr }

// ParseAddresses reads addresses, networks such as 10.0.0.0/8, and ranges such as 10.0.0.1-10.0.0.9.
func ParseAddresses(texts ...string) (Addresses, error) {
	var set Addresses
	for _, text := range texts {
		span := parseRange(strings.TrimSpace(text))
		if !span.first.IsValid() || span.first.BitLen() != span.last.BitLen() || span.last.Less(span.first) {
			return nil, fmt.Errorf("%s is not an address, a network or a range of addresses", engine.Text(text))
		}
		set = append(set, span)
	}
	return set, nil
}

// parseRange leaves an address unset if it is bad.
func parseRange(text string) addressRange {
	if network, err := netip.ParsePrefix(text); err == nil {
		last := network.Addr().AsSlice()
		for bit := network.Bits(); bit < 8*len(last); bit++ {
			last[bit/8] |= 0x80 >> (bit % 8)
		}
		end, _ := netip.AddrFromSlice(last)
		return addressRange{network.Masked().Addr().Unmap(), end.Unmap()}
	}
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, _ := netip.ParseAddr(from)
	last, _ := netip.ParseAddr(to)
	return addressRange{first.Unmap(), last.Unmap()}
}

// Contains reports whether the address is in the set.
func (a Addresses) Contains(address netip.Addr) bool {
	address = address.Unmap().WithZone("")
	return slices.ContainsFunc(a, func(span addressRange) bool {
		return span.first.Compare(address) <= 0 && address.Compare(span.last) <= 0
	})
}

func (f *Filter) restricts() bool { return f.Deny || len(f.Methods) > 0 || len(f.Clients) > 0 }
