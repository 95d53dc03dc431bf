package lua

import (
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// bindLayers runs the layer.begin and layer.finish of modules written for Knot.
func bindLayers(rt *runtime) {
	rt.extendScripts("dns", func(L *glua.LState, table *glua.LTable, run func(string, *engine.Request, func(*glua.LState))) (hooks engine.Hooks) {
		layer, _ := table.RawGetString("layer").(*glua.LTable)
		if layer == nil {
			return hooks
		}
		hook := func(name string, function glua.LValue, body func(*glua.LState, glua.LValue, *knotCall, dns.Detail)) func(*engine.Request) {
			return func(req *engine.Request) {
				detail, isDNS := req.Detail.(dns.Detail)
				if !isDNS || req.Job != nil {
					return
				}
				run(name, req, func(L *glua.LState) {
					call := &knotCall{rt: rt, query: detail.Query(), reply: detail.Reply()}
					call.cached = call.reply != nil && (req.Outcome == engine.OutcomeHit || req.Outcome == engine.OutcomeStale)
					before, ended := call.query.Verdict, false
					defer func() {
						if !ended { // half an answer is worse than none
							call.query.Verdict = before
						}
						call.end()
					}()
					body(L, function, call, detail)
					ended = true
				})
			}
		}
		for key, function := range pairs(layer) {
			switch name := "layer." + key.String(); name {
			case "layer.begin":
				hooks.Request = hook(name, function, beginLayer)
			case "layer.finish":
				hooks.Finish = hook(name, function, finishLayer)
			default:
				rt.warn(L, "%s is never called: of Knot's layers, only begin and finish exist here", name)
			}
		}
		return hooks
	})
}

func beginLayer(L *glua.LState, function glua.LValue, call *knotCall, detail dns.Detail) {
	q, state := call.query, call.state()
	settled := q.Verdict
	returned := callOne(L, function, state, call.request())
	if settleState(L, q, returned) != policy.Done && settled.Answer != nil {
		q.Verdict = settled
	}
	if settled.Answer == nil {
		detail.Revise()
	}
}

func finishLayer(L *glua.LState, function glua.LValue, call *knotCall, _ dns.Detail) {
	state := call.state()
	if returned := callOne(L, function, state, call.request(), call.packet()); returned != state && returned == glua.LNumber(stateFail) {
		settleState(L, call.query, returned)
	}
}
