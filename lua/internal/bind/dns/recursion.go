package dns

import (
	"net"
	"net/netip"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

// recursion is what a config says of iterating from the root.
type recursion struct {
	// Recurse sends to the root what no rule forwards, and what a rule passes.
	Recurse bool
	// Validate is whether answers are to be validated, if there is any trust anchor.
	Validate bool
	// OnTuning, if set, hears of a flag that matters only to iteration.
	OnTuning func(L *glua.LState, what string)

	root *upstream.Group
	// named is set once a rule has policy.RECURSE.
	named bool
}

// Iterates reports whether any query may go to the root.
func (b *Binding) Iterates() bool { return b.Recurse || b.named }

// Validates reports whether any answer may be validated.
func (b *Binding) Validates() bool { return b.Validate && len(b.Config.Resolver.Anchors) > 0 }

// UsesSystemResolvers reports whether what no rule forwards goes to the resolvers of /etc/resolv.conf.
func (b *Binding) UsesSystemResolvers() bool { return b.net.Serves("dns") && b.needsSystemResolvers() }

func (b *Binding) bindRecursion(o *core.Object) {
	b.root = upstream.Root()
	o.Constant("RECURSE", "Resolves the name from the root.", b.wrapAction("RECURSE", policy.Forward(b.root)))
	b.actionMaker(o, "FLAGS", "(set, clear)", "Sets and clears flags such as NO_CACHE and NO_MINIMIZE, and goes on.", func(L *glua.LState) policy.Action {
		set, unset := b.checkFlags(L, L.Get(1)), b.checkFlags(L, L.Get(2))
		return policy.Retune(set.Options, unset.Options, policy.Retuning{Set: set.Tuning, Clear: unset.Tuning})
	})
	b.actionMaker(o, "REROUTE", "(mappings, by_name)", "Rewrites the addresses in the answer by { ['192.0.2.0/24'] = '10.0.0.0' }, and goes on.", func(L *glua.LState) policy.Action {
		return &policy.Renumbering{Mappings: CheckMappings(L, "policy.REROUTE", L.CheckTable(1), glua.LVAsBool(L.Get(2)))}
	})
}

func (b *Binding) noteAction(name string) {
	if name == "RECURSE" && !b.named {
		b.named = true
		b.Changed()
	}
}

// applyRecursion completes the config that is about to be used.
func (b *Binding) applyRecursion(config *dns.Config) {
	config.Resolver.Validate = b.Validates()
	if b.Recurse {
		config.Policy.Fallback, config.Policy.Passed = b.root, b.root
	}
	if b.Iterates() {
		config.Groups, config.Resolver.Own = append(slices.Clip(config.Groups), b.root), b.ownAddresses()
	}
}

// ownAddresses returns those at which a query to an authoritative server would reach Hearth.
func (b *Binding) ownAddresses() (own []netip.Addr) {
	for _, l := range b.net.Listeners() {
		switch address := l.Address.Addr().WithZone(""); {
		case l.Protocol != "dns" || l.Address.Port() != portDNS:
		case !address.IsUnspecified():
			own = append(own, address)
		default:
			all, _ := net.InterfaceAddrs() // without them, loopback is still refused
			for _, a := range all {
				if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().Is4() == address.Is4() {
					own = append(own, prefix.Addr())
				}
			}
		}
	}
	return own
}

// Flag is what one of Knot's flags stands for.
type Flag struct {
	Options policy.Options
	Tuning  policy.Tuning
}

func knownFlags() map[string]Flag {
	return map[string]Flag{
		"NO_CACHE": {Options: policy.NoCache}, "ALLOW_LOCAL": {policy.AllowLocal, policy.AskLocal},
		"NO_MINIMIZE": {Tuning: policy.NoMinimize}, "NO_0X20": {Tuning: policy.No0x20}, "DNS64_DISABLE": {Tuning: policy.NoDNS64},
		"NO_IPV4": {Tuning: policy.NoIPv4}, "NO_IPV6": {Tuning: policy.NoIPv6}, "NO_EDNS": {Tuning: policy.NoEDNS}, "TCP": {Tuning: policy.OverTCP},
		"SAFEMODE": {Tuning: policy.NoMinimize | policy.No0x20 | policy.NoEDNS},
	}
}

// checkFlags takes a flag's name or a list of them.
func (b *Binding) checkFlags(L *glua.LState, value glua.LValue) (all Flag) {
	if value == glua.LNil {
		return all
	}
	for _, item := range core.CheckOption(L, engine.Option{Name: "policy.FLAGS: the flags", Type: engine.ListOption}, value).Items() {
		flag := b.CheckFlag(L, "policy.FLAGS", item.Text())
		all.Options, all.Tuning = all.Options|flag.Options, all.Tuning|flag.Tuning
	}
	return all
}

// CheckFlag reads the name of one of Knot's flags, and warns if it has no effect.
func (b *Binding) CheckFlag(L *glua.LState, caller, name string) Flag {
	const (
		moot    = " NO_THROTTLE DNSSEC_INSECURE NO_NS_FOUND " // these tell Knot's own state
		ignored = " NO_ANSWER DNSSEC_WANT DNSSEC_CD STUB FORWARD ALWAYS_CUT PERMISSIVE STRICT TRACE REORDER_RR "
		// Forwarding does without minimisation and 0x20 anyway.
		onlyIterating = policy.NoIPv4 | policy.NoIPv6 | policy.NoEDNS | policy.OverTCP
	)
	upper := strings.ToUpper(name)
	flag, known := knownFlags()[upper]
	switch {
	case flag.Tuning&onlyIterating != 0 && b.OnTuning != nil:
		b.OnTuning(L, caller+": the flag "+upper)
	case strings.Contains(ignored, " "+upper+" "):
		b.rt.Warn(L, "%s: the flag %s has no effect", caller, upper)
	case !known && !strings.Contains(moot, " "+upper+" "):
		names := strings.Fields(moot + ignored)
		for other := range knownFlags() {
			names = append(names, other)
		}
		slices.Sort(names)
		core.Raisef(L, "%s: unknown flag %s%s", caller, engine.Text(name), core.Suggestion(name, names))
	}
	return flag
}

func (f Flag) setOn(q *policy.Query, on bool) {
	if on {
		policy.Retune(f.Options, 0, policy.Retuning{Set: f.Tuning}).Apply(q)
	} else {
		policy.Retune(0, f.Options, policy.Retuning{Clear: f.Tuning}).Apply(q)
	}
}

// IsIn reports whether the flag is among the options or the tuning.
func (f Flag) IsIn(options policy.Options, tuning policy.Tuning) bool {
	return options&f.Options != 0 || f.Tuning != 0 && tuning&f.Tuning == f.Tuning
}
