package lua

import (
	"errors"
	"fmt"
	"time"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// ruleDeadline is longer than a hook's, because a rule that cannot run fails its query.
const ruleDeadline = 250 * time.Millisecond

// The states of Knot's layers.
const (
	stateConsume = 1
	stateProduce = 2
	stateDone    = 4
	stateFail    = 8
	stateYield   = 16
)

// Built-in rules and actions are userdata, so that they run without Lua. Scripts
// can call them as the functions that they are in Knot.
type (
	builtInRule struct {
		name string
		policy.Rule
	}
	builtInAction struct {
		name string
		policy.Action
	}
)

func (rt *runtime) wrapRule(name string, rule policy.Rule) glua.LValue {
	return &glua.LUserData{Value: builtInRule{name, rule}, Metatable: rt.dns.types.rule}
}

func (rt *runtime) wrapAction(name string, action policy.Action) glua.LValue {
	return &glua.LUserData{Value: builtInAction{name, action}, Metatable: rt.dns.types.action}
}

// unwrap returns the Go value of a userdata, if it is a T.
func unwrap[T any](value glua.LValue) (content T, ok bool) {
	if data, isData := value.(*glua.LUserData); isData {
		content, ok = data.Value.(T)
	}
	return content, ok
}

func (rt *runtime) toRule(value glua.LValue) (policy.Rule, error) {
	if rule, ok := unwrap[builtInRule](value); ok {
		return rule.Rule, nil
	}
	if action, ok := unwrap[builtInAction](value); ok {
		return nil, fmt.Errorf("policy.%s is an action, not a rule; wrap it in policy.all(...) or policy.suffix(..., names)", action.name)
	}
	if function, ok := value.(*glua.LFunction); ok && !function.IsG {
		return &scriptedRule{rt, function}, nil
	}
	return nil, fmt.Errorf("expected a rule such as policy.all(action), or a function of your own; got %s", value.Type())
}

func (rt *runtime) toAction(value glua.LValue) (policy.Action, error) {
	if action, ok := unwrap[builtInAction](value); ok {
		return action.Action, nil
	}
	if rule, ok := unwrap[builtInRule](value); ok {
		return nil, fmt.Errorf("policy.%s gives a rule, not an action such as policy.DENY", rule.name)
	}
	function, ok := value.(*glua.LFunction)
	switch {
	case !ok:
		return nil, fmt.Errorf("expected an action such as policy.DENY, or a function of your own; got %s", value.Type())
	case function.IsG:
		return nil, errors.New("this makes an action only when it is called, as in policy.FORWARD('192.0.2.1')")
	}
	return &scriptedAction{rt, function}, nil
}

func (rt *runtime) callBuiltInRule(L *glua.LState) int {
	rule, _ := unwrap[builtInRule](L.Get(1))
	switch action := rule.Match(checkCall(L, 2).query).(type) {
	case nil:
		return results(L, glua.LNil)
	case *scriptedAction:
		return results(L, action.function)
	default:
		return results(L, rt.wrapAction(rule.name+"(...)", action))
	}
}

func callBuiltInAction(L *glua.LState) int {
	action, _ := unwrap[builtInAction](L.Get(1))
	q := checkCall(L, 3).query
	switch action.Apply(q) {
	case policy.Continue:
		return results(L, glua.LNil)
	case policy.Done:
		if q.Answer.Rcode() == mdns.RcodeServerFailure {
			return results(L, glua.LNumber(stateFail))
		}
		return results(L, glua.LNumber(stateDone))
	default:
		return results(L, glua.LNumber(stateConsume))
	}
}

// runPolicyFunction reports false if the function failed or could not run.
func (rt *runtime) runPolicyFunction(q *policy.Query, body func(L *glua.LState, call *knotCall)) bool {
	guard := rt.dns.rules.guard
	return guard.run(func(L *glua.LState) {
		guard.failuresInARow = 0 // a suspension would fail the queries that it can handle, too
		call := &knotCall{rt: rt, query: q}
		defer call.end()
		body(L, call)
	})
}

// scriptedRule is function(req, qry), which returns an action or nil.
type scriptedRule struct {
	rt       *runtime
	function *glua.LFunction
}

func (*scriptedRule) Reach() policy.Reach { return policy.Reach{MayForward: true, SeesClient: true} }

func (r *scriptedRule) Match(q *policy.Query) (action policy.Action) {
	// Only an action answers: what a rule has put in the packet must not stand in for the upstream's reply.
	defer func(answer wire.Answer, denied bool) { q.Answer, q.Denied = answer, denied }(q.Answer, q.Denied)
	ran := r.rt.runPolicyFunction(q, func(L *glua.LState, call *knotCall) {
		if returned := callOne(L, r.function, call.request(), call.question()); glua.LVAsBool(returned) {
			var err error
			if action, err = r.rt.toAction(returned); err != nil {
				raisef(L, "%s:%d: the rule's result: %w", r.function.Proto.SourceName, r.function.Proto.LineDefined, err)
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
	rt       *runtime
	function *glua.LFunction
}

func (*scriptedAction) IsScript() {}

func (a *scriptedAction) Apply(q *policy.Query) (step policy.Step) {
	ran := a.rt.runPolicyFunction(q, func(L *glua.LState, call *knotCall) {
		group := q.Group
		q.Group = nil
		step = settleState(L, q, callOne(L, a.function, glua.LNumber(stateConsume), call.request()))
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

// settleState makes the query's answer agree with the state that a script returned.
func settleState(L *glua.LState, q *policy.Query, state glua.LValue) policy.Step {
	if state != glua.LNil && state != glua.LFalse && state.Type() != glua.LTNumber {
		raisef(L, "an action or a layer returns a state such as kres.DONE, or nil; not a %s", state.Type())
	}
	switch bits := int(glua.LVAsNumber(state)); {
	case bits&stateFail != 0 || q.Silent:
		if q.Denied = true; q.Answer == nil || q.Answer.Rcode() == mdns.RcodeSuccess {
			q.Answer = wire.Empty(0, mdns.RcodeServerFailure, 0)
		}
		return policy.Done
	case bits&stateDone != 0:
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

func callOne(L *glua.LState, function glua.LValue, args ...glua.LValue) glua.LValue {
	L.Push(function)
	L.Call(results(L, args...), 1)
	defer L.Pop(1)
	return L.Get(-1)
}
