package lua

import (
	"math"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func bindResolve(rt *runtime) {
	guard := rt.newGuard("the finish function of resolve")
	guard.deadline = commandDeadline // no request waits for it
	rt.function("resolve", "(name, type, class, flags, finish)",
		"Starts a DNS query of the server's own, and calls finish(pkt, req) with its answer. Also takes one table of named arguments.",
		func(L *glua.LState) int {
			question, renew, finish := rt.checkResolveArguments(L)
			done := func(q *policy.Query, reply wire.Reply) {
				if finish == nil {
					return
				}
				guard.run(func(L *glua.LState) {
					call := &knotCall{rt: rt, query: q, reply: reply}
					defer call.end()
					if rt.phase == live {
						callOne(L, finish, call.packet(), call.request())
					}
				})
			}
			started := rt.host.DNS != nil && !rt.host.Offline
			if started {
				rt.whenLive(func() { started = rt.host.DNS.Resolve(question, renew, done) })
			}
			return results(L, glua.LBool(started))
		})
}

func (rt *runtime) checkResolveArguments(L *glua.LState) (question wire.Question, renew bool, finish *glua.LFunction) {
	names := []string{"name", "type", "class", "options", "finish", "init"}
	args := map[string]glua.LValue{}
	for i, name := range names {
		args[name] = L.Get(i + 1)
	}
	if table, isTable := L.Get(1).(*glua.LTable); isTable {
		args["name"] = glua.LNil
		for key, value := range pairs(table) {
			if args[key.String()] == nil {
				raisef(L, "resolve: unknown argument %s%s", engine.Text(key.String()), suggestion(key.String(), names))
			}
			args[key.String()] = value
		}
	}
	question = wire.Question{Name: checkName(L, "resolve", args["name"]), Type: mdns.TypeA, Class: mdns.ClassINET}
	if args["type"] != glua.LNil {
		question.Type = checkType(L, "resolve", args["type"])
	}
	if args["class"] != glua.LNil {
		question.Class = uint16(checkWhole(L, "resolve: the class", args["class"], 0, math.MaxUint16))
	}
	if flags := args["options"]; flags != glua.LNil && flags != glua.LNumber(0) {
		for _, flag := range checkOption(L, engine.Option{Name: "resolve: the flags", Type: engine.ListOption}, flags).Items() {
			question.DO, question.CD = question.DO || flag.Text() == "DNSSEC_WANT", question.CD || flag.Text() == "DNSSEC_CD"
			if flag.Text() != "DNSSEC_WANT" && flag.Text() != "DNSSEC_CD" {
				renew = rt.queryOption(L, "resolve", flag.Text()) == policy.NoCache || renew
			}
		}
	}
	if finish, _ = args["finish"].(*glua.LFunction); finish == nil && args["finish"] != glua.LNil {
		raisef(L, "resolve: finish must be a function, not a %s", args["finish"].Type())
	}
	if args["init"] != glua.LNil {
		rt.warn(L, "resolve never calls init")
	}
	return question, renew, finish
}
