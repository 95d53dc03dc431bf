package main

import (
	"context"
	"log/slog"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua"
	"github.com/hearthcache/hearth/modules/predict"
	"github.com/hearthcache/hearth/modules/promote"
	"github.com/hearthcache/hearth/modules/querycache"
	"github.com/hearthcache/hearth/modules/servestale"
	"github.com/hearthcache/hearth/modules/sharedcache"
	"github.com/hearthcache/hearth/modules/stats"
	"github.com/hearthcache/hearth/protocols/admin"
	"github.com/hearthcache/hearth/protocols/dns"
	"github.com/hearthcache/hearth/protocols/http"
	"github.com/hearthcache/hearth/protocols/resp"
)

// stack is the whole server, with nothing bound and no config loaded.
type stack struct {
	engine *engine.Engine
	host   *lua.Host
}

func builtInModules() []*engine.ModuleSpec {
	return []*engine.ModuleSpec{predict.Spec(), stats.Spec(), querycache.Spec(), promote.Spec(), servestale.Spec(), sharedcache.Spec(), admin.Spec()}
}

// newEngine uses the system's clock if clock is nil.
func newEngine(clock engine.Clock, log *slog.Logger) *engine.Engine {
	return engine.New(engine.Config{Protocols: []string{"dns", "resp", "http"}, Clock: clock, Log: log})
}

// newStack fills in the engine, modules, front ends and version of options.
func newStack(eng *engine.Engine, options lua.Options) *stack {
	options.Engine, options.Modules, options.Version = eng, builtInModules(), currentVersion()
	options.DNS, options.RESP = dns.NewServer(eng), resp.NewServer(eng)
	options.HTTP, options.Admin = http.NewServer(eng), admin.NewServer(eng)
	return &stack{engine: eng, host: lua.NewHost(options)}
}

// drain stops taking requests, and waits for those under way until ctx ends.
func (s *stack) drain(ctx context.Context) { s.host.Close(ctx) }

// close follows drain, if a config was loaded.
func (s *stack) close() {
	s.engine.Close()
	for _, frontend := range []engine.Frontend{s.host.DNS, s.host.RESP, s.host.HTTP, s.host.Admin} {
		frontend.Close()
	}
}
