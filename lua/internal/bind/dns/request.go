package dns

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// knotTypes are the metatables of what stands in for Knot's C structures.
type knotTypes struct{ rule, action, request, question, source, flags, address, packet *glua.LTable }

// Call is a query as one call of a rule, action or layer sees it.
type Call struct {
	types *knotTypes
	// Query is nil once the call has ended, since the server reuses it.
	Query *policy.Query
	// reply is set once the query has been answered.
	reply wire.Reply
	// Cached is whether the reply came from the cache.
	Cached bool
	// section is where pkt:put adds records.
	section wire.Section
}

// NewCall returns a view of a query, with its reply if it has one. End must follow.
func (b *Binding) NewCall(query *policy.Query, reply wire.Reply) *Call {
	return &Call{types: &b.types, Query: query, reply: reply}
}

// End makes what scripts have kept of the call useless.
func (c *Call) End() { c.Query, c.reply = nil, nil }

func (c *Call) as(meta *glua.LTable) glua.LValue {
	return &glua.LUserData{Value: c, Metatable: meta}
}

// Request returns what scripts know as req.
func (c *Call) Request() glua.LValue { return c.as(c.types.request) }

func (c *Call) question() glua.LValue { return c.as(c.types.question) }

// Packet returns what scripts know as pkt.
func (c *Call) Packet() glua.LValue { return c.as(c.types.packet) }

func checkCall(L *glua.LState, position int) *Call {
	c, ok := core.Unwrap[*Call](L.Get(position))
	switch {
	case !ok:
		core.Raisef(L, "expected the request, got %s; methods are called with a colon", L.Get(position).Type())
	case c.Query == nil:
		core.Raisef(L, "this request has ended; copy what you need from it instead of keeping it")
	}
	return c
}

// knotMembers are fields, or methods whose arguments start at position 2.
type knotMembers map[string]func(L *glua.LState, c *Call) glua.LValue

// knotType makes a metatable. A member that Knot has and this lacks is an error, not nil.
func (b *Binding) knotType(name string, fields, methods knotMembers) *glua.LTable {
	L, bound := b.rt.VM.L, map[string]glua.LValue{}
	for key, method := range methods {
		bound[key] = L.NewFunction(func(L *glua.LState) int { return core.Results(L, method(L, checkCall(L, 1))) })
	}
	return L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__index": func(L *glua.LState) int {
			key := L.Get(2).String()
			if read := fields[key]; read != nil {
				return core.Results(L, read(L, checkCall(L, 1)))
			}
			if bound[key] == nil {
				known := slices.Concat(slices.Sorted(maps.Keys(fields)), slices.Sorted(maps.Keys(methods)))
				core.Raisef(L, "%s.%s is not supported; there are %s", name, key, engine.Texts(known...))
			}
			return core.Results(L, bound[key])
		},
		"__newindex": func(L *glua.LState) int {
			core.Raisef(L, "%s.%s cannot be set", name, L.Get(2))
			return 0
		},
	})
}

func (b *Binding) bindKnotTypes() {
	L, types := b.rt.VM.L, &b.types
	types.rule = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__call": b.callBuiltInRule, "__tostring": func(L *glua.LState) int {
		rule, _ := core.Unwrap[*builtInRule](L.Get(1))
		return core.Results(L, glua.LString("policy."+rule.name+"(...)"))
	}})
	types.action = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__call": callBuiltInAction, "__tostring": func(L *glua.LState) int {
		action, _ := core.Unwrap[builtInAction](L.Get(1))
		return core.Results(L, glua.LString("policy."+action.name))
	}})
	types.flags, types.address, types.packet = b.knotFlagsType(), b.knotAddressType(), b.knotPacketType()

	flags := func(_ *glua.LState, c *Call) glua.LValue { return c.as(types.flags) }
	question := func(_ *glua.LState, c *Call) glua.LValue { return c.question() }
	packet := func(_ *glua.LState, c *Call) glua.LValue { return c.Packet() }
	name := func(_ *glua.LState, c *Call) glua.LValue { return glua.LString(c.Query.Name()) }
	types.request = b.knotType("req", knotMembers{
		"qsource": func(_ *glua.LState, c *Call) glua.LValue { return c.as(types.source) },
		"state":   func(_ *glua.LState, c *Call) glua.LValue { return c.State() },
		"options": flags, "answer": packet,
	}, knotMembers{
		"current": question, "initial": question, "last": question, "resolved": question, "ensure_answer": packet,
		"all_from_cache": func(_ *glua.LState, c *Call) glua.LValue { return glua.LBool(c.Cached) },
		"set_extended_error": func(L *glua.LState, c *Call) glua.LValue {
			c.edit().SetExtended(wire.Extended(uint16(checkExtendedError(L, "req:set_extended_error", L.Get(2)))))
			return L.Get(2)
		},
	})
	types.question = b.knotType("qry", knotMembers{
		"sname": name, "flags": flags,
		"stype":  func(_ *glua.LState, c *Call) glua.LValue { return glua.LNumber(c.Query.Type) },
		"sclass": func(_ *glua.LState, c *Call) glua.LValue { return glua.LNumber(c.Query.Class) },
		"parent": func(*glua.LState, *Call) glua.LValue { return glua.LNil },
	}, knotMembers{"name": name})
	types.source = b.knotType("req.qsource", knotMembers{
		"addr":     func(_ *glua.LState, c *Call) glua.LValue { return b.wrapAddress(c.Query.Client) },
		"dst_addr": func(_ *glua.LState, c *Call) glua.LValue { return b.wrapAddress(c.Query.Server) },
		"packet":   packet,
		"flags": func(L *glua.LState, c *Call) glua.LValue {
			by := func(transports ...policy.Transport) engine.Value {
				return engine.Bool(slices.Contains(transports, c.Query.Transport))
			}
			return core.FromValue(L, engine.Record(core.Field("tcp", by(policy.TCP, policy.DoT, policy.DoH, policy.DoQ)), core.Field("tls", by(policy.DoT, policy.DoH, policy.DoQ)), core.Field("http", by(policy.DoH))))
		},
	}, nil)
}

func (b *Binding) knotFlagsType() *glua.LTable {
	L := b.rt.VM.L
	return L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__index": func(L *glua.LState) int {
			c := checkCall(L, 1)
			name := L.CheckString(2)
			set := knownFlags()[name].IsIn(c.Query.Options, c.Query.Retuning.Of(b.Config.Resolver.Tuning))
			return core.Results(L, glua.LBool(set || map[string]bool{
				"CACHED": c.Cached, "NO_ANSWER": c.Query.Silent, "DNSSEC_WANT": c.Query.DO, "DNSSEC_CD": c.Query.Flags&wire.CD != 0,
			}[name]))
		},
		"__newindex": func(L *glua.LState) int {
			q, name := checkCall(L, 1).Query, L.CheckString(2)
			if on := core.CheckSwitch(L, name, L.Get(3)); name == "NO_ANSWER" {
				q.Silent = on
			} else {
				b.CheckFlag(L, "flags", name).setOn(q, on)
			}
			return 0
		},
	})
}

func (b *Binding) wrapAddress(address netip.AddrPort) glua.LValue {
	if !address.IsValid() {
		return glua.LNil
	}
	return &glua.LUserData{Value: address, Metatable: b.types.address}
}

func (b *Binding) knotAddressType() *glua.LTable {
	const linuxINET, linuxINET6 = 2, 10
	L := b.rt.VM.L
	method := func(read func(netip.AddrPort) glua.LValue) glua.LGFunction {
		return func(L *glua.LState) int {
			address, ok := core.Unwrap[netip.AddrPort](L.Get(1))
			if !ok {
				core.Raisef(L, "an address's methods are called with a colon")
			}
			return core.Results(L, read(address))
		}
	}
	meta := L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__tostring": method(func(a netip.AddrPort) glua.LValue { return glua.LString(fmt.Sprintf("%s#%d", a.Addr(), a.Port())) }),
	})
	meta.RawSetString("__index", L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"ip":   method(func(a netip.AddrPort) glua.LValue { return glua.LString(a.Addr().AsSlice()) }),
		"port": method(func(a netip.AddrPort) glua.LValue { return glua.LNumber(a.Port()) }),
		"family": method(func(a netip.AddrPort) glua.LValue {
			if a.Addr().Is4() {
				return glua.LNumber(linuxINET)
			}
			return glua.LNumber(linuxINET6)
		}),
	}))
	return meta
}
