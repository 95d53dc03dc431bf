package dns

import (
	"slices"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// message returns the reply as it stands, which may still be empty.
func (c *Call) message() wire.Reply {
	answer := c.Query.Answer
	if answer == nil && c.reply != nil {
		return c.reply
	}
	if answer == nil {
		answer = wire.Empty(0, mdns.RcodeSuccess, 0)
	}
	reply, _ := c.Query.Reply(nil, answer, 0)
	return reply
}

// edit gives the query an answer of its own to change, since rules share theirs.
func (c *Call) edit() wire.Answer {
	if q := c.Query; q.Answer != nil {
		q.Answer = slices.Clone(q.Answer)
	} else {
		q.Answer = c.message().Answer()
	}
	return c.Query.Answer
}

// State returns the state of Knot's layers that the query is in.
func (c *Call) State() glua.LNumber {
	switch {
	case c.Query.Answer == nil && c.reply == nil:
		return StateConsume
	case wire.FlagsOf(c.message()).Rcode() == mdns.RcodeServerFailure:
		return StateFail
	}
	return StateDone
}

func (c *Call) unpack(L *glua.LState) *mdns.Msg {
	message := new(mdns.Msg)
	core.RaiseIf(L, message.Unpack(c.message()))
	return message
}

func checkSection(L *glua.LState, caller string) wire.Section {
	return wire.Section(core.CheckWhole(L, caller+": the section", L.Get(2), 0, float64(wire.AdditionalSection)))
}

func (b *Binding) knotPacketType() *glua.LTable {
	number := func(read func(c *Call) int) func(*glua.LState, *Call) glua.LValue {
		return func(_ *glua.LState, c *Call) glua.LValue { return glua.LNumber(read(c)) }
	}
	methods := knotMembers{
		"qname":   func(_ *glua.LState, c *Call) glua.LValue { return glua.LString(c.Query.Name()) },
		"qtype":   number(func(c *Call) int { return int(c.Query.Type) }),
		"qclass":  number(func(c *Call) int { return int(c.Query.Class) }),
		"id":      number(func(c *Call) int { return int(c.Query.ID) }),
		"ancount": number(func(c *Call) int { return wire.AnswerCount(c.message()) }),
		"dobit":   func(_ *glua.LState, c *Call) glua.LValue { return glua.LBool(c.Query.DO) },
		"rcode": func(L *glua.LState, c *Call) glua.LValue {
			if L.Get(2) != glua.LNil {
				c.edit().SetRcode(core.CheckWhole(L, "pkt:rcode", L.Get(2), 0, mdns.RcodeBadVers-1))
			}
			return glua.LNumber(wire.FlagsOf(c.message()).Rcode())
		},
		"clear_payload": func(_ *glua.LState, c *Call) glua.LValue {
			flags := wire.FlagsOf(c.message())
			c.Query.Answer, c.section = wire.Empty(flags&wire.AA, flags.Rcode(), 0), wire.AnswerSection
			return glua.LTrue
		},
		"begin": func(L *glua.LState, c *Call) glua.LValue {
			c.section = checkSection(L, "pkt:begin")
			return glua.LTrue
		},
		"put": putRecord, "section": listSection,
	}
	for name, flag := range map[string]wire.Flags{"aa": wire.AA, "tc": wire.TC, "ad": wire.AD, "rd": wire.RD, "ra": wire.RA, "cd": wire.CD} {
		methods[name] = func(L *glua.LState, c *Call) glua.LValue {
			if L.Get(2) != glua.LNil {
				if flag&(wire.AA|wire.TC|wire.AD) == 0 {
					core.Raisef(L, "pkt:%s can only be read", name)
				}
				c.edit().SetFlag(flag, core.CheckSwitch(L, "pkt:"+name, L.Get(2)))
			}
			return glua.LBool(wire.FlagsOf(c.message())&flag != 0)
		}
	}
	meta := b.knotType("pkt", nil, methods)
	return b.rt.VM.L.SetFuncs(meta, map[string]glua.LGFunction{
		"__tostring": func(L *glua.LState) int { return core.Results(L, glua.LString(checkCall(L, 1).unpack(L).String())) },
	})
}

// putRecord is pkt:put(owner, ttl, class, type, rdata).
func putRecord(L *glua.LState, c *Call) glua.LValue {
	record := checkRecordData(L, "pkt:put", CheckType(L, "pkt:put", L.Get(5)), L.CheckString(6))
	record.TTL = checkTTL(L, "pkt:put: the TTL", L.Get(3))
	if owner := CheckName(L, "pkt:put", L.Get(2)); string(owner) != string(c.Query.Name()) {
		record.Owner = owner
	}
	answer := c.edit()
	if c.section < answer.Last() {
		core.Raisef(L, "pkt:put: sections are filled in order, and a later one has records; call pkt:clear_payload() first")
	}
	if answer = answer.With(c.section, record); len(answer) > wire.MaxMessage {
		core.Raisef(L, "pkt:put: the records do not fit in a message")
	}
	c.Query.Answer = answer
	return glua.LTrue
}

func listSection(L *glua.LState, c *Call) glua.LValue {
	message := c.unpack(L)
	var records []engine.Value
	for _, rr := range [][]mdns.RR{message.Answer, message.Ns, message.Extra}[checkSection(L, "pkt:section")] {
		if header := rr.Header(); header.Rrtype != mdns.TypeOPT {
			owner, _ := wire.ParseName(header.Name) // it has just been unpacked
			records = append(records, engine.Record(
				core.Field("owner", engine.Text(string(owner))), core.Field("ttl", engine.Number(header.Ttl)), core.Field("class", engine.Number(header.Class)),
				core.Field("type", engine.Number(header.Rrtype)), core.Field("rdata", engine.Text(string(wire.RecordData(rr)))),
			))
		}
	}
	return core.FromValue(L, engine.List(records...))
}
