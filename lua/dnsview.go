package lua

import (
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// bindView declares Knot's view module: rules for some clients only.
func bindView(rt *runtime) {
	d := &rt.dns
	o := rt.newObject("view", "DNS rules for some clients only.")
	rt.declareModule(&module{spec: &engine.ModuleSpec{Name: "view"}, table: o.table, dismiss: func(*glua.LState) {
		d.config.Policy.Views = nil
		d.changed()
	}})
	o.function("addr", "(subnet, rule, by_destination)", "Applies a rule to the queries from a subnet, or to it. Call it as view:addr.", func(L *glua.LState) int {
		if L.Get(1) == o.table {
			L.Remove(1)
		}
		subnet := checkSubnet(L, "view:addr", L.CheckString(1))
		rule, err := rt.toRule(L.Get(2))
		if err != nil {
			raisef(L, "view:addr: %w", err)
		}
		d.config.Policy.Views = append(slices.Clip(d.config.Policy.Views), policy.NewView(subnet, glua.LVAsBool(L.Get(3)), rule))
		d.changed()
		return results(L, glua.LTrue)
	})
	for name, side := range map[string]string{"rule_src": "from", "rule_dst": "to"} {
		o.function(name, "(action, subnet)", "A rule for the queries "+side+" a subnet.", func(L *glua.LState) int {
			action, err := rt.toAction(L.Get(1))
			if err != nil {
				raisef(L, "view.%s: %w", name, err)
			}
			subnet := checkSubnet(L, "view."+name, L.CheckString(2))
			return results(L, rt.wrapRule(name, policy.WhenIn(action, subnet, side == "to")))
		})
	}
	rt.unsupported(o, "tsig", "signatures of queries are not checked; tell clients apart by address")
}
