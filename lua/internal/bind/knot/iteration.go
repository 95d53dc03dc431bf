package knot

import (
	"errors"
	"maps"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/tlsclient"
	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
)

// bindIteration declares Knot's calls that say how names are resolved from the root.
func (b *binding) bindIteration() {
	b.bindRootHints()
	b.bindPrefill()
	b.declareSwitch("priming", "Asks the root for its current servers, in place of the hints.", &b.recursion, &b.settings.Priming)
	b.rt.Function("mode", "(name)", "Sets or returns which glue is believed: 'strict', 'normal' or 'permissive'.", b.recursion.function("mode()", b.mode))
	b.rt.Function("option", "(flag, on)", "Sets or returns a flag of policy.FLAGS for every query.", b.option())
}

func (b *binding) mode(L *glua.LState) int {
	if L.Get(1) != glua.LNil {
		modes := []string{"normal", "strict", "permissive"}
		name := core.CheckOption(L, engine.Option{Name: "mode", Type: engine.TextOption, Choices: modes}, L.Get(1)).Text()
		b.settings.Mode = dns.GlueMode(slices.Index(modes, name))
		b.dns.Changed()
	}
	return core.Results(L, glua.LString(b.settings.Mode.String()))
}

func (b *binding) option() glua.LGFunction {
	config := &b.dns.Config
	change := func(L *glua.LState) int {
		flag := b.dns.CheckFlag(L, "option", L.CheckString(1))
		// Rebinding protection is not lifted for every name by a flag that is about name servers.
		flag.Options &^= policy.AllowLocal
		if L.Get(2) != glua.LNil {
			on := core.CheckSwitch(L, "option: the value", L.Get(2))
			if config.Options, b.settings.Tuning = config.Options&^flag.Options, b.settings.Tuning&^flag.Tuning; on {
				config.Options, b.settings.Tuning = config.Options|flag.Options, b.settings.Tuning|flag.Tuning
			}
			b.dns.Changed()
		}
		return core.Results(L, glua.LBool(flag.IsIn(config.Options, b.settings.Tuning)))
	}
	dependent := b.recursion.function("option()", change)
	return func(L *glua.LState) int {
		if name := L.Get(1).String(); name == "NO_CACHE" || name == "DNS64_DISABLE" { // these apply to forwarding too
			return change(L)
		}
		return dependent(L)
	}
}

func (b *binding) bindRootHints() {
	current := dns.InternetRootHints()
	replace := func(L *glua.LState, hints map[string][]netip.AddrPort) int {
		if hints != nil {
			current, b.settings.Hints = hints, slices.Concat(slices.Collect(maps.Values(hints))...)
			b.dns.Changed()
		}
		var fields []engine.Field
		for _, name := range slices.Sorted(maps.Keys(current)) {
			var texts []string
			for _, address := range current[name] {
				texts = append(texts, upstream.Target{Address: address}.String())
				if address.Port() == portDNS {
					texts[len(texts)-1] = address.Addr().String()
				}
			}
			fields = append(fields, core.Field(name, engine.Texts(texts...)))
		}
		return core.Results(L, core.FromValue(L, engine.Record(fields...)))
	}
	o := b.dns.Hints
	o.Function("root", "(servers)", "Sets or returns the root's servers, as { ['a.root-servers.net.'] = { '198.41.0.4' } }.",
		b.recursion.function("hints.root", func(L *glua.LState) int { return replace(L, checkRootHints(L)) }))
	o.Function("root_file", "(path)", "Takes the root's servers from a zone file such as root.hints.", b.recursion.function("hints.root_file", func(L *glua.LState) int {
		if L.Get(1) == glua.LNil {
			return replace(L, dns.InternetRootHints())
		}
		hints, err := dns.ReadRootHints(b.rt.VM.Resolve(L.CheckString(1)))
		if err != nil {
			core.Raisef(L, "hints.root_file: %w", err)
		}
		return replace(L, hints)
	}))
	assignable(o, "root")
	assignable(o, "root_file")
}

const portDNS = 53

// checkRootHints returns nil if there is no argument.
func checkRootHints(L *glua.LState) map[string][]netip.AddrPort {
	if L.Get(1) == glua.LNil {
		return nil
	}
	hints := map[string][]netip.AddrPort{}
	for key, addresses := range core.Pairs(L.CheckTable(1)) {
		name := binddns.CheckName(L, "hints.root", key).String()
		for _, item := range core.CheckOption(L, engine.Option{Name: "hints.root: the addresses of " + name, Type: engine.ListOption}, addresses).Items() {
			address, err := upstream.ParseAddress(item.Text(), portDNS)
			if err != nil {
				core.Raisef(L, "hints.root: %w", err)
			}
			hints[name] = append(hints[name], address)
		}
	}
	if len(hints) == 0 {
		core.Raisef(L, "hints.root needs at least one address")
	}
	return hints
}

func prefillOptions() engine.Options {
	return engine.Options{
		{Name: "url", Type: engine.TextOption, Help: "Where the root zone is downloaded from.", Check: func(value engine.Value) error {
			if address, err := url.Parse(value.Text()); err != nil || address.Scheme != "https" || address.Host == "" {
				return errors.New("it must begin with https://")
			}
			return nil
		}},
		{Name: "interval", Type: engine.DurationOption, Unit: time.Second, Default: engine.Text("1d"), Min: time.Hour.Seconds(), Help: "How often it is downloaded."},
		{Name: "ca_file", Type: engine.TextOption, Help: "The certificate authorities to trust, in place of the system's."},
	}
}

func (b *binding) bindPrefill() {
	o := b.rt.NewObject("prefill", "Answers for the root's servers from a copy of the root zone (RFC 8806).")
	o.Function("config", "(zones)", "Takes { ['.'] = { url =, interval =, ca_file = } }.", b.recursion.function("module prefill", b.configurePrefill))
	o.Takes("config", prefillOptions)
	b.tolerateSettings(o, "prefill")
	b.rt.DeclareModule(&core.Module{
		Spec: &engine.ModuleSpec{Name: "prefill"}, Table: o.Table, Anchor: true,
		Start: func(L *glua.LState) error {
			b.recursion.needed(L, "module prefill")
			return nil
		},
		Dismiss: func(*glua.LState) {
			b.settings.Prefill.URL = ""
			b.dns.Changed()
		},
	})
}

func (b *binding) configurePrefill(L *glua.LState) int {
	if L.Get(1) == glua.LNil {
		return 0
	}
	zones := L.CheckTable(1)
	for zone := range core.Pairs(zones) {
		if zone != glua.LString(".") {
			core.Raisef(L, "prefill: only the root zone can be copied, as in { ['.'] = { url = ... } }, not %s", engine.Text(zone.String()))
		}
	}
	given := core.CheckSettings(L, "prefill", prefillOptions(), prefillOptions().Defaults(), zones.RawGetString("."))
	if given.Text("url") == "" {
		core.Raisef(L, "prefill needs the url of the root zone, as in { ['.'] = { url = 'https://www.internic.net/domain/root.zone' } }")
	}
	var trusted tlsclient.Setup
	if path := given.Text("ca_file"); path != "" {
		if err := trusted.Trust(b.rt.VM.Resolve(path)); err != nil {
			core.Raisef(L, "prefill: ca_file: %w", err)
		}
	}
	prefill := &b.settings.Prefill
	prefill.URL, prefill.Interval, prefill.TLS, prefill.Dir = given.Text("url"), given.Duration("interval"), trusted, filepath.Join(b.rt.Host.RunDir, "prefill")
	b.dns.Changed()
	return 0
}
