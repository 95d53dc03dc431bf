package knot

import (
	"fmt"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// Why parts of Knot Resolver have no counterpart.
const (
	onlyForwards = "Hearth forwards and does not iterate from the root"
	noValidation = "Hearth does not validate DNSSEC and relies on its upstreams to"
)

// bindKnotModules declares the rest of Knot's modules, so that each works, warns or says why it cannot.
func (b *binding) bindKnotModules() {
	b.bindAlwaysOn()
	b.bindSwitches()
	b.bindNSID()
	for why, names := range map[string]string{
		onlyForwards: "prefill priming workarounds experimental_dot_auth",
		noValidation: "validate bogus_log ta_update ta_signal_query ta_sentinel detect_time_skew",
		"cache lifetimes do not follow the wall clock":  "detect_time_jump",
		"a webmgmt listener has /health for monitoring": "watchdog",
		"a webmgmt listener has /metrics":               "graphite",
	} {
		for name := range strings.FieldsSeq(names) {
			b.declareInert(name, fmt.Sprintf("module %s has no effect: %s", name, why))
		}
	}
	for name, why := range map[string]string{
		"dns64": "addresses are not synthesised; forward to a resolver that does", "renumber": "answers are not rewritten",
		"daf": "write its rules with policy and view", "etcd": "the config comes from its file and the control socket",
	} {
		b.rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: name}, Start: func(*glua.LState) error {
			return fmt.Errorf("module %s is not supported: %s", name, why)
		}})
	}

	for _, name := range []string{"mode", "option"} {
		warning := name + "() has no effect: " + onlyForwards
		b.rt.Function(name, "(...)", "Only warns: "+warning+".", b.rt.Warner(warning))
	}
	b.cache.Object.Ignored("ns_tout", "cache.ns_tout has no effect: upstreams that are down are tried every few seconds")
	for _, name := range []string{"tls_sticket_secret", "tls_sticket_secret_file"} {
		b.net.Object.Ignored(name, "net."+name+" has no effect: each process makes its own session ticket keys")
	}
	b.net.Object.Ignored("doh_headers", "net.doh_headers has no effect: scripts do not see the headers of DoH requests")
	b.net.Object.Unsupported("tls_client", "give the options to policy.TLS_FORWARD")
}

func (b *binding) declareInert(name, warning string) {
	o := b.rt.NewObject(name, "Only warns: "+warning+".")
	o.Ignored("config", warning)
	o.Set = func(*glua.LState, glua.LValue, glua.LValue) bool { return true } // loading it has warned
	b.rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: name}, Table: o.Table, Anchor: true, Start: func(L *glua.LState) error {
		b.rt.Warn(L, "%s", warning)
		return nil
	}})
}

func (b *binding) bindAlwaysOn() {
	for _, name := range []string{"iterate", "edns_keepalive", "extended_error"} {
		b.rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: name}, Anchor: true, Dismiss: func(L *glua.LState) {
			b.rt.Warn(L, "%s is built in and cannot be unloaded", name)
		}})
	}
}

// bindSwitches declares the modules that turn one setting on.
func (b *binding) bindSwitches() {
	config := &b.dns.Config
	declare := func(name string, anchor bool, set func(on bool)) {
		b.rt.DeclareModule(&core.Module{
			Spec: &engine.ModuleSpec{Name: name}, Anchor: anchor,
			Start: func(*glua.LState) error {
				set(true)
				b.dns.Changed()
				return nil
			},
			Dismiss: func(*glua.LState) {
				set(false)
				b.dns.Changed()
			},
		})
	}
	declare("rebinding", false, func(on bool) { config.RefuseRebinding = on })
	declare("refuse_nord", true, func(on bool) { config.AllowNonRecursive = !on })
}

func (b *binding) bindNSID() {
	const longest = 200 // so that it fits the smallest reply
	config := &b.dns.Config
	o := b.rt.NewObject("nsid", "Tells DNS clients which server they have reached (RFC 5001).")
	o.Function("name", "(name)", "Sets or returns the server's identifier.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			if len(L.CheckString(1)) > longest {
				core.Raisef(L, "nsid.name may have at most %d bytes", longest)
			}
			config.NSID = L.CheckString(1)
			b.dns.Changed()
		}
		return core.Results(L, glua.LString(config.NSID))
	})
	b.rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: "nsid"}, Table: o.Table, Dismiss: func(*glua.LState) {
		config.NSID = ""
		b.dns.Changed()
	}})
}
