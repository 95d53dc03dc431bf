package dns

import (
	"math"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// actionMaker declares a function of policy that returns an action.
func (b *Binding) actionMaker(o *core.Object, name, usage, help string, build func(L *glua.LState) policy.Action) {
	o.Function(name, usage, help, func(L *glua.LState) int { return core.Results(L, b.wrapAction(name, build(L))) })
}

func (b *Binding) bindActions(o *core.Object) {
	canned := b.Config.Policy.Canned
	constant := func(name, help string, action policy.Action) { o.Constant(name, help, b.wrapAction(name, action)) }
	constant("PASS", "Exempts the query from later rules. It goes to the root with resolver.recurse, and otherwise to the next rule that forwards.", canned.Pass)
	constant("DENY", "Answers NXDOMAIN.", canned.Deny)
	constant("DROP", "Answers SERVFAIL.", canned.Drop)
	constant("REFUSE", "Answers REFUSED.", canned.Refuse)
	constant("NO_ANSWER", "Sends no reply.", canned.NoAnswer)
	constant("TC", "Makes a UDP client ask again over TCP.", canned.Truncate)
	logQuery := policy.Observer(func(q *policy.Query) {
		b.rt.Log.Info("DNS query", "name", q.Name().String(), "type", mdns.Type(q.Type).String(), "client", q.Client.Addr(), "transport", q.Transport.String())
	})
	for _, name := range []string{"QTRACE", "REQTRACE", "IPTRACE", "DEBUG_ALWAYS"} {
		constant(name, "Logs the query and its client, and goes on.", logQuery)
	}

	b.actionMaker(o, "DENY_MSG", "(message, extended_error)", "Answers NXDOMAIN, with the message in a TXT record.", func(L *glua.LState) policy.Action {
		message, code := L.OptString(1, ""), int(mdns.ExtendedErrorCodeBlocked)
		if len(message) > policy.MaxMessage {
			core.Raisef(L, "policy.DENY_MSG: the message may have at most %d bytes", policy.MaxMessage)
		}
		if L.Get(2) != glua.LNil {
			code = checkExtendedError(L, "policy.DENY_MSG", L.Get(2))
		}
		return policy.Deny(message, wire.Extended(uint16(code)))
	})
	b.actionMaker(o, "ANSWER", "(records, nodata)", "Answers from { [kres.type.A] = { rdata = ..., ttl = ... } }; with nodata, for other types too.", func(L *glua.LState) policy.Action {
		return policy.Answer(checkAnswerRecords(L, L.CheckTable(1)), glua.LVAsBool(L.Get(2)))
	})

	for name, instead := range map[string]string{
		"MIRROR":   "queries are not copied elsewhere",
		"DEBUG_IF": "log from a module's finish hook",
	} {
		o.Unsupported(name, instead)
	}
	o.Property("DEBUG_CACHE_MISS", "Not supported.", func(L *glua.LState) glua.LValue {
		b.rt.Warn(L, "policy.DEBUG_CACHE_MISS has no effect: log from a module's miss hook")
		return b.wrapAction("DEBUG_CACHE_MISS", policy.Flags(0, 0))
	}, nil)
}

// checkExtendedError returns -1 for none, which no ExtendedError stands for.
func checkExtendedError(L *glua.LState, caller string, value glua.LValue) int {
	return core.CheckWhole(L, caller+": the extended error", value, -1, math.MaxUint8-1)
}

func checkAnswerRecords(L *glua.LState, byType *glua.LTable) (records []wire.Record) {
	options := engine.Options{
		{Name: "rdata", Type: engine.ListOption},
		ttlOption("ttl", 1, ""),
	}
	for key, value := range core.Pairs(byType) {
		rtype := CheckType(L, "policy.ANSWER", key)
		caller := "policy.ANSWER, type " + mdns.Type(rtype).String()
		settings := core.CheckSettings(L, caller, options, options.Defaults(), value)
		if len(settings.Texts("rdata")) == 0 {
			core.Raisef(L, "%s: rdata is missing", caller)
		}
		for _, data := range settings.Texts("rdata") {
			record := checkRecordData(L, caller, rtype, data)
			record.TTL = uint32(settings.Int("ttl"))
			records = append(records, record)
		}
	}
	return records
}

// checkRecordData takes data in wire format, as Knot does, or else as text.
func checkRecordData(L *glua.LState, caller string, rtype uint16, data string) wire.Record {
	record, err := wire.ReadRecordData(rtype, data)
	if err != nil {
		core.Raisef(L, "%s: %s is not the data of such a record", caller, engine.Text(data))
	}
	return record
}
