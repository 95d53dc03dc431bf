package std

import (
	"os"
	"runtime/metrics"
	"strconv"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/hooks"
)

// bindWorker gives scripts written for Knot Resolver's many processes their view of this one.
func (b *Binding) bindWorker(scripts *hooks.Scripts) {
	worker := b.rt.GuardedObject("worker", "This process, which uses every core.")
	id := os.Getenv("SYSTEMD_INSTANCE")
	if id == "" {
		id = strconv.Itoa(os.Getpid())
	}
	worker.Constant("id", "$SYSTEMD_INSTANCE or else the process id, as a string.", glua.LString(id))
	worker.Constant("pid", "The process id.", glua.LNumber(os.Getpid()))
	worker.Constant("count", "The number of processes: 1.", glua.LNumber(1))
	worker.Function("sleep", "(seconds)", "Waits, while other Lua runs. It works in req:wait, in timers, in worker.coroutine and on the console.", scripts.Sleep)
	worker.Function("coroutine", "(callback)", "Runs a function in the background, where it may wait for as long as it likes.", scripts.Coroutine)
	worker.Function("stats", "()", "Returns queries, origin_fetches, err (requests that the origin failed), rss (bytes that Go holds) and goroutines.", func(L *glua.LState) int {
		return core.Results(L, core.FromValue(L, b.workerStats()))
	})

	env := b.rt.GuardedObject("env", "The process's environment: env.HOME.")
	env.Get = func(_ *glua.LState, name string) glua.LValue {
		if value, isSet := os.LookupEnv(name); isSet {
			return glua.LString(value)
		}
		return glua.LNil
	}

	b.rt.Function("map", "(expression)", "Evaluates a string on every process, which is this one. Returns { result, n = 1 }.", func(L *glua.LState) int {
		chunk, _, err := b.rt.CompileCommand(L.CheckString(1))
		core.RaiseIf(L, err)
		result, err := b.rt.VM.CallOne(0, chunk)
		core.RaiseIf(L, err)
		list := L.NewTable()
		list.RawSetInt(1, result)
		list.RawSetString("n", glua.LNumber(1))
		return core.Results(L, list)
	})
	b.rt.Function("now", "()", "Returns seconds, with fractions, on a clock that never runs backwards.", func(L *glua.LState) int {
		return core.Results(L, glua.LNumber(float64(b.rt.Engine.Clock().Now())/1e9))
	})
}

func (b *Binding) workerStats() engine.Value {
	var queries, fetches, failed float64
	for _, c := range b.rt.Engine.Caches() {
		for _, sample := range b.rt.Engine.Metrics().Samples(c.Name() + ".requests.") {
			queries += sample.Value
		}
		n, _ := b.rt.Engine.Metrics().Get(c.Name() + ".origin_fetches")
		fetches += n
		n, _ = b.rt.Engine.Metrics().Get(c.Name() + ".requests.error")
		failed += n
	}
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}, {Name: "/sched/goroutines:goroutines"}}
	metrics.Read(samples)
	return engine.Record(
		core.Field("queries", engine.Number(queries)),
		core.Field("origin_fetches", engine.Number(fetches)),
		core.Field("err", engine.Number(failed)),
		core.Field("rss", engine.Number(samples[0].Value.Uint64()-samples[1].Value.Uint64())),
		core.Field("goroutines", engine.Number(samples[2].Value.Uint64())),
	)
}
