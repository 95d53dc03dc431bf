package dns

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"strings"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/engine/textfile"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/upstream"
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

func (b *Binding) bindForwarding(o *core.Object) {
	plain := func(name string, validates bool) func(*glua.LState) policy.Action {
		return func(L *glua.LState) policy.Action {
			if L.GetTop() > 1 {
				core.Raisef(L, "policy.%s takes several addresses as one list: { 'a', 'b' }", name)
			}
			var targets []upstream.Target
			for _, item := range core.CheckOption(L, engine.Option{Name: "policy." + name + ": the upstreams", Type: engine.ListOption}, L.Get(1)).Items() {
				address, err := upstream.ParseAddress(item.Text(), portDNS)
				if err != nil {
					core.Raisef(L, "policy.%s: %w", name, err)
				}
				targets = append(targets, upstream.Target{Address: address})
			}
			b.ExpectsValidation = b.ExpectsValidation || validates
			return b.forwardTo(L, name, targets)
		}
	}
	b.actionMaker(o, "FORWARD", "(addresses)", "Asks resolvers, each given as 'ip' or 'ip@port'.", plain("FORWARD", true))
	b.actionMaker(o, "STUB", "(addresses)", "The same as policy.FORWARD.", plain("STUB", false))
	b.actionMaker(o, "TLS_FORWARD", "(servers)", "Asks resolvers over TLS, each given as { 'ip', hostname =, ca_file =, pin_sha256 =, insecure = }.", func(L *glua.LState) policy.Action {
		servers := L.CheckTable(1)
		if servers.RawGetInt(1).Type() == glua.LTString { // one server, without the list round it
			servers = L.NewTable()
			servers.Append(L.Get(1))
		}
		var targets []upstream.Target
		for key, server := range core.Pairs(servers) {
			targets = append(targets, b.checkTLSTarget(L, fmt.Sprintf("policy.TLS_FORWARD, server %s", key), server))
		}
		b.ExpectsValidation = true
		return b.forwardTo(L, "TLS_FORWARD", targets)
	})
}

func (b *Binding) forwardTo(L *glua.LState, name string, targets []upstream.Target) policy.Action {
	const maxTargets = 64
	if len(targets) == 0 || len(targets) > maxTargets {
		core.Raisef(L, "policy.%s needs from 1 to %d upstreams", name, maxTargets)
	}
	return policy.Forward(b.group(L, targets))
}

func (b *Binding) checkTLSTarget(L *glua.LState, caller string, server glua.LValue) upstream.Target {
	table, isTable := server.(*glua.LTable)
	if !isTable || table.RawGetInt(1).Type() != glua.LTString {
		core.Raisef(L, "%s must be a table that starts with an address, as in { '192.0.2.1', hostname = 'dns.example' }", caller)
	}
	address, err := upstream.ParseAddress(table.RawGetInt(1).String(), portDoT)
	if err != nil {
		core.Raisef(L, "%s: %w", caller, err)
	}
	named := L.NewTable()
	for key, value := range core.Pairs(table) {
		if key != glua.LNumber(1) {
			named.RawSet(key, value)
		}
	}
	settings := core.CheckSettings(L, caller, engine.Options{
		{Name: "hostname", Type: engine.TextOption},
		{Name: "ca_file", Type: engine.ListOption},
		{Name: "pin_sha256", Type: engine.ListOption},
		{Name: "insecure", Type: engine.BoolOption},
	}, engine.Settings{}, named)
	authentication, err := b.readAuthentication(settings)
	if err != nil {
		core.Raisef(L, "%s: %w", caller, err)
	}
	if settings.Bool("insecure") {
		b.rt.Warn(L, "%s is insecure: anyone on the path can pose as it", address)
	}
	return upstream.Target{Address: address, TLS: authentication}
}

func (b *Binding) readAuthentication(settings engine.Settings) (*upstream.Authentication, error) {
	const maxBundleSize = 16 << 20
	a := &upstream.Authentication{Hostname: strings.ToLower(strings.TrimSuffix(strings.TrimSpace(settings.Text("hostname")), "."))}
	for _, path := range settings.Texts("ca_file") {
		text, err := textfile.Read(b.rt.VM.Resolve(path), maxBundleSize)
		if err != nil {
			return nil, fmt.Errorf("ca_file: %w", err)
		}
		if !x509.NewCertPool().AppendCertsFromPEM([]byte(text)) {
			return nil, fmt.Errorf("ca_file: %s holds no PEM certificate", path)
		}
		a.Authorities += text
	}
	for _, pin := range settings.Texts("pin_sha256") {
		digest, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimSpace(pin), "="))
		if err != nil || len(digest) != sha256.Size {
			return nil, fmt.Errorf("pin_sha256 %s is not a SHA-256 digest in base64", engine.Text(pin))
		}
		a.Pins = append(a.Pins, [sha256.Size]byte(digest))
	}
	switch authenticated := a.Hostname != "" || len(a.Pins) > 0; {
	case a.Authorities != "" && a.Hostname == "":
		return nil, errors.New("ca_file needs a hostname")
	case authenticated && settings.Bool("insecure"):
		return nil, errors.New("insecure rules out hostname and pin_sha256")
	case !authenticated && !settings.Bool("insecure"):
		return nil, errors.New("give a hostname or a pin_sha256, or else insecure = true")
	}
	return a, nil
}
