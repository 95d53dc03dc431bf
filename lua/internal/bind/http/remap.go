// Package http binds the HTTP front end: its listeners and the global remap.
package http

import (
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	bindnet "github.com/hearthcache/hearth/lua/internal/bind/net"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/http"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

const promoteModule = "cache_promote"

// Binding is what a config says of HTTP.
type Binding struct {
	rt  *core.Runtime
	net *bindnet.Binding

	options  engine.Options
	settings engine.Settings
	rules    remap.List
	// prepared is what the front end gets next.
	prepared *http.Setup
	changed  func()
}

// Bind adds the listener kind and the global.
func Bind(rt *core.Runtime, net *bindnet.Binding, server *http.Server) *Binding {
	b := &Binding{rt: rt, net: net, options: http.Options()}
	b.settings = b.options.Defaults()
	net.AddKind(bindnet.Kind{Name: "http", Protocol: "http", Frontend: server})
	rt.OnVerify(b.verify)
	b.changed = rt.OnSwap(func() { server.Apply(b.prepared) })

	o := rt.GuardedObject("remap", "Maps the URLs that HTTP clients ask for to origins.")
	o.Function("add", "(from, to, options)", "Adds a rule. from is a URL or, for any host, a path; to is a URL or a list of them.", b.addRule)
	o.Function("load", "(file)", "Adds the rules of a Traffic Server remap.config, and returns how many.", b.loadFile)
	o.Function("list", "()", "Returns the rules.", func(L *glua.LState) int {
		var rules []engine.Value
		for _, rule := range b.rules.Rules() {
			rules = append(rules, describeRule(rule))
		}
		return core.Results(L, core.FromValue(L, engine.List(rules...)))
	})
	o.Function("clear", "()", "Removes every rule.", func(L *glua.LState) int {
		b.rules.Truncate(0)
		core.RaiseIf(L, b.commit())
		return 0
	})
	o.Function("config", "(options)", "Changes the given settings and keeps the others. Returns them all.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			changes, err := core.ToChanges(L.Get(1))
			if err == nil {
				err = b.configure(changes)
			}
			if err != nil {
				core.Raisef(L, "remap.config: %w", err)
			}
		}
		return core.Results(L, core.FromValue(L, b.options.Show(b.settings)))
	})
	for _, option := range b.options {
		o.Property(option.Name, option.Help,
			func(L *glua.LState) glua.LValue { return core.FromValue(L, b.settings.Value(option.Name)) },
			func(L *glua.LState, given glua.LValue) {
				core.RaiseIf(L, b.configure([]engine.Field{core.Field(option.Name, core.CheckOption(L, option, given))}))
			})
	}
	return b
}

// Setup returns the rules and settings as the front end gets them, even offline.
func (b *Binding) Setup() *http.Setup { return b.prepared }

func (b *Binding) verify() (err error) {
	if len(b.rules.Rules()) == 0 && b.net.Serves("http") {
		b.rt.Warn(nil, "there is no remap.add or remap.load, so every HTTP request gets 404")
	}
	b.prepared, err = http.Prepare(b.settings, b.rules.Rules())
	return err
}

// commit applies a change made on the console. A config's changes are prepared together, at its end.
func (b *Binding) commit() error {
	if !b.rt.Live() {
		return nil
	}
	prepared, err := http.Prepare(b.settings, b.rules.Rules())
	if err == nil {
		b.prepared = prepared
		b.changed()
	}
	return err
}

// checkChanges makes paths absolute, in place, and returns the settings with the changes made.
func (b *Binding) checkChanges(changes []engine.Field) (engine.Settings, error) {
	namesFile := false
	for i, change := range changes {
		if slices.Contains(http.FileOptions(), change.Name) && change.Value.Text() != "" {
			changes[i].Value, namesFile = engine.Text(b.rt.VM.Resolve(change.Value.Text())), true
		}
	}
	settings, err := b.options.Apply(b.settings, changes)
	if err == nil && namesFile {
		_, err = http.Prepare(settings, nil)
	}
	return settings, err
}

func (b *Binding) configure(changes []engine.Field) error {
	settings, err := b.checkChanges(changes)
	if err != nil {
		return err
	}
	before := b.settings
	b.settings = settings
	if err = b.commit(); err != nil {
		b.settings = before
	}
	return err
}
