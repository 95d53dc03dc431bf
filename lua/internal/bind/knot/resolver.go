package knot

import (
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/core"
)

func (b *binding) bindTrustAnchors() {
	o := b.rt.GuardedObject("trust_anchors", "Knot's DNSSEC settings. "+noValidation+".")
	waive := func(L *glua.LState, name string) {
		b.waivesValidation = true
		b.rt.Warn(L, "trust_anchors.%s has no effect: %s", name, noValidation)
	}
	for _, name := range []string{"remove", "set_insecure", "summary"} {
		o.Function(name, "(...)", "Only warns.", func(L *glua.LState) int {
			waive(L, name)
			return core.Results(L, glua.LTrue)
		})
	}
	for _, name := range []string{"add_file", "add", "config"} {
		o.Unsupported(name, noValidation+"; forward to a validating resolver with policy.TLS_FORWARD, and remove this line")
	}
	o.Set = func(L *glua.LState, key, value glua.LValue) bool {
		if name := key.String(); (name == "file" || name == "keyfile_default") && value != glua.LNil {
			core.Raisef(L, "trust_anchors.%s is not supported: %s", name, noValidation)
		}
		waive(L, key.String())
		return true
	}
}

func (b *binding) bindRootHints() {
	const warning = "root hints have no effect: " + onlyForwards
	for _, name := range []string{"root", "root_file"} {
		b.dns.Hints.Ignored(name, warning)
		b.dns.Hints.Assignable(name, func(L *glua.LState, _ glua.LValue) { b.rt.Warn(L, warning) })
	}
}
