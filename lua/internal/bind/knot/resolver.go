package knot

import (
	"context"
	"time"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	"github.com/hearthcache/hearth/lua/internal/core"
)

func resolverOptions() engine.Options {
	return engine.Options{
		{Name: "recurse", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Whether names that no rule forwards are resolved from the root."},
		{Name: "validate", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Whether answers are validated with DNSSEC, except those of policy.STUB."},
		{
			Name: "timeout", Type: engine.DurationOption, Default: engine.Text("10s"), Min: 10, Max: float64(time.Minute.Milliseconds()),
			Help: "How long resolving and validating one name may take.",
		},
		{Name: "aggressive", Type: engine.BoolOption, Default: engine.Bool(true), Help: "Whether validated NSEC and NSEC3 records answer for the other names that they cover."},
	}
}

func (b *binding) bindResolver() {
	o := b.rt.GlobalObject("resolver", "Resolving from the root, and DNSSEC validation.")
	b.switches = o.Settings(resolverOptions(), func(s engine.Settings) error {
		b.dns.Recurse, b.dns.Validate = s.Bool("recurse"), s.Bool("validate")
		b.settings.Timeout, b.settings.Aggressive = s.Duration("timeout"), s.Bool("aggressive")
		b.dns.Changed()
		return nil
	}).WithConfig()
	o.Function("trace", "(name, type)", "Resolves a name without the cache, and shows each server asked and each link of the chain of trust.", b.trace)
}

func (b *binding) setSwitch(L *glua.LState, name string, on bool) {
	_ = b.switches.Change(L, []engine.Field{core.Field(name, engine.Bool(on))}) // any boolean will do
}

func (b *binding) trace(L *glua.LState) int {
	name, rtype := binddns.CheckName(L, "resolver.trace", L.Get(1)), mdns.TypeA
	if L.Get(2) != glua.LNil {
		rtype = binddns.CheckType(L, "resolver.trace", L.Get(2))
	}
	if b.dns.Server == nil || b.rt.Host.Offline {
		core.Raisef(L, "resolver.trace needs a running server")
	}
	var text string
	var err error
	b.rt.VM.Wait(L, "resolver.trace", func(ctx context.Context) { text, err = b.dns.Server.Trace(ctx, name, rtype) })
	core.RaiseIf(L, err)
	// The console shows userdata by its __tostring, so the text is neither quoted nor escaped.
	show := func(L *glua.LState) int { return core.Results(L, glua.LString(text)) }
	return core.Results(L, &glua.LUserData{Value: text, Metatable: L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__tostring": show})})
}
