package lua

import (
	"os"
	"runtime/metrics"
	"strconv"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// bindWorker gives scripts written for Knot Resolver's many processes their view of this one.
func bindWorker(rt *runtime) {
	worker := rt.guardedObject("worker", "This process, which uses every core.")
	id := os.Getenv("SYSTEMD_INSTANCE")
	if id == "" {
		id = strconv.Itoa(os.Getpid())
	}
	worker.constant("id", "$SYSTEMD_INSTANCE or else the process id, as a string.", glua.LString(id))
	worker.constant("pid", "The process id.", glua.LNumber(os.Getpid()))
	worker.constant("count", "The number of processes: 1.", glua.LNumber(1))
	worker.function("stats", "()", "Returns queries, origin_fetches, err (requests that the origin failed), rss (bytes that Go holds) and goroutines.", func(L *glua.LState) int {
		return results(L, fromValue(L, rt.workerStats()))
	})

	env := rt.guardedObject("env", "The process's environment: env.HOME.")
	env.get = func(_ *glua.LState, name string) glua.LValue {
		if value, isSet := os.LookupEnv(name); isSet {
			return glua.LString(value)
		}
		return glua.LNil
	}

	rt.function("map", "(expression)", "Evaluates a string on every process, which is this one. Returns { result, n = 1 }.", func(L *glua.LState) int {
		chunk, _, err := rt.compileCommand(L.CheckString(1))
		raiseIf(L, err)
		result, err := rt.vm.CallOne(0, chunk)
		raiseIf(L, err)
		list := L.NewTable()
		list.RawSetInt(1, result)
		list.RawSetString("n", glua.LNumber(1))
		return results(L, list)
	})
	rt.function("now", "()", "Returns seconds, with fractions, on a clock that never runs backwards.", func(L *glua.LState) int {
		return results(L, glua.LNumber(float64(rt.engine.Clock().Now())/1e9))
	})
}

func (rt *runtime) workerStats() engine.Value {
	var queries, fetches, failed float64
	for _, c := range rt.engine.Caches() {
		for _, sample := range rt.engine.Metrics().Samples(c.Name() + ".requests.") {
			queries += sample.Value
		}
		n, _ := rt.engine.Metrics().Get(c.Name() + ".origin_fetches")
		fetches += n
		n, _ = rt.engine.Metrics().Get(c.Name() + ".requests.error")
		failed += n
	}
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}, {Name: "/sched/goroutines:goroutines"}}
	metrics.Read(samples)
	return engine.Record(
		field("queries", engine.Number(queries)),
		field("origin_fetches", engine.Number(fetches)),
		field("err", engine.Number(failed)),
		field("rss", engine.Number(samples[0].Value.Uint64()-samples[1].Value.Uint64())),
		field("goroutines", engine.Number(samples[2].Value.Uint64())),
	)
}
