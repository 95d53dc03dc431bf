package lib

import (
	"context"
	"errors"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
)

// DNSQuery checks the name and type in arguments 1 and 2, and returns the function
// that asks for them without the Lua lock. That gives a record of rcode and records.
type DNSQuery func(L *glua.LState) func(ctx context.Context) (engine.Value, error)

func dnsLibrary(libs *Libraries) *core.Class {
	options := engine.Options{timeoutOption("5s")}
	return &core.Class{
		Name: "hearth.dns", Help: "DNS queries through Hearth's own rules and cache. They wait, so they work in req:wait, in timers and on the console.",
		Members: []core.Member{{
			Name: "query", Usage: "(name, type, options)", Type: "{ rcode: string, records: hearth.Record[] }?, string?", Options: options,
			Help: "Returns { rcode, records } as in a DNS res, or nil and why. The type is 'A' by default. SERVFAIL and REFUSED count as failures.",
			Call: func(L *glua.LState) int {
				if libs.Query == nil || libs.Host.Offline {
					return failure(L, errors.New("a config that runs offline makes no queries"))
				}
				ask := libs.Query(L)
				var answer engine.Value
				err := libs.call(L, "dns.query", libs.settings(L, "dns.query", options, L.Get(3)).Duration("timeout"), func(ctx context.Context, trail string) (err error) {
					answer, err = ask(WithTrail(ctx, trail))
					return err
				})
				if rcode := answer.Get("rcode").Text(); err == nil && rcode != "NOERROR" && rcode != "NXDOMAIN" {
					err = errors.New(rcode)
				}
				if err != nil {
					return failure(L, err)
				}
				return core.Results(L, core.FromValue(L, answer))
			},
		}},
	}
}
