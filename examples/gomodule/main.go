// Gomodule is Hearth with one more module, size_limit, which keeps large responses out
// of the cache on every protocol. docs/go-modules.md says how to build it.
package main

import (
	"sync/atomic"

	"github.com/hearthcache/hearth/cmd/app"
	"github.com/hearthcache/hearth/engine"
)

const refusedMetric = "size_limit.refused"

func main() {
	app.Main(&engine.ModuleSpec{
		Name: "size_limit",
		Help: "Keeps large responses out of the cache.",
		Home: []string{"http"},
		Options: engine.Options{
			{Name: "limit", Type: engine.SizeOption, Default: engine.Number(1 << 20), Min: 1, Help: "The largest response that is stored."},
		},
		New: func(e *engine.Engine) engine.Module {
			refused := e.Metrics().Counter(engine.Metric{Name: refusedMetric, Help: "Responses that were too large to store."})
			return &sizeLimit{engine: e, refused: refused}
		},
	})
}

type sizeLimit struct {
	engine  *engine.Engine
	refused *engine.Counter
	// limit is atomic because requests go on while the module is reconfigured.
	limit atomic.Int64
}

func (m *sizeLimit) Configure(settings engine.Settings) { m.limit.Store(settings.Int("limit")) }

func (m *sizeLimit) Hooks(*engine.Cache) engine.Hooks {
	return engine.Hooks{Store: func(req *engine.Request, draft *engine.Draft) {
		if draft.Size() > m.limit.Load() {
			m.refused.Count(req)
			draft.Refuse("larger than size_limit allows")
		}
	}}
}

func (m *sizeLimit) Close() { m.engine.Metrics().Remove(refusedMetric) }
