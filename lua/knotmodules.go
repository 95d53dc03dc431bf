package lua

import (
	"fmt"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// Why parts of Knot Resolver have no counterpart.
const (
	onlyForwards = "Hearth forwards and does not iterate from the root"
	noValidation = "Hearth does not validate DNSSEC and relies on its upstreams to"
)

// ignored declares a function that only warns, once.
func (rt *runtime) ignored(o *object, name, warning string) {
	o.function(name, "(...)", "Only warns: "+warning+".", rt.warner(warning))
}

func (rt *runtime) warner(warning string) glua.LGFunction {
	return func(L *glua.LState) int {
		rt.warn(L, "%s", warning)
		return results(L, glua.LTrue)
	}
}

// unsupported declares a function that only raises.
func (rt *runtime) unsupported(o *object, name, why string) {
	o.function(name, "(...)", "Not supported: "+why+".", func(L *glua.LState) int {
		raisef(L, "%s.%s is not supported: %s", o.name, name, why)
		return 0
	})
}

// bindKnotModules declares the rest of Knot's modules, so that each works, warns or says why it cannot.
func bindKnotModules(rt *runtime) {
	bindAlwaysOn(rt)
	bindSwitches(rt)
	bindNSID(rt)
	for why, names := range map[string]string{
		onlyForwards: "prefill priming workarounds experimental_dot_auth",
		noValidation: "validate bogus_log ta_update ta_signal_query ta_sentinel detect_time_skew",
		"cache lifetimes do not follow the wall clock":  "detect_time_jump",
		"a webmgmt listener has /health for monitoring": "watchdog",
		"a webmgmt listener has /metrics":               "graphite",
		"a Lua module's finish hook can log queries":    "dnstap",
	} {
		for name := range strings.FieldsSeq(names) {
			rt.declareInert(name, fmt.Sprintf("module %s has no effect: %s", name, why))
		}
	}
	for name, why := range map[string]string{
		"dns64": "addresses are not synthesised; forward to a resolver that does", "renumber": "answers are not rewritten",
		"daf": "write its rules with policy and view", "etcd": "the config comes from its file and the control socket",
	} {
		rt.declareModule(&module{spec: &engine.ModuleSpec{Name: name}, start: func(*glua.LState) error {
			return fmt.Errorf("module %s is not supported: %s", name, why)
		}})
	}

	for _, name := range []string{"mode", "option"} {
		warning := name + "() has no effect: " + onlyForwards
		rt.function(name, "(...)", "Only warns: "+warning+".", rt.warner(warning))
	}
	rt.ignored(rt.cache, "ns_tout", "cache.ns_tout has no effect: upstreams that are down are tried every few seconds")
	for _, name := range []string{"tls_sticket_secret", "tls_sticket_secret_file"} {
		rt.ignored(rt.net, name, "net."+name+" has no effect: each process makes its own session ticket keys")
	}
	rt.ignored(rt.net, "doh_headers", "net.doh_headers has no effect: scripts do not see the headers of DoH requests")
	rt.unsupported(rt.net, "proxy_allowed", "DNS listeners do not speak the PROXY protocol")
	rt.unsupported(rt.net, "tls_client", "give the options to policy.TLS_FORWARD")
}

func (rt *runtime) declareInert(name, warning string) {
	o := rt.newObject(name, "Only warns: "+warning+".")
	rt.ignored(o, "config", warning)
	o.set = func(*glua.LState, glua.LValue, glua.LValue) bool { return true } // loading it has warned
	rt.declareModule(&module{spec: &engine.ModuleSpec{Name: name}, table: o.table, anchor: true, start: func(L *glua.LState) error {
		rt.warn(L, "%s", warning)
		return nil
	}})
}

func bindAlwaysOn(rt *runtime) {
	for _, name := range []string{"iterate", "edns_keepalive", "extended_error"} {
		rt.declareModule(&module{spec: &engine.ModuleSpec{Name: name}, anchor: true, dismiss: func(L *glua.LState) {
			rt.warn(L, "%s is built in and cannot be unloaded", name)
		}})
	}
}

// bindSwitches declares the modules that turn one setting on.
func bindSwitches(rt *runtime) {
	config := &rt.dns.config
	declare := func(name string, anchor bool, set func(on bool)) {
		rt.declareModule(&module{
			spec: &engine.ModuleSpec{Name: name}, anchor: anchor,
			start: func(*glua.LState) error {
				set(true)
				rt.dns.changed()
				return nil
			},
			dismiss: func(*glua.LState) {
				set(false)
				rt.dns.changed()
			},
		})
	}
	declare("rebinding", false, func(on bool) { config.RefuseRebinding = on })
	declare("refuse_nord", true, func(on bool) { config.AllowNonRecursive = !on })
}

func bindNSID(rt *runtime) {
	const longest = 200 // so that it fits the smallest reply
	config := &rt.dns.config
	o := rt.newObject("nsid", "Tells DNS clients which server they have reached (RFC 5001).")
	o.function("name", "(name)", "Sets or returns the server's identifier.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			if len(L.CheckString(1)) > longest {
				raisef(L, "nsid.name may have at most %d bytes", longest)
			}
			config.NSID = L.CheckString(1)
			rt.dns.changed()
		}
		return results(L, glua.LString(config.NSID))
	})
	rt.declareModule(&module{spec: &engine.ModuleSpec{Name: "nsid"}, table: o.table, dismiss: func(*glua.LState) {
		config.NSID = ""
		rt.dns.changed()
	}})
}

func bindTrustAnchors(rt *runtime) {
	o := rt.guardedObject("trust_anchors", "Knot's DNSSEC settings. "+noValidation+".")
	waive := func(L *glua.LState, name string) {
		rt.dns.waivesValidation = true
		rt.warn(L, "trust_anchors.%s has no effect: %s", name, noValidation)
	}
	for _, name := range []string{"remove", "set_insecure", "summary"} {
		o.function(name, "(...)", "Only warns.", func(L *glua.LState) int {
			waive(L, name)
			return results(L, glua.LTrue)
		})
	}
	for _, name := range []string{"add_file", "add", "config"} {
		rt.unsupported(o, name, noValidation+"; forward to a validating resolver with policy.TLS_FORWARD, and remove this line")
	}
	o.set = func(L *glua.LState, key, value glua.LValue) bool {
		if name := key.String(); (name == "file" || name == "keyfile_default") && value != glua.LNil {
			raisef(L, "trust_anchors.%s is not supported: %s", name, noValidation)
		}
		waive(L, key.String())
		return true
	}
}
