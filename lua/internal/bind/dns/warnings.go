package dns

import (
	"net/netip"
	"slices"

	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// maxNamedRules bounds the warnings of one kind, since a generated config may deserve thousands.
const maxNamedRules = 10

// warnOfMistakes speaks up about a config that cannot do what it says. It runs in `hearth check` too.
func (b *Binding) warnOfMistakes() {
	b.warnOfRefusedClients()
	b.warnOfUselessUpstreams()
	b.warnOfUnreachable(b.Config.Policy.Views)
	b.warnOfUnreachable(b.Config.Policy.Rules)
	b.warnOfUnusedRules()
	b.warnOfMissingListener()
	for _, s := range b.net.Listeners() {
		if s.Kind == "doq" && s.Address.Port() == portDNS {
			b.rt.Warn(nil, "%sclients send plain DNS to port 53, so DNS over QUIC must not use it (RFC 9250); its port is 853", b.net.Where(s))
		}
	}
	if tap := b.Config.Dnstap; tap.Socket != "" && !tap.Queries && !tap.Responses {
		b.rt.Warn(nil, "dnstap sends nothing until it is given client = { log_queries = true } or { log_responses = true }")
	}
	if b.net.Serves("dns") && b.needsSystemResolvers() {
		if _, err := b.readSystemResolvers(); err != nil {
			b.warnOfNoResolver(err)
		}
	}
}

func (b *Binding) warnOfRefusedClients() {
	rules := &b.Config.Policy
	if !b.net.Serves("dns") || slices.ContainsFunc(rules.Views, func(view *policy.Entry) bool { return view.MayAdmit(rules.Clients) }) {
		return
	}
	if len(rules.Clients) == 0 {
		b.rt.Warn(nil, "every DNS client is refused: net.dns_clients is empty, and no view passes or forwards queries")
	}
	for _, s := range b.net.Listeners() {
		address := s.Address.Addr().WithZone("")
		if !b.clientsSet && s.Protocol == "dns" && s.Path == "" && !slices.ContainsFunc(rules.Clients, func(p netip.Prefix) bool { return p.Contains(address) }) {
			b.rt.Warn(nil, "%s%s may be reached from public addresses, but only loopback and private clients are served; net.dns_clients or view:addr says who is",
				b.net.Where(s), s.Address)
		}
	}
}

func (b *Binding) warnOfUselessUpstreams() {
	config := &b.Config
	for _, group := range config.Groups {
		addresses := group.Addresses(&config.Upstream)
		if len(addresses) == 0 {
			b.rt.Warn(nil, "DNS queries forwarded to %s will fail: net.ipv4 and net.ipv6 rule out every address", group)
		}
		if i := slices.IndexFunc(addresses, b.isOwnAddress); i >= 0 {
			b.rt.Warn(nil, "DNS upstream %s is Hearth's own listener, so queries forwarded there come back", addresses[i])
		}
	}
}

func (b *Binding) warnOfUnreachable(rules policy.List) {
	count := 0
	for entry, earlier := range rules.Unreachable() {
		if count++; count <= maxNamedRules {
			b.rt.Warn(nil, "%s never applies: %s comes first and settles all its queries; put the narrower rule before it", entry.Label, earlier.Label)
		}
	}
	if count > maxNamedRules {
		b.rt.Warn(nil, "%d more rules never apply", count-maxNamedRules)
	}
}

// warnOfUnusedRules finds a rule that was made and then dropped. One that a function may call is not dropped.
func (b *Binding) warnOfUnusedRules() {
	count := 0
	for _, rule := range b.rules.made {
		if !rule.used && !b.rules.scripted && count < maxNamedRules {
			count++
			b.rt.Warn(nil, "%s does nothing until it is given to policy.add or view:addr", rule.label)
		}
	}
	b.rules.made = nil
}

func (b *Binding) warnOfMissingListener() {
	config := &b.Config
	switch {
	case b.net.Serves("dns"):
		overUDP := slices.ContainsFunc(b.net.Listeners(), func(s bindnet.Listener) bool { return s.Kind == "dns" })
		if config.RateLimit.PerSecond > 0 && !overUDP {
			b.rt.Warn(nil, "net.dns_rate_limit has no effect: it limits UDP, and there is no listener of kind 'dns'")
		}
	case len(config.Policy.Rules)+len(config.Policy.Views) > 0 || b.hints.table != nil || config.QueryLog.Path != "" || config.Dnstap.Socket != "":
		b.rt.Warn(nil, "there are DNS rules or settings, but no DNS listener for clients to reach them by; add net.listen('127.0.0.1', 53)")
	}
}
