package knot

import (
	"math"

	mdns "github.com/miekg/dns"
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	binddns "github.com/hearthcache/hearth/lua/internal/bind/dns"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/policy"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

func (b *binding) bindResolve() {
	guard := b.scripts.NewGuard("the finish function of resolve", core.CommandDeadline) // no request waits for it
	b.rt.Function("resolve", "(name, type, class, flags, finish)",
		"Starts a DNS query of the server's own, and calls finish(pkt, req) with its answer. Also takes one table of named arguments.",
		func(L *glua.LState) int {
			question, renew, finish := b.checkResolveArguments(L)
			done := func(q *policy.Query, reply wire.Reply) {
				if finish == nil {
					return
				}
				guard.Run(func(L *glua.LState) {
					call := b.dns.NewCall(q, reply)
					defer call.End()
					if b.rt.Live() {
						core.CallOne(L, finish, call.Packet(), call.Request())
					}
				})
			}
			started := b.dns.Server != nil && !b.rt.Host.Offline
			if started {
				b.rt.VM.Flush() // the rules that were just added apply
				b.rt.WhenLive(func() { started = b.dns.Server.Resolve(question, renew, done) })
			}
			return core.Results(L, glua.LBool(started))
		})
}

func (b *binding) checkResolveArguments(L *glua.LState) (question wire.Question, renew bool, finish *glua.LFunction) {
	names := []string{"name", "type", "class", "options", "finish", "init"}
	args := map[string]glua.LValue{}
	for i, name := range names {
		args[name] = L.Get(i + 1)
	}
	if table, isTable := L.Get(1).(*glua.LTable); isTable {
		args["name"] = glua.LNil
		for key, value := range core.Pairs(table) {
			if args[key.String()] == nil {
				core.Raisef(L, "resolve: unknown argument %s%s", engine.Text(key.String()), core.Suggestion(key.String(), names))
			}
			args[key.String()] = value
		}
	}
	question = wire.Question{Name: binddns.CheckName(L, "resolve", args["name"]), Type: mdns.TypeA, Class: mdns.ClassINET}
	if args["type"] != glua.LNil {
		question.Type = binddns.CheckType(L, "resolve", args["type"])
	}
	if args["class"] != glua.LNil {
		question.Class = uint16(core.CheckWhole(L, "resolve: the class", args["class"], 0, math.MaxUint16))
	}
	if flags := args["options"]; flags != glua.LNil && flags != glua.LNumber(0) {
		for _, flag := range core.CheckOption(L, engine.Option{Name: "resolve: the flags", Type: engine.ListOption}, flags).Items() {
			question.DO, question.CD = question.DO || flag.Text() == "DNSSEC_WANT", question.CD || flag.Text() == "DNSSEC_CD"
			if flag.Text() != "DNSSEC_WANT" && flag.Text() != "DNSSEC_CD" {
				renew = b.dns.CheckFlag(L, "resolve", flag.Text()).Options == policy.NoCache || renew
			}
		}
	}
	if finish, _ = args["finish"].(*glua.LFunction); finish == nil && args["finish"] != glua.LNil {
		core.Raisef(L, "resolve: finish must be a function, not a %s", args["finish"].Type())
	}
	if args["init"] != glua.LNil {
		b.rt.Warn(L, "resolve never calls init")
	}
	return question, renew, finish
}
