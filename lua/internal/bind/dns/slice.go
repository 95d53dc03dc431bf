package dns

import (
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// sliceSeed is what policy.slice_randomize_psl returns.
type sliceSeed uint64

func (b *Binding) bindSlices(o *core.Object) {
	o.Function("slice_randomize_psl", "(seed)", "Divides names by their registered domain, for policy.slice. The default seed is the current week.", func(L *glua.LState) int {
		const week = 7 * 24 * 3600
		seed := L.OptInt64(1, time.Now().Unix()/week)
		return core.Results(L, &glua.LUserData{Value: sliceSeed(seed), Metatable: glua.LNil})
	})
	o.Function("slice", "(slicing, ...)", "A rule for every query, which gives each registered domain to one of the actions.", func(L *glua.LState) int {
		seed, ok := core.Unwrap[sliceSeed](L.Get(1))
		if !ok || L.GetTop() < 2 {
			core.Raisef(L, "policy.slice takes policy.slice_randomize_psl() and then actions; to divide names otherwise, write a rule function that returns one of the actions")
		}
		var actions []policy.Action
		for _, value := range core.Arguments(L)[1:] {
			action, err := b.toAction(value)
			if err != nil {
				core.Raisef(L, "policy.slice: %w", err)
			}
			actions = append(actions, action)
		}
		return core.Results(L, b.wrapRule(L, "policy", "slice", policy.Slice(uint64(seed), actions)))
	})
}
