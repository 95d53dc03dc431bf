package resp

import (
	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/resp"
)

func bindStats(o *core.Object, server *resp.Server) {
	list := func(name, help string, rows func() []engine.Value) {
		o.Function(name, "([limit])", help, func(L *glua.LState) int {
			all := rows()
			if limit := L.Get(1); limit != glua.LNil {
				number, isNumber := limit.(glua.LNumber)
				if !isNumber || !(number >= 0) {
					core.Raisef(L, "resp.%s: the limit must be a number of at least 0, not %s", name, core.CheckValues(L, 1)[0])
				}
				all = all[:int(min(float64(len(all)), float64(number)))]
			}
			return core.Results(L, core.FromValue(L, engine.List(all...)))
		})
	}
	list("commands", "Lists the counts and times of each Redis command, the most called first.", server.CommandStats)
	list("slowlog", "Lists the Redis commands that took longer than slow_threshold, the slowest first.", server.SlowCommands)
	o.Function("reset_stats", "()", "Empties resp.commands() and resp.slowlog().", func(L *glua.LState) int {
		server.ResetCommandStats()
		return core.Results(L, glua.LTrue)
	})
}
