package dns

import (
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// bindView declares Knot's view module: rules for some clients only.
func (b *Binding) bindView() {
	o := b.rt.NewObject("view", "DNS rules for some clients only.")
	b.rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: "view"}, Table: o.Table, Dismiss: func(*glua.LState) {
		b.Config.Policy.Views = nil
		b.Changed()
	}})
	o.Function("addr", "(subnet, rule, by_destination)", "Applies a rule to the queries from a subnet, or to it. Call it as view:addr.", func(L *glua.LState) int {
		if L.Get(1) == o.Table {
			L.Remove(1)
		}
		subnet := core.CheckSubnet(L, "view:addr", L.CheckString(1))
		rule, err := b.toRule(L.Get(2))
		if err != nil {
			core.Raisef(L, "view:addr: %w", err)
		}
		view := policy.NewView(subnet, glua.LVAsBool(L.Get(3)), rule)
		view.Label = "view " + subnet.String() + " with " + labelOf(L.Get(2))
		// A config in use sees only its own length of the list, so appending does not change it.
		b.Config.Policy.Views = append(b.Config.Policy.Views, view)
		b.changedSoon()
		return core.Results(L, glua.LTrue)
	})
	for name, side := range map[string]string{"rule_src": "from", "rule_dst": "to"} {
		o.Function(name, "(action, subnet)", "A rule for the queries "+side+" a subnet.", func(L *glua.LState) int {
			action, err := b.toAction(L.Get(1))
			if err != nil {
				core.Raisef(L, "view.%s: %w", name, err)
			}
			subnet := core.CheckSubnet(L, "view."+name, L.CheckString(2))
			return core.Results(L, b.wrapRule(L, "view", name, policy.WhenIn(action, subnet, side == "to")))
		})
	}
	o.Unsupported("tsig", "signatures of queries are not checked; tell clients apart by address")
}
