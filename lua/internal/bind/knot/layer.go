package knot

import (
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

// bindLayers runs the layer.begin and layer.finish of modules written for Knot.
func (b *binding) bindLayers() {
	b.scripts.Extend("dns", func(L *glua.LState, table *glua.LTable, run func(string, *engine.Request, func(*glua.LState))) (hooks engine.Hooks) {
		layer, _ := table.RawGetString("layer").(*glua.LTable)
		if layer == nil {
			return hooks
		}
		hook := func(name string, function glua.LValue, body func(*glua.LState, glua.LValue, *binddns.Call, dns.Detail)) func(*engine.Request) {
			return func(req *engine.Request) {
				detail, isDNS := req.Detail.(dns.Detail)
				if !isDNS || req.Job != nil {
					return
				}
				run(name, req, func(L *glua.LState) {
					call := b.dns.NewCall(detail.Query(), detail.Reply())
					call.Cached = detail.Reply() != nil && (req.Outcome == engine.OutcomeHit || req.Outcome == engine.OutcomeStale)
					before, ended := call.Query.Verdict, false
					defer func() {
						if !ended { // half an answer is worse than none
							call.Query.Verdict = before
						}
						call.End()
					}()
					body(L, function, call, detail)
					ended = true
				})
			}
		}
		for key, function := range core.Pairs(layer) {
			switch name := "layer." + key.String(); name {
			case "layer.begin":
				hooks.Request = hook(name, function, beginLayer)
			case "layer.finish":
				hooks.Finish = hook(name, function, finishLayer)
			default:
				b.rt.Warn(L, "%s is never called: of Knot's layers, only begin and finish exist here", name)
			}
		}
		return hooks
	})
}

func beginLayer(L *glua.LState, function glua.LValue, call *binddns.Call, detail dns.Detail) {
	q, state := call.Query, call.State()
	settled := q.Verdict
	returned := core.CallOne(L, function, state, call.Request())
	if binddns.SettleState(L, q, returned) != policy.Done && settled.Answer != nil {
		q.Verdict = settled
	}
	if settled.Answer == nil {
		detail.Revise()
	}
}

func finishLayer(L *glua.LState, function glua.LValue, call *binddns.Call, _ dns.Detail) {
	state := call.State()
	if returned := core.CallOne(L, function, state, call.Request(), call.Packet()); returned != state && returned == glua.LNumber(binddns.StateFail) {
		binddns.SettleState(L, call.Query, returned)
	}
}
