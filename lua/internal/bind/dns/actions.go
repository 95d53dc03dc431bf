package dns

import (
	"math"
	"strings"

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
	constant("PASS", "Exempts the query from later rules, but for those that forward.", canned.Pass)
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
	b.actionMaker(o, "FLAGS", "(set, clear)", "Sets and clears NO_CACHE and ALLOW_LOCAL, and goes on.", func(L *glua.LState) policy.Action {
		return policy.Flags(b.checkQueryOptions(L, "policy.FLAGS", L.Get(1)), b.checkQueryOptions(L, "policy.FLAGS", L.Get(2)))
	})

	for name, instead := range map[string]string{
		"MIRROR": "queries are not copied elsewhere", "REROUTE": "answers are not rewritten; policy.ANSWER gives fixed ones",
		"DEBUG_IF": "log from a module's finish hook", "slice": "write a rule function that returns one of the actions",
		"slice_randomize_psl": "write a rule function that returns one of the actions",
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

// checkQueryOptions takes a flag's name or a list of them.
func (b *Binding) checkQueryOptions(L *glua.LState, caller string, value glua.LValue) (options policy.Options) {
	if value == glua.LNil {
		return 0
	}
	for _, item := range core.CheckOption(L, engine.Option{Name: caller + ": the flags", Type: engine.ListOption}, value).Items() {
		options |= b.QueryOption(L, caller, item.Text())
	}
	return options
}

// QueryOption reads the name of one of Knot's flags, and warns if it has no effect.
func (b *Binding) QueryOption(L *glua.LState, caller, name string) policy.Options {
	// Hearth does what these ask for anyway.
	const moot = " NO_MINIMIZE NO_0X20 NO_THROTTLE DNSSEC_INSECURE NO_NS_FOUND "
	const ignored = " NO_IPV4 NO_IPV6 NO_EDNS NO_ANSWER TCP SAFEMODE DNSSEC_WANT DNSSEC_CD STUB FORWARD ALWAYS_CUT PERMISSIVE STRICT TRACE DNS64_DISABLE REORDER_RR "
	switch upper := strings.ToUpper(name); {
	case upper == "NO_CACHE":
		return policy.NoCache
	case upper == "ALLOW_LOCAL":
		return policy.AllowLocal
	case strings.Contains(ignored, " "+upper+" "):
		b.rt.Warn(L, "%s: the flag %s has no effect", caller, upper)
	case !strings.Contains(moot, " "+upper+" "):
		core.Raisef(L, "%s: unknown flag %s%s", caller, engine.Text(name), core.Suggestion(name, strings.Fields("NO_CACHE ALLOW_LOCAL"+moot+ignored)))
	}
	return 0
}

func checkAnswerRecords(L *glua.LState, byType *glua.LTable) (records []wire.Record) {
	options := engine.Options{
		{Name: "rdata", Type: engine.ListOption},
		{Name: "ttl", Max: math.MaxInt32, Default: engine.Number(1)},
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
