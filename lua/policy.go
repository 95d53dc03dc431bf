package lua

import (
	"bytes"
	"fmt"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/vm"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

const rpzPollInterval = 500 * time.Millisecond

// ruleState follows policy.rules, which scripts may edit as the plain list that it is in Knot.
type ruleState struct {
	list    *glua.LTable
	entries map[*glua.LTable]*policy.Entry
	nextID  int
	// guard runs the rules and actions that are Lua functions.
	guard *guard
}

func bindPolicy(rt *runtime) {
	state := &rt.dns.rules
	state.list, state.entries, state.guard = rt.vm.L.NewTable(), map[*glua.LTable]*policy.Entry{}, rt.newGuard("a policy function")
	state.guard.deadline = ruleDeadline
	o := rt.newObject("policy", "Rules that block, answer or forward DNS queries.")
	rt.declareModule(&module{
		spec: &engine.ModuleSpec{Name: "policy"}, table: o.table, permanent: true, anchor: true,
		dismiss: func(L *glua.LState) { rt.warn(L, "policy cannot be unloaded; its rules stay in force") },
	})
	bindRuleList(rt, o)
	bindRuleBuilders(rt, o)
	bindActions(rt, o)
	bindForwarding(rt, o)
	rt.onVerify(rt.readRules)
}

func bindRuleList(rt *runtime, o *object) {
	state := &rt.dns.rules
	edited := func(L *glua.LState) {
		if rt.phase == live {
			raiseIf(L, rt.readRules())
		}
	}
	o.function("add", "(rule)", "Puts a rule last, and returns its record: id, count, suspended.", func(L *glua.LState) int {
		if glua.LVAsBool(L.Get(2)) {
			raisef(L, "policy.add: rules that run after the answer are not supported; use layer.finish in a module")
		}
		record := L.NewTable()
		record.RawSetString("cb", L.Get(1))
		if _, err := rt.adoptRule(record); err != nil {
			raisef(L, "policy.add: %w", err)
		}
		state.list.Append(record)
		edited(L)
		return results(L, record)
	})
	o.function("del", "(id)", "Removes a rule, and returns whether it was there.", func(L *glua.LState) int {
		id := L.CheckNumber(1)
		for i := 1; i <= state.list.Len(); i++ {
			if record, _ := state.list.RawGetInt(i).(*glua.LTable); record != nil && record.RawGetString("id") == id {
				state.list.Remove(i)
				edited(L)
				return results(L, glua.LTrue)
			}
		}
		return results(L, glua.LFalse)
	})
	o.property("rules", "The records of the rules, in the order they are tried.",
		func(*glua.LState) glua.LValue { return state.list },
		func(L *glua.LState, value glua.LValue) {
			list, isTable := value.(*glua.LTable)
			if !isTable {
				raisef(L, "policy.rules must be a list, not a %s", value.Type())
			}
			state.list = list
			edited(L)
		})
}

// adoptRule gives a record its entry, an id, and the live fields count and suspended.
func (rt *runtime) adoptRule(record *glua.LTable) (*policy.Entry, error) {
	state, L := &rt.dns.rules, rt.vm.L
	rule, err := rt.toRule(record.RawGetString("cb"))
	if err != nil {
		return nil, err
	}
	entry := policy.NewEntry(rule)
	entry.Suspended.Store(glua.LVAsBool(record.RawGetString("suspended")))
	record.RawSetString("suspended", glua.LNil)
	record.RawSetString("count", glua.LNil)
	if record.RawGetString("id") == glua.LNil {
		record.RawSetString("id", glua.LNumber(state.nextID))
		state.nextID++
	}
	record.Metatable = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{
		"__index": func(L *glua.LState) int {
			live := engine.Record(field("count", engine.Number(entry.Count())), field("suspended", engine.Bool(entry.Suspended.Load())))
			return results(L, fromValue(L, live.Get(L.Get(2).String())))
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
			return results(L, glua.LString(fmt.Sprintf("{ id = %s, count = %d, suspended = %t, cb = %s }",
				record.RawGetString("id"), entry.Count(), entry.Suspended.Load(), vm.ToString(L, record.RawGetString("cb")))))
		},
	})
	state.entries[record] = entry
	return entry, nil
}

// readRules makes the policy follow policy.rules.
func (rt *runtime) readRules() (err error) {
	d := &rt.dns
	if d.rules.isRead(d.config.Policy.Rules) {
		return nil
	}
	var list policy.List
	kept := map[*glua.LTable]*policy.Entry{}
	for i := 1; i <= d.rules.list.Len(); i++ {
		record, isTable := d.rules.list.RawGetInt(i).(*glua.LTable)
		if !isTable {
			return fmt.Errorf("policy.rules[%d] is not a rule's record; use policy.add(rule)", i)
		}
		entry := d.rules.entries[record]
		if entry == nil {
			if entry, err = rt.adoptRule(record); err != nil {
				return fmt.Errorf("policy.rules[%d].cb: %w", i, err)
			}
		}
		list, kept[record] = append(list, entry), entry
	}
	d.rules.entries, d.config.Policy.Rules = kept, list
	d.changed()
	return nil
}

func (s *ruleState) isRead(rules policy.List) bool {
	for i, entry := range rules {
		if record, _ := s.list.RawGetInt(i + 1).(*glua.LTable); s.entries[record] != entry {
			return false
		}
	}
	return s.list.Len() == len(rules)
}

func bindRuleBuilders(rt *runtime, o *object) {
	builder := func(name, usage, help string, build func(L *glua.LState, action policy.Action) policy.Rule) {
		o.function(name, usage, help, func(L *glua.LState) int {
			action, err := rt.toAction(L.Get(1))
			if err != nil {
				raisef(L, "policy.%s: %w", name, err)
			}
			return results(L, rt.wrapRule(name, build(L, action)))
		})
	}
	named := func(name, help string, add func(*policy.Names, wire.Name, policy.ActionID)) {
		builder(name, "(action, names)", help, func(L *glua.LState, action policy.Action) policy.Rule {
			names := policy.NewNames()
			id := names.Register(action)
			eachName(L, "policy."+name, L.Get(2), func(_ glua.LValue, n wire.Name) {
				if bytes.HasPrefix(n, []byte("\x01*")) {
					rt.warn(L, "policy.%s: '*.' matches only a literal '*'; leave it out, and policy.suffix covers all under a name", name)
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
			raisef(L, "policy.pattern: %w", err)
		}
		return policy.When(action, test)
	})
	builder("rpz", "(action, path, watch)", "A rule that follows a response policy zone file, and its changes unless watch is false.", rt.loadRPZ)
	o.function("todnames", "(names)", "Turns a list of names into wire format, in place, and returns it.", func(L *glua.LState) int {
		list := L.CheckTable(1)
		eachName(L, "policy.todnames", list, func(key glua.LValue, name wire.Name) { list.RawSet(key, glua.LString(name)) })
		return results(L, list)
	})
}

// eachName takes one name or a table of them, as text or in wire format.
func eachName(L *glua.LState, caller string, names glua.LValue, visit func(key glua.LValue, name wire.Name)) {
	list, isTable := names.(*glua.LTable)
	if !isTable {
		visit(glua.LNil, checkName(L, caller, names))
		return
	}
	for key, item := range pairs(list) {
		visit(key, checkName(L, caller, item))
	}
}

func checkName(L *glua.LState, caller string, value glua.LValue) wire.Name {
	text, isText := value.(glua.LString)
	if !isText {
		raisef(L, "%s: a name is a string, not a %s", caller, value.Type())
	}
	name, err := wire.ReadName(string(text))
	if err != nil {
		raisef(L, "%s: %w", caller, err)
	}
	return name
}

func (rt *runtime) loadRPZ(L *glua.LState, action policy.Action) policy.Rule {
	path, canned := rt.vm.Resolve(L.CheckString(2)), rt.dns.config.Policy.Canned
	watch := L.Get(3) == glua.LNil || checkSwitch(L, "policy.rpz: watch", L.Get(3))
	var rule *policy.RPZ
	var warnings []string
	var err error
	rt.vm.Unlocked(func() { rule, warnings, err = policy.LoadRPZ(path, action, canned) })
	if err != nil {
		raisef(L, "policy.rpz: %w", err)
	}
	for _, warning := range warnings {
		rt.log.Warn(warning)
	}
	if watch {
		rt.whenLive(func() { go rule.Watch(rt.dns.watching, rpzPollInterval, rt.log) })
	}
	return rule
}
