package app

import (
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua"
	"github.com/hearthcache/hearth/modules/diskcache"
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

func (p program) builtInModules(offline bool) []*engine.ModuleSpec {
	disk := diskcache.Spec()
	if offline { // made-up responses must not reach a real server's folder
		disk = diskcache.ModelSpec()
	} else if p.diskMarks != nil {
		disk = p.diskMarks.Spec()
	}
	return []*engine.ModuleSpec{predict.Spec(), stats.Spec(), querycache.Spec(), promote.Spec(), servestale.Spec(), sharedcache.Spec(), disk, admin.Spec()}
}

// modules returns all that a config can load.
func (p program) modules(offline bool) []*engine.ModuleSpec {
	kept := slices.DeleteFunc(p.builtInModules(offline), func(builtIn *engine.ModuleSpec) bool {
		return slices.ContainsFunc(p.extra, func(extra *engine.ModuleSpec) bool { return extra.Name == builtIn.Name })
	})
	return append(kept, p.extra...)
}

// checkModules finds the mistakes that would make a custom binary's module unreachable.
func checkModules(specs []*engine.ModuleSpec) error {
	seen := map[string]bool{}
	for i, spec := range specs {
		switch {
		case spec == nil || spec.Name == "":
			return fmt.Errorf("module %d of this binary has no name", i+1)
		case seen[spec.Name]:
			return fmt.Errorf("this binary has two modules named %s", spec.Name)
		}
		seen[spec.Name] = true
	}
	return nil
}

func protocols() []string { return []string{"dns", "resp", "http"} }

// newEngine uses the system's clock if clock is nil.
func newEngine(clock engine.Clock, log *slog.Logger) *engine.Engine {
	return engine.New(engine.Config{Protocols: protocols(), Clock: clock, Log: log})
}

// newStack fills in the engine, modules, front ends and version of options.
func (p program) newStack(eng *engine.Engine, options lua.Options) *stack {
	options.Engine, options.Modules, options.Version = eng, p.modules(options.Offline), currentVersion()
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
