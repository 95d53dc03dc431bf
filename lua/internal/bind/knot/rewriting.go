package knot

import (
	"errors"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// bindRewriting declares the modules that change the addresses in answers.
func (b *binding) bindRewriting() {
	b.bindDNS64()
	config := &b.dns.Config
	o := b.rt.NewObject("renumber", "Moves the addresses in answers from one subnet to another.")
	o.Function("config", "(mappings)", "Adds mappings such as { { '192.0.2.0/24', '10.0.0.0' } }; a target that ends in '!' replaces the whole address.", func(L *glua.LState) int {
		if L.Get(1) == glua.LNil {
			return 0
		}
		mappings := binddns.CheckMappings(L, "renumber", L.CheckTable(1), false)
		if config.Renumber != nil {
			mappings = slices.Concat(config.Renumber.Mappings, mappings)
		}
		config.Renumber = &policy.Renumbering{Mappings: mappings}
		b.dns.Changed()
		return 0
	})
	b.rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: "renumber"}, Table: o.Table, Dismiss: func(*glua.LState) {
		config.Renumber = nil
		b.dns.Changed()
	}})
}

const dns64Bits = 96

func parseDNS64Prefix(text string) (netip.Prefix, error) {
	address, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimSpace(text), "/96"))
	if err != nil || !address.Is6() {
		return netip.Prefix{}, errors.New("it must be an IPv6 prefix of 96 bits, such as '64:ff9b::'")
	}
	return address.Prefix(dns64Bits)
}

func dns64Options() engine.Options {
	return engine.Options{
		{Name: "prefix", Type: engine.TextOption, Default: engine.Text("64:ff9b::"), Help: "The first 96 bits of the addresses that are made.", Check: func(value engine.Value) error {
			_, err := parseDNS64Prefix(value.Text())
			return err
		}},
		{Name: "rev_ttl", Type: engine.DurationOption, Unit: time.Second, Default: engine.Text("1m"), Max: math.MaxInt32, Help: "The TTL of the CNAME that leads a reverse lookup to in-addr.arpa."},
		{Name: "exclude_subnets", Type: engine.ListOption, Default: engine.Texts("::ffff:0:0/96"), Help: "The IPv6 addresses that count as none."},
	}
}

func (b *binding) bindDNS64() {
	config := &b.dns.Config
	configure := func(L *glua.LState, given glua.LValue) {
		if given.Type() == glua.LTString {
			table := L.NewTable()
			table.RawSetString("prefix", given)
			given = table
		}
		settings := core.CheckSettings(L, "dns64", dns64Options(), dns64Options().Defaults(), given)
		next := &dns.DNS64{ReverseTTL: uint32(settings.Duration("rev_ttl").Seconds())}
		next.Prefix, _ = parseDNS64Prefix(settings.Text("prefix")) // it has been checked
		for _, text := range settings.Texts("exclude_subnets") {
			// Knot's manual writes the mapped addresses as '::ffff/96'.
			subnet, err := netip.ParsePrefix(strings.Replace(strings.TrimSpace(text), "::ffff/96", "::ffff:0:0/96", 1))
			if err != nil || !subnet.Addr().Is6() {
				core.Raisef(L, "dns64: exclude_subnets: %s is not an IPv6 subnet", engine.Text(text))
			}
			next.Exclude = append(next.Exclude, subnet)
		}
		config.DNS64 = next
		b.dns.Changed()
	}
	o := b.rt.NewObject("dns64", "Gives IPv6 addresses to names that have only IPv4 ones, for NAT64 (RFC 6147).")
	o.Function("config", "(options)", "Takes the prefix, or a table of options.", func(L *glua.LState) int {
		configure(L, L.Get(1))
		return 0
	})
	o.Takes("config", dns64Options)
	b.rt.DeclareModule(&core.Module{
		Spec: &engine.ModuleSpec{Name: "dns64"}, Table: o.Table,
		Start: func(L *glua.LState) error {
			if config.DNS64 == nil {
				configure(L, glua.LNil)
			}
			return nil
		},
		Dismiss: func(*glua.LState) {
			config.DNS64 = nil
			b.dns.Changed()
		},
	})
}
