package dns

import (
	"bytes"
	"fmt"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/hooks"
	"github.com/hearthcache/hearth/lua/internal/vm"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// ruleState follows policy.rules, which scripts may edit as the plain list that it is in Knot.
type ruleState struct {
	list    *glua.LTable
	entries map[*glua.LTable]*policy.Entry
	// records are those of the rules in force, and forwardsAll is whether one of these forwards all that reaches it.
	records     []*glua.LTable
	forwardsAll bool
	nextID      int
	// postIDs are those of Config.PostRules.
	postIDs []glua.LValue
	// guard runs the rules and actions that are Lua functions.
	guard *hooks.Guard
	// made has the rules that the config has built, and scripted is set if it has a function that might call them.
	made     []*builtInRule
	scripted bool
}

func (b *Binding) bindPolicy(scripts *hooks.Scripts) {
	state := &b.rules
	state.list, state.entries, state.guard = b.rt.VM.L.NewTable(), map[*glua.LTable]*policy.Entry{}, scripts.NewGuard("a policy function", ruleDeadline)
	o := b.rt.NewObject("policy", "Rules that block, answer or forward DNS queries.")
	b.rt.DeclareModule(&core.Module{
		Spec: &engine.ModuleSpec{Name: "policy"}, Table: o.Table, Permanent: true, Anchor: true,
		Dismiss: func(L *glua.LState) { b.rt.Warn(L, "policy cannot be unloaded; its rules stay in force") },
	})
	b.bindRuleList(o)
	b.bindRuleBuilders(o)
	b.bindSlices(o)
	b.bindActions(o)
	b.bindForwarding(o)
	b.bindRecursion(o)
	b.Policy = o
	b.rt.OnVerify(b.readRules)
	b.rt.OnReread(b.rereadRules)
}

func (b *Binding) rereadRules() {
	if err := b.readRules(); err != nil {
		b.rt.Warn(nil, "%v", err)
	}
}

func (b *Binding) bindRuleList(o *core.Object) {
	state := &b.rules
	edited := b.rt.VM.Postponed(func() {
		if b.rt.Live() {
			b.rereadRules()
		}
	})
	o.Function("add", "(rule)", "Puts a rule last, and returns its record: id, count, suspended.", func(L *glua.LState) int {
		record := L.CreateTable(0, 2) // NewTable takes over 2 KB, and a config may have many thousand rules
		record.RawSetString("cb", L.Get(1))
		if glua.LVAsBool(L.Get(2)) {
			b.addPostRule(L, record)
			return core.Results(L, record)
		}
		entry, err := b.adoptRule(record)
		if err != nil {
			core.Raisef(L, "policy.add: %w", err)
		}
		count := vm.Length(L, state.list)
		state.list.RawSetInt(count+1, record)
		if b.rt.Live() && count == len(state.records) { // other edits of the list are read when the command ends
			b.appendRule(record, entry)
		} else {
			edited()
		}
		return core.Results(L, record)
	})
	o.Function("del", "(id)", "Removes a rule, and returns whether it was there.", func(L *glua.LState) int {
		id := L.CheckNumber(1)
		for i := range vm.Length(L, state.list) {
			if record, _ := vm.Item(state.list, i+1).(*glua.LTable); record != nil && record.RawGetString("id") == id {
				vm.Remove(L, state.list, i+1)
				edited()
				return core.Results(L, glua.LTrue)
			}
		}
		return core.Results(L, glua.LBool(b.deletePostRule(id)))
	})
	o.Property("rules", "The records of the rules, in the order they are tried.",
		func(*glua.LState) glua.LValue { return state.list },
		func(L *glua.LState, value glua.LValue) {
			list, isTable := value.(*glua.LTable)
			if !isTable {
				core.Raisef(L, "policy.rules must be a list, not a %s", value.Type())
			}
			if state.list = list; b.rt.Live() {
				core.RaiseIf(L, b.readRules())
			}
		})
}

// adoptRule gives a record its entry, an id, and the live fields count and suspended.
func (b *Binding) adoptRule(record *glua.LTable) (*policy.Entry, error) {
	state, L := &b.rules, b.rt.VM.L
	rule, err := b.toRule(record.RawGetString("cb"))
	if err != nil {
		return nil, err
	}
	entry := policy.NewEntry(rule)
	entry.Label = labelOf(record.RawGetString("cb"))
	entry.Suspended.Store(glua.LVAsBool(record.RawGetString("suspended")))
	record.RawSetString("suspended", glua.LNil)
	record.RawSetString("count", glua.LNil)
	if record.RawGetString("id") == glua.LNil {
		record.RawSetString("id", glua.LNumber(state.nextID))
		state.nextID++
	}
	record.Metatable = L.SetFuncs(L.CreateTable(0, 3), map[string]glua.LGFunction{
		"__index": func(L *glua.LState) int {
			live := engine.Record(core.Field("count", engine.Number(entry.Count())), core.Field("suspended", engine.Bool(entry.Suspended.Load())))
			return core.Results(L, core.FromValue(L, live.Get(L.Get(2).String())))
		},
		"__newindex": func(L *glua.LState) int {
			if L.Get(2) == glua.LString("suspended") {
				entry.Suspended.Store(glua.LVAsBool(L.Get(3)))
			} else if L.Get(2) != glua.LString("count") {
				record.RawSet(L.Get(2), L.Get(3))
			}
			return 0
		},
		"__tostring": func(L *glua.LState) int {
			return core.Results(L, glua.LString(fmt.Sprintf("{ id = %s, count = %d, suspended = %t, cb = %s }",
				record.RawGetString("id"), entry.Count(), entry.Suspended.Load(), vm.ToString(L, record.RawGetString("cb")))))
		},
	})
	state.entries[record] = entry
	return entry, nil
}

// readRules makes the policy follow policy.rules.
func (b *Binding) readRules() (err error) {
	count := vm.Length(b.rt.VM.L, b.rules.list)
	if b.rules.isRead(count) {
		return nil
	}
	var list policy.List
	var records []*glua.LTable
	kept := map[*glua.LTable]*policy.Entry{}
	for i := 1; i <= count; i++ {
		record, isTable := vm.Item(b.rules.list, i).(*glua.LTable)
		if !isTable {
			return fmt.Errorf("policy.rules[%d] is not a rule's record; use policy.add(rule)", i)
		}
		entry := b.rules.entries[record]
		if entry == nil {
			if entry, err = b.adoptRule(record); err != nil {
				return fmt.Errorf("policy.rules[%d].cb: %w", i, err)
			}
		}
		list, records, kept[record] = append(list, entry), append(records, record), entry
	}
	b.rules.entries, b.Config.Policy.Rules = kept, list
	b.rules.records, b.rules.forwardsAll = records, b.Config.Policy.ForwardsAll()
	b.Changed()
	return nil
}

func (s *ruleState) isRead(count int) bool {
	for i, record := range s.records {
		if item, _ := vm.Item(s.list, i+1).(*glua.LTable); item != record {
			return false
		}
	}
	return count == len(s.records)
}

// appendRule puts a rule in force without a look at the others. A config in
// use sees only its own length of the list, so appending does not change it.
func (b *Binding) appendRule(record *glua.LTable, entry *policy.Entry) {
	b.rules.records, b.Config.Policy.Rules = append(b.rules.records, record), append(b.Config.Policy.Rules, entry)
	b.rules.forwardsAll = b.rules.forwardsAll || (&policy.Policy{Rules: policy.List{entry}}).ForwardsAll()
	b.changedSoon()
}

func (b *Binding) bindRuleBuilders(o *core.Object) {
	builder := func(name, usage, help string, build func(L *glua.LState, action policy.Action) policy.Rule) {
		o.Function(name, usage, help, func(L *glua.LState) int {
			action, err := b.toAction(L.Get(1))
			if err != nil {
				core.Raisef(L, "policy.%s: %w", name, err)
			}
			wrapped := b.wrapRule(L, "policy", name, build(L, action))
			rule, _ := core.Unwrap[*builtInRule](wrapped)
			_, rule.reroutes = action.(*policy.Renumbering)
			return core.Results(L, wrapped)
		})
	}
	named := func(name, help string, add func(*policy.Names, wire.Name, policy.ActionID)) {
		builder(name, "(action, names)", help, func(L *glua.LState, action policy.Action) policy.Rule {
			names := policy.NewNames()
			id := names.Register(action)
			eachName(L, "policy."+name, L.Get(2), func(_ glua.LValue, n wire.Name) {
				if bytes.HasPrefix(n, []byte("\x01*")) {
					b.rt.Warn(L, "policy.%s: '*.' matches only a literal '*'; leave it out, and policy.suffix covers all under a name", name)
				}
				add(names, n, id)
			})
			return names
		})
	}
	builder("all", "(action)", "A rule for every query.", func(_ *glua.LState, action policy.Action) policy.Rule { return policy.All(action) })
	named("suffix", "A rule for the names and all under them.", (*policy.Names).AddTree)
	named("suffix_common", "The same as policy.suffix.", (*policy.Names).AddTree)
	named("domains", "A rule for exactly the names.", (*policy.Names).AddExact)
	builder("pattern", "(action, pattern)", "A rule for the names whose wire format matches a Lua pattern.", func(L *glua.LState, action policy.Action) policy.Rule {
		test, err := policy.CompilePattern(L.CheckString(2))
		if err != nil {
			core.Raisef(L, "policy.pattern: %w", err)
		}
		return policy.When(action, test)
	})
	builder("rpz", "(action, path, watch)", "A rule that follows a response policy zone file, and its changes unless watch is false.", b.loadRPZ)
	builder("blocklist", "(action, source, options)", "A rule for the names of a list in a file or at a URL: hosts, domains, AdBlock, dnsmasq, Unbound or RPZ.", b.loadBlocklist)
	o.Takes("blocklist", blocklistOptions)
	o.Function("todnames", "(names)", "Turns a list of names into wire format, in place, and returns it.", func(L *glua.LState) int {
		list := L.CheckTable(1)
		eachName(L, "policy.todnames", list, func(key glua.LValue, name wire.Name) { list.RawSet(key, glua.LString(name)) })
		return core.Results(L, list)
	})
}

// eachName takes one name or a table of them, as text or in wire format.
func eachName(L *glua.LState, caller string, names glua.LValue, visit func(key glua.LValue, name wire.Name)) {
	list, isTable := names.(*glua.LTable)
	if !isTable {
		visit(glua.LNil, CheckName(L, caller, names))
		return
	}
	for key, item := range core.Pairs(list) {
		visit(key, CheckName(L, caller, item))
	}
}

// CheckName takes a domain name as text or in wire format.
func CheckName(L *glua.LState, caller string, value glua.LValue) wire.Name {
	text, isText := value.(glua.LString)
	if !isText {
		core.Raisef(L, "%s: a name is a string, not a %s", caller, value.Type())
	}
	name, err := wire.ReadName(string(text))
	if err != nil {
		core.Raisef(L, "%s: %w", caller, err)
	}
	return name
}

// CheckType takes a record type by number or by name.
func CheckType(L *glua.LState, caller string, value glua.LValue) uint16 {
	rtype, err := wire.ParseType(value.String())
	if err != nil {
		core.Raisef(L, "%s: %w", caller, err)
	}
	return rtype
}
