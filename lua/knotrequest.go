package lua

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// knotTypes are the metatables of what stands in for Knot's C structures.
type knotTypes struct{ rule, action, request, question, source, flags, address, packet *glua.LTable }

// knotCall is a query as one call of a rule, action or layer sees it.
type knotCall struct {
	rt *runtime
	// query is nil once the call has ended, since the server reuses it.
	query *policy.Query
	// reply is set once the query has been answered.
	reply  wire.Reply
	cached bool
	// section is where pkt:put adds records.
	section wire.Section
}

func (c *knotCall) end() { c.query, c.reply = nil, nil }

func (c *knotCall) as(meta *glua.LTable) glua.LValue {
	return &glua.LUserData{Value: c, Metatable: meta}
}

func (c *knotCall) request() glua.LValue { return c.as(c.rt.dns.types.request) }

func (c *knotCall) question() glua.LValue { return c.as(c.rt.dns.types.question) }

func (c *knotCall) packet() glua.LValue { return c.as(c.rt.dns.types.packet) }

func checkCall(L *glua.LState, position int) *knotCall {
	c, ok := unwrap[*knotCall](L.Get(position))
	switch {
	case !ok:
		raisef(L, "expected the request, got %s; methods are called with a colon", L.Get(position).Type())
	case c.query == nil:
		raisef(L, "this request has ended; copy what you need from it instead of keeping it")
	}
	return c
}

// knotMembers are fields, or methods whose arguments start at position 2.
type knotMembers map[string]func(L *glua.LState, c *knotCall) glua.LValue

// knotType makes a metatable. A member that Knot has and this lacks is an error, not nil.
func (rt *runtime) knotType(name string, fields, methods knotMembers) *glua.LTable {
	L, bound := rt.vm.L, map[string]glua.LValue{}
	for key, method := range methods {
		bound[key] = L.NewFunction(func(L *glua.LState) int { return results(L, method(L, checkCall(L, 1))) })
	}
	return L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__index": func(L *glua.LState) int {
			key := L.Get(2).String()
			if read := fields[key]; read != nil {
				return results(L, read(L, checkCall(L, 1)))
			}
			if bound[key] == nil {
				known := slices.Concat(slices.Sorted(maps.Keys(fields)), slices.Sorted(maps.Keys(methods)))
				raisef(L, "%s.%s is not supported; there are %s", name, key, engine.Texts(known...))
			}
			return results(L, bound[key])
		},
		"__newindex": func(L *glua.LState) int {
			raisef(L, "%s.%s cannot be set", name, L.Get(2))
			return 0
		},
	})
}

func bindKnotTypes(rt *runtime) {
	L, types := rt.vm.L, &rt.dns.types
	types.rule = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__call": rt.callBuiltInRule, "__tostring": func(L *glua.LState) int {
		rule, _ := unwrap[builtInRule](L.Get(1))
		return results(L, glua.LString("policy."+rule.name+"(...)"))
	}})
	types.action = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__call": callBuiltInAction, "__tostring": func(L *glua.LState) int {
		action, _ := unwrap[builtInAction](L.Get(1))
		return results(L, glua.LString("policy."+action.name))
	}})
	types.flags, types.address, types.packet = rt.knotFlagsType(), rt.knotAddressType(), rt.knotPacketType()

	flags := func(_ *glua.LState, c *knotCall) glua.LValue { return c.as(types.flags) }
	question := func(_ *glua.LState, c *knotCall) glua.LValue { return c.question() }
	packet := func(_ *glua.LState, c *knotCall) glua.LValue { return c.packet() }
	name := func(_ *glua.LState, c *knotCall) glua.LValue { return glua.LString(c.query.Name()) }
	types.request = rt.knotType("req", knotMembers{
		"qsource": func(_ *glua.LState, c *knotCall) glua.LValue { return c.as(types.source) },
		"state":   func(_ *glua.LState, c *knotCall) glua.LValue { return c.state() },
		"options": flags, "answer": packet,
	}, knotMembers{
		"current": question, "initial": question, "last": question, "resolved": question, "ensure_answer": packet,
		"all_from_cache": func(_ *glua.LState, c *knotCall) glua.LValue { return glua.LBool(c.cached) },
		"set_extended_error": func(L *glua.LState, c *knotCall) glua.LValue {
			c.edit().SetExtended(wire.Extended(uint16(checkExtendedError(L, "req:set_extended_error", L.Get(2)))))
			return L.Get(2)
		},
	})
	types.question = rt.knotType("qry", knotMembers{
		"sname": name, "flags": flags,
		"stype":  func(_ *glua.LState, c *knotCall) glua.LValue { return glua.LNumber(c.query.Type) },
		"sclass": func(_ *glua.LState, c *knotCall) glua.LValue { return glua.LNumber(c.query.Class) },
		"parent": func(*glua.LState, *knotCall) glua.LValue { return glua.LNil },
	}, knotMembers{"name": name})
	types.source = rt.knotType("req.qsource", knotMembers{
		"addr":     func(_ *glua.LState, c *knotCall) glua.LValue { return rt.wrapAddress(c.query.Client) },
		"dst_addr": func(_ *glua.LState, c *knotCall) glua.LValue { return rt.wrapAddress(c.query.Server) },
		"packet":   packet,
		"flags": func(L *glua.LState, c *knotCall) glua.LValue {
			by := func(transports ...policy.Transport) engine.Value {
				return engine.Bool(slices.Contains(transports, c.query.Transport))
			}
			return fromValue(L, engine.Record(field("tcp", by(policy.TCP, policy.DoT, policy.DoH)), field("tls", by(policy.DoT, policy.DoH)), field("http", by(policy.DoH))))
		},
	}, nil)
}

func (rt *runtime) knotFlagsType() *glua.LTable {
	L := rt.vm.L
	return L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__index": func(L *glua.LState) int {
			c := checkCall(L, 1)
			return results(L, glua.LBool(map[string]bool{
				"CACHED": c.cached, "NO_ANSWER": c.query.Silent, "DNSSEC_WANT": c.query.DO, "DNSSEC_CD": c.query.Flags&wire.CD != 0,
				"NO_CACHE": c.query.Options&policy.NoCache != 0, "ALLOW_LOCAL": c.query.Options&policy.AllowLocal != 0,
			}[L.CheckString(2)]))
		},
		"__newindex": func(L *glua.LState) int {
			q, name := checkCall(L, 1).query, L.CheckString(2)
			switch on := checkSwitch(L, name, L.Get(3)); {
			case name == "NO_ANSWER":
				q.Silent = on
			case on:
				q.Options |= rt.queryOption(L, "flags", name)
			default:
				q.Options &^= rt.queryOption(L, "flags", name)
			}
			return 0
		},
	})
}

func (rt *runtime) wrapAddress(address netip.AddrPort) glua.LValue {
	if !address.IsValid() {
		return glua.LNil
	}
	return &glua.LUserData{Value: address, Metatable: rt.dns.types.address}
}

func (rt *runtime) knotAddressType() *glua.LTable {
	const linuxINET, linuxINET6 = 2, 10
	L := rt.vm.L
	method := func(read func(netip.AddrPort) glua.LValue) glua.LGFunction {
		return func(L *glua.LState) int {
			address, ok := unwrap[netip.AddrPort](L.Get(1))
			if !ok {
				raisef(L, "an address's methods are called with a colon")
			}
			return results(L, read(address))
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
