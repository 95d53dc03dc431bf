package lua

import (
	"math"
	"slices"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// message returns the reply as it stands, which may still be empty.
func (c *knotCall) message() wire.Reply {
	answer := c.query.Answer
	if answer == nil && c.reply != nil {
		return c.reply
	}
	if answer == nil {
		answer = wire.Empty(0, mdns.RcodeSuccess, 0)
	}
	reply, _ := c.query.Reply(nil, answer, 0)
	return reply
}

// edit gives the query an answer of its own to change, since rules share theirs.
func (c *knotCall) edit() wire.Answer {
	if q := c.query; q.Answer != nil {
		q.Answer = slices.Clone(q.Answer)
	} else {
		q.Answer = c.message().Answer()
	}
	return c.query.Answer
}

func (c *knotCall) state() glua.LNumber {
	switch {
	case c.query.Answer == nil && c.reply == nil:
		return stateConsume
	case wire.FlagsOf(c.message()).Rcode() == mdns.RcodeServerFailure:
		return stateFail
	}
	return stateDone
}

func (c *knotCall) unpack(L *glua.LState) *mdns.Msg {
	message := new(mdns.Msg)
	raiseIf(L, message.Unpack(c.message()))
	return message
}

func checkSection(L *glua.LState, caller string) wire.Section {
	return wire.Section(checkWhole(L, caller+": the section", L.Get(2), 0, float64(wire.AdditionalSection)))
}

func (rt *runtime) knotPacketType() *glua.LTable {
	number := func(read func(c *knotCall) int) func(*glua.LState, *knotCall) glua.LValue {
		return func(_ *glua.LState, c *knotCall) glua.LValue { return glua.LNumber(read(c)) }
	}
	methods := knotMembers{
		"qname":   func(_ *glua.LState, c *knotCall) glua.LValue { return glua.LString(c.query.Name()) },
		"qtype":   number(func(c *knotCall) int { return int(c.query.Type) }),
		"qclass":  number(func(c *knotCall) int { return int(c.query.Class) }),
		"id":      number(func(c *knotCall) int { return int(c.query.ID) }),
		"ancount": number(func(c *knotCall) int { return wire.AnswerCount(c.message()) }),
		"dobit":   func(_ *glua.LState, c *knotCall) glua.LValue { return glua.LBool(c.query.DO) },
		"rcode": func(L *glua.LState, c *knotCall) glua.LValue {
			if L.Get(2) != glua.LNil {
				c.edit().SetRcode(checkWhole(L, "pkt:rcode", L.Get(2), 0, mdns.RcodeBadVers-1))
			}
			return glua.LNumber(wire.FlagsOf(c.message()).Rcode())
		},
		"clear_payload": func(_ *glua.LState, c *knotCall) glua.LValue {
			flags := wire.FlagsOf(c.message())
			c.query.Answer, c.section = wire.Empty(flags&wire.AA, flags.Rcode(), 0), wire.AnswerSection
			return glua.LTrue
		},
		"begin": func(L *glua.LState, c *knotCall) glua.LValue {
			c.section = checkSection(L, "pkt:begin")
			return glua.LTrue
		},
		"put": putRecord, "section": listSection,
	}
	for name, flag := range map[string]wire.Flags{"aa": wire.AA, "tc": wire.TC, "ad": wire.AD, "rd": wire.RD, "ra": wire.RA, "cd": wire.CD} {
		methods[name] = func(L *glua.LState, c *knotCall) glua.LValue {
			if L.Get(2) != glua.LNil {
				if flag&(wire.AA|wire.TC|wire.AD) == 0 {
					raisef(L, "pkt:%s can only be read", name)
				}
				c.edit().SetFlag(flag, checkSwitch(L, "pkt:"+name, L.Get(2)))
			}
			return glua.LBool(wire.FlagsOf(c.message())&flag != 0)
		}
	}
	meta := rt.knotType("pkt", nil, methods)
	return rt.vm.L.SetFuncs(meta, map[string]glua.LGFunction{
		"__tostring": func(L *glua.LState) int { return results(L, glua.LString(checkCall(L, 1).unpack(L).String())) },
	})
}

// putRecord is pkt:put(owner, ttl, class, type, rdata).
func putRecord(L *glua.LState, c *knotCall) glua.LValue {
	record := checkRecordData(L, "pkt:put", checkType(L, "pkt:put", L.Get(5)), L.CheckString(6))
	record.TTL = uint32(checkWhole(L, "pkt:put: the TTL", L.Get(3), 0, math.MaxInt32))
	if owner := checkName(L, "pkt:put", L.Get(2)); string(owner) != string(c.query.Name()) {
		record.Owner = owner
	}
	answer := c.edit()
	if c.section < answer.Last() {
		raisef(L, "pkt:put: sections are filled in order, and a later one has records; call pkt:clear_payload() first")
	}
	if answer = answer.With(c.section, record); len(answer) > wire.MaxMessage {
		raisef(L, "pkt:put: the records do not fit in a message")
	}
	c.query.Answer = answer
	return glua.LTrue
}

func listSection(L *glua.LState, c *knotCall) glua.LValue {
	message := c.unpack(L)
	var records []engine.Value
	for _, rr := range [][]mdns.RR{message.Answer, message.Ns, message.Extra}[checkSection(L, "pkt:section")] {
		if header := rr.Header(); header.Rrtype != mdns.TypeOPT {
			owner, _ := wire.ParseName(header.Name) // it has just been unpacked
			records = append(records, engine.Record(
				field("owner", engine.Text(string(owner))), field("ttl", engine.Number(header.Ttl)), field("class", engine.Number(header.Class)),
				field("type", engine.Number(header.Rrtype)), field("rdata", engine.Text(string(wire.RecordData(rr)))),
			))
		}
	}
	return fromValue(L, engine.List(records...))
}
