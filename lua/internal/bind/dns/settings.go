package dns

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	bindcache "github.com/hearthcache/hearth/lua/internal/bind/cache"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns"
)

func (b *Binding) bindSettings(cache *bindcache.Binding) {
	b.bindTTLLimits(cache.Object)
	b.bindNetSettings()
	b.bindPublicSettings()
	b.bindSizes()
	b.bindOutgoing()
	b.rt.Function("reorder_RR", "(on)", "Sets or returns whether a name's addresses come in varying order (true).", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			b.Config.RotateAddresses = core.CheckSwitch(L, "reorder_RR", L.Get(1))
			b.Changed()
		}
		return core.Results(L, glua.LBool(b.Config.RotateAddresses))
	})
}

// ttlOption declares the TTL of a record, which is whole seconds.
func ttlOption(name string, usual uint32, help string) engine.Option {
	return engine.Option{
		Name: name, Type: engine.DurationOption, Unit: time.Second, Max: math.MaxInt32, Check: core.WholeNumber,
		Default: engine.Number(usual), Help: help,
	}
}

func checkTTL(L *glua.LState, name string, given glua.LValue) uint32 {
	return uint32(core.CheckOption(L, ttlOption(name, 0, ""), given).Number())
}

func (b *Binding) bindTTLLimits(cache *core.Object) {
	cache.Settings(engine.Options{
		ttlOption("min_ttl", b.Config.MinTTL, "The least TTL of DNS records. A TTL of 0 is raised only once this has been set."),
		ttlOption("max_ttl", b.Config.MaxTTL, "The greatest TTL of DNS records."),
		ttlOption("max_negative_ttl", b.Config.MaxNegativeTTL, "The longest that a DNS name or type is remembered not to exist."),
	}, func(s engine.Settings) error {
		least, most := uint32(s.Int("min_ttl")), uint32(s.Int("max_ttl"))
		if least > most {
			return fmt.Errorf("cache.min_ttl (%d) cannot be more than cache.max_ttl (%d)", least, most)
		}
		b.Config.MinTTL, b.Config.MaxTTL, b.Config.RaiseZeroTTL = least, most, s.Given("min_ttl")
		b.Config.MaxNegativeTTL = uint32(s.Int("max_negative_ttl"))
		b.Changed()
		return nil
	}).AsFunctions("min_ttl", "max_ttl", "max_negative_ttl")
}

// netOptions declares the DNS settings of net, with the defaults that config holds.
func netOptions(config *dns.Config) engine.Options {
	count := func(name string, most float64, usual int, help string) engine.Option {
		return engine.Option{Name: name, Type: engine.IntOption, Min: 1, Max: most, Default: engine.Number(usual), Help: help}
	}
	span := func(name string, most, usual time.Duration, help string) engine.Option {
		return engine.Option{
			Name: name, Type: engine.DurationOption, Min: 10, Max: float64(most.Milliseconds()), Default: engine.Number(usual.Milliseconds()), Help: help,
		}
	}
	var clients []string
	for _, subnet := range config.Policy.Clients {
		clients = append(clients, subnet.String())
	}
	return engine.Options{
		{Name: "dns_clients", Type: engine.SubnetsOption, Default: engine.Texts(clients...), Help: "The subnets that DNS is served to without a view."},
		span("dns_timeout", time.Minute, config.Upstream.Timeout, "How long DNS upstreams have to answer, retries included."),
		count("dns_max_pending", 1e6, config.MaxPending, "How many DNS queries may wait for upstreams."),
		count("dns_max_connections", 1e6, config.MaxConnections, "How many TCP, TLS, HTTPS and QUIC connections DNS clients may hold."),
		span("tcp_in_idle", time.Hour, config.IdleTimeout, "How long a DNS client's connection may sit idle."),
		count("tcp_pipeline", math.MaxUint16, config.MaxPipelined, "How many DNS queries may wait on one connection."),
		{Name: "ipv4", Type: engine.BoolOption, Default: engine.Bool(true), Help: "Whether DNS upstreams are asked over IPv4."},
		{Name: "ipv6", Type: engine.BoolOption, Default: engine.Bool(true), Help: "Whether DNS upstreams are asked over IPv6."},
	}
}

func (b *Binding) bindNetSettings() {
	config := &b.Config
	b.net.Object.Settings(netOptions(config), func(s engine.Settings) error {
		config.Policy.Clients, b.clientsSet = s.Subnets("dns_clients"), s.Given("dns_clients")
		config.Upstream.Timeout, config.IdleTimeout = s.Duration("dns_timeout"), s.Duration("tcp_in_idle")
		config.Upstream.NoIPv4, config.Upstream.NoIPv6 = !s.Bool("ipv4"), !s.Bool("ipv6")
		config.MaxPending, config.MaxConnections = int(s.Int("dns_max_pending")), int(s.Int("dns_max_connections"))
		config.MaxPipelined = int(s.Int("tcp_pipeline"))
		b.Changed()
		return nil
	}).AsFunctions("tcp_in_idle", "tcp_pipeline")
}

// bindPublicSettings declares what a server on a public address needs.
func (b *Binding) bindPublicSettings() {
	config := &b.Config
	bits := func(name string, most float64, usual int, help string) engine.Option {
		return engine.Option{Name: name, Min: 1, Max: most, Default: engine.Number(usual), Help: help}
	}
	b.net.Object.Settings(engine.Options{
		{Name: "dns_rate_limit", Max: 1e6, Default: engine.Number(0), Help: "How many UDP queries a second are answered for each client subnet, or 0 for any number."},
		bits("dns_rate_prefix_v4", 32, config.RateLimit.BitsIPv4, "The size in bits of the IPv4 subnets that are limited together."),
		bits("dns_rate_prefix_v6", 128, config.RateLimit.BitsIPv6, "The same for IPv6."),
		{Name: "dns_rate_exempt", Type: engine.SubnetsOption, Default: engine.List(), Help: "The subnets that are never limited."},
		{Name: "dns_cookies", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Whether clients get DNS cookies, which exempt them from the rate limit."},
		{Name: "dns_cookie_secret", Type: engine.TextOption, Secret: true, Check: checkCookieSecret, Help: "32 hex digits that servers on one address share. Otherwise each process draws its own."},
	}, func(s engine.Settings) error {
		config.RateLimit = dns.RateLimit{
			PerSecond: int(s.Int("dns_rate_limit")), BitsIPv4: int(s.Int("dns_rate_prefix_v4")), BitsIPv6: int(s.Int("dns_rate_prefix_v6")),
			Exempt: s.Subnets("dns_rate_exempt"),
		}
		secret, _ := hex.DecodeString(s.Text("dns_cookie_secret")) // it has been checked
		config.Cookies = s.Bool("dns_cookies")
		copy(config.CookieSecret[:], secret)
		b.Changed()
		return nil
	})
}

func checkCookieSecret(value engine.Value) error {
	if secret, err := hex.DecodeString(value.Text()); err != nil || len(secret) != len(dns.Config{}.CookieSecret) {
		return errors.New("it must be 32 hex digits, as `openssl rand -hex 16` prints")
	}
	return nil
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
	bind := func(version int, source *netip.Addr) {
		outgoing := fmt.Sprint("outgoing_v", version)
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
	bind(4, &settings.SourceIPv4)
	bind(6, &settings.SourceIPv6)
}
