package dns

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// ruleDeadline is longer than a hook's, because a rule that cannot run fails its query.
const ruleDeadline = 250 * time.Millisecond

// The states of Knot's layers.
const (
	StateConsume = 1
	StateProduce = 2
	StateDone    = 4
	StateFail    = 8
	StateYield   = 16
)

// Built-in rules and actions are userdata, so that they run without Lua. Scripts
// can call them as the functions that they are in Knot.
type (
	builtInRule struct {
		name, label string
		policy.Rule
		// used is set once it has been added to a list.
		used bool
		// reroutes is set if its action is a policy.REROUTE.
		reroutes bool
	}
	builtInAction struct {
		name string
		policy.Action
	}
)

// wrapRule labels a rule by its list, or else by the line that has made it.
func (b *Binding) wrapRule(L *glua.LState, module, name string, rule policy.Rule) glua.LValue {
	wrapped := &builtInRule{name: name, Rule: rule, label: module + "." + name}
	if l, isList := rule.(list); isList && policy.IsURL(l.Name()) {
		wrapped.label += " " + l.Name()
	} else if isList {
		wrapped.label += " " + filepath.Base(l.Name())
	} else if where := strings.TrimSuffix(vm.Where(L), ": "); where != "" {
		wrapped.label += " at " + filepath.Base(where)
	}
	if b.rt.Staging() {
		b.rules.made = append(b.rules.made, wrapped)
	}
	return &glua.LUserData{Value: wrapped, Metatable: b.types.rule}
}

// labelOf takes what toRule has accepted.
func labelOf(value glua.LValue) string {
	if rule, ok := core.Unwrap[*builtInRule](value); ok {
		return rule.label
	}
	function := value.(*glua.LFunction).Proto
	return fmt.Sprintf("the function at %s:%d", filepath.Base(function.SourceName), function.LineDefined)
}

func (b *Binding) wrapAction(name string, action policy.Action) glua.LValue {
	return &glua.LUserData{Value: builtInAction{name, action}, Metatable: b.types.action}
}

func (b *Binding) toRule(value glua.LValue) (policy.Rule, error) {
	if rule, ok := core.Unwrap[*builtInRule](value); ok {
		rule.used = true
		return rule.Rule, nil
	}
	if action, ok := core.Unwrap[builtInAction](value); ok {
		return nil, fmt.Errorf("policy.%s is an action, not a rule; wrap it in policy.all(...) or policy.suffix(..., names)", action.name)
	}
	if function, ok := value.(*glua.LFunction); ok && !function.IsG {
		b.rules.scripted = true
		return &scriptedRule{b, function}, nil
	}
	return nil, fmt.Errorf("expected a rule such as policy.all(action), or a function of your own; got %s", value.Type())
}

func (b *Binding) toAction(value glua.LValue) (policy.Action, error) {
	if action, ok := core.Unwrap[builtInAction](value); ok {
		b.noteAction(action.name)
		return action.Action, nil
	}
	if rule, ok := core.Unwrap[*builtInRule](value); ok {
		return nil, fmt.Errorf("policy.%s gives a rule, not an action such as policy.DENY", rule.name)
	}
	function, ok := value.(*glua.LFunction)
	switch {
	case !ok:
		return nil, fmt.Errorf("expected an action such as policy.DENY, or a function of your own; got %s", value.Type())
	case function.IsG:
		return nil, errors.New("this makes an action only when it is called, as in policy.FORWARD('192.0.2.1')")
	}
	b.rules.scripted = true
	return &scriptedAction{b, function}, nil
}

func (b *Binding) callBuiltInRule(L *glua.LState) int {
	rule, _ := core.Unwrap[*builtInRule](L.Get(1))
	switch action := rule.Match(checkCall(L, 2).Query).(type) {
	case nil:
		return core.Results(L, glua.LNil)
	case *scriptedAction:
		return core.Results(L, action.function)
	default:
		return core.Results(L, b.wrapAction(rule.name+"(...)", action))
	}
}

func callBuiltInAction(L *glua.LState) int {
	action, _ := core.Unwrap[builtInAction](L.Get(1))
	q := checkCall(L, 3).Query
	switch action.Apply(q) {
	case policy.Continue:
		return core.Results(L, glua.LNil)
	case policy.Done:
		if q.Answer.Rcode() == mdns.RcodeServerFailure {
			return core.Results(L, glua.LNumber(StateFail))
		}
		return core.Results(L, glua.LNumber(StateDone))
	default:
		return core.Results(L, glua.LNumber(StateConsume))
	}
}

// runPolicyFunction reports false if the function failed or could not run.
func (b *Binding) runPolicyFunction(q *policy.Query, body func(L *glua.LState, call *Call)) bool {
	guard := b.rules.guard
	return guard.Run(func(L *glua.LState) {
		guard.ForgiveErrors() // a suspension would fail the queries that it can handle, too
		call := b.NewCall(q, nil)
		defer call.End()
		body(L, call)
	})
}

// scriptedRule is function(req, qry), which returns an action or nil.
type scriptedRule struct {
	binding  *Binding
	function *glua.LFunction
}

func (*scriptedRule) Reach() policy.Reach { return policy.Reach{MayForward: true, SeesClient: true} }

func (r *scriptedRule) Match(q *policy.Query) (action policy.Action) {
	// Only an action answers: what a rule has put in the packet must not stand in for the upstream's reply.
	defer func(answer wire.Answer, denied bool) { q.Answer, q.Denied = answer, denied }(q.Answer, q.Denied)
	ran := r.binding.runPolicyFunction(q, func(L *glua.LState, call *Call) {
		if returned := core.CallOne(L, r.function, call.Request(), call.question()); glua.LVAsBool(returned) {
			var err error
			if action, err = r.binding.toAction(returned); err != nil {
				core.Raisef(L, "%s:%d: the rule's result: %w", r.function.Proto.SourceName, r.function.Proto.LineDefined, err)
			}
		}
	})
	if !ran {
		return policy.Failure{}
	}
	return action
}

// scriptedAction is function(state, req), which returns a state, or nil to go on.
type scriptedAction struct {
	binding  *Binding
	function *glua.LFunction
}

func (*scriptedAction) IsScript() {}

func (a *scriptedAction) Apply(q *policy.Query) (step policy.Step) {
	ran := a.binding.runPolicyFunction(q, func(L *glua.LState, call *Call) {
		group := q.Group
		q.Group = nil
		step = SettleState(L, q, core.CallOne(L, a.function, glua.LNumber(StateConsume), call.Request()))
		if q.Group == nil {
			q.Group = group
		} else if step == policy.Passed {
			step = policy.Routed
		}
	})
	if !ran {
		return policy.Failure{}.Apply(q)
	}
	return step
}

// SettleState makes the query's answer agree with the state that a script returned.
func SettleState(L *glua.LState, q *policy.Query, state glua.LValue) policy.Step {
	if state != glua.LNil && state != glua.LFalse && state.Type() != glua.LTNumber {
		core.Raisef(L, "an action or a layer returns a state such as kres.DONE, or nil; not a %s", state.Type())
	}
	switch bits := int(glua.LVAsNumber(state)); {
	case bits&StateFail != 0 || q.Silent:
		if q.Denied = true; q.Answer == nil || q.Answer.Rcode() == mdns.RcodeSuccess {
			q.Answer = wire.Empty(0, mdns.RcodeServerFailure, 0)
		}
		return policy.Done
	case bits&StateDone != 0:
		if q.Answer == nil {
			q.Answer = wire.Empty(0, mdns.RcodeSuccess, 0)
		}
		return policy.Done
	}
	if q.Answer, q.Denied = nil, false; state.Type() == glua.LTNumber {
		return policy.Passed
	}
	return policy.Continue
}
