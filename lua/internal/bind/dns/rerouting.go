package dns

import (
	"net/netip"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// CheckMappings takes a list of { from, to }, or a table from one to the other, in which the narrowest subnet wins.
func CheckMappings(L *glua.LState, caller string, table *glua.LTable, byName bool) []policy.Mapping {
	var listed, keyed []policy.Mapping
	for from, to := range core.Pairs(table) {
		if pair, isPair := to.(*glua.LTable); isPair {
			listed = append(listed, checkMapping(L, caller, pair.RawGetInt(1), pair.RawGetInt(2), byName))
		} else {
			keyed = append(keyed, checkMapping(L, caller, from, to, byName))
		}
	}
	slices.SortStableFunc(keyed, func(a, b policy.Mapping) int { return b.From.Bits() - a.From.Bits() })
	return append(listed, keyed...)
}

func checkMapping(L *glua.LState, caller string, from, to glua.LValue, byName bool) (m policy.Mapping) {
	if from.Type() != glua.LTString || to.Type() != glua.LTString {
		core.Raisef(L, "%s takes pairs of a subnet and an address, as in { { '192.0.2.0/24', '10.0.0.0' } }", caller)
	}
	var text string
	var err error
	text, m.Whole = strings.CutSuffix(strings.TrimSpace(to.String()), "!")
	if m.To, err = netip.ParseAddr(text); err != nil {
		core.Raisef(L, "%s: %s is not an address, or one followed by '!'", caller, engine.Text(to.String()))
	}
	if byName {
		m.Owner = CheckName(L, caller, from)
	} else if m.From = core.CheckSubnet(L, caller, from.String()); m.From.Addr().Is4() != m.To.Is4() {
		core.Raisef(L, "%s: %s and %s are not of one family", caller, m.From, m.To)
	}
	return m
}

// addPostRule takes a rule that applies once there is an answer, wherever the other rules have sent the query.
func (b *Binding) addPostRule(L *glua.LState, record *glua.LTable) {
	if rule, builtIn := core.Unwrap[*builtInRule](record.RawGetString("cb")); !builtIn || !rule.reroutes {
		core.Raisef(L, "policy.add: rules that run after the answer are not supported, but for those of policy.REROUTE; use layer.finish in a module")
	}
	entry, err := b.adoptRule(record)
	core.RaiseIf(L, err)
	b.rules.postIDs = append(b.rules.postIDs, record.RawGetString("id"))
	b.Config.PostRules = append(slices.Clip(b.Config.PostRules), entry)
	b.Changed()
}

func (b *Binding) deletePostRule(id glua.LValue) bool {
	i := slices.Index(b.rules.postIDs, id)
	if i >= 0 {
		b.rules.postIDs = slices.Delete(b.rules.postIDs, i, i+1)
		b.Config.PostRules = slices.Delete(slices.Clone(b.Config.PostRules), i, i+1)
		b.Changed()
	}
	return i >= 0
}
