package knot

import (
	"errors"
	"fmt"
	"strings"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// bindKnotModules declares the rest of Knot's modules, so that each works, warns or says why it cannot.
func (b *binding) bindKnotModules() {
	b.bindAlwaysOn()
	b.bindSwitches()
	b.bindNSID()
	for why, names := range map[string]string{
		"servers that mishandle letter case or minimised names are noticed and asked plainly": "workarounds",
		"authoritative servers are not asked over TLS":                                        "experimental_dot_auth",
		"cache lifetimes do not follow the wall clock":                                        "detect_time_jump",
		"a webmgmt listener has /health for monitoring":                                       "watchdog",
		"a webmgmt listener has /metrics":                                                     "graphite",
	} {
		for name := range strings.FieldsSeq(names) {
			b.declareInert(name, fmt.Sprintf("module %s has no effect: %s", name, why))
		}
	}
	b.rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: "etcd"}, Start: func(*glua.LState) error {
		return errors.New("module etcd is not supported: the config comes from its file and the control socket")
	}})
	b.bindDAF()
	b.bindFFI()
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

// bindDAF lets a config list the module, as many do that never use it. A rule must not be skipped in silence.
func (b *binding) bindDAF() {
	const instead = "write its rules with policy and view"
	o := b.rt.NewObject("daf", "Not supported: "+instead+".")
	o.Function("config", "(...)", "Does nothing.", func(*glua.LState) int { return 0 })
	for _, name := range []string{"add", "del", "get", "enable", "disable", "clear"} {
		o.Unsupported(name, instead)
	}
	b.rt.DeclareModule(&core.Module{Spec: &engine.ModuleSpec{Name: "daf"}, Table: o.Table, Start: func(L *glua.LState) error {
		b.rt.Warn(L, "module daf has no effect: %s", instead)
		return nil
	}})
}

// bindFFI does the same for require('ffi').
func (b *binding) bindFFI() {
	const why = "it belongs to LuaJIT, and Hearth runs Lua 5.1 in Go, which cannot call C"
	b.rt.VM.L.PreloadModule("ffi", func(L *glua.LState) int {
		// pcall(require, 'ffi') asks whether there is one, and must be told the truth.
		if caller, found := L.GetStack(2); found {
			if function, err := L.GetInfo("f", caller, glua.LNil); err == nil && function.(*glua.LFunction).IsG {
				core.Raisef(L, "module 'ffi' is not available: %s", why)
			}
		}
		b.rt.Warn(L, "module 'ffi' loads, but any use of it is an error: %s", why)
		ffi := L.NewTable()
		ffi.Metatable = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__index": func(L *glua.LState) int {
			core.Raisef(L, "ffi.%s is not available: %s", L.Get(2), why)
			return 0
		}})
		return core.Results(L, ffi)
	})
}

// declareSwitch declares a module that is no more than one of the resolver's settings.
func (b *binding) declareSwitch(name, help string, needs *feature, on *bool) *core.Object {
	o := b.rt.NewObject(name, help)
	o.Function("config", "(...)", "Takes no options.", func(*glua.LState) int { return 0 })
	b.tolerateSettings(o, name)
	set := func(to bool) {
		*on = to
		b.dns.Changed()
	}
	b.rt.DeclareModule(&core.Module{
		Spec: &engine.ModuleSpec{Name: name}, Table: o.Table, Anchor: true, Permanent: name == "ta_update",
		Start: func(L *glua.LState) error {
			needs.needed(L, "module "+name)
			set(true)
			return nil
		},
		Dismiss: func(*glua.LState) { set(false) },
	})
	return o
}

// tolerateSettings follows Knot, whose modules are plain tables.
func (b *binding) tolerateSettings(o *core.Object, name string) {
	o.Set = func(L *glua.LState, key, _ glua.LValue) bool {
		b.rt.Warn(L, "%s.%s has no effect: there is no such setting", name, key)
		return true
	}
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
