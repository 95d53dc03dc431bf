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

const (
	promoteModule = "cache_promote"
	maxWarnings   = 20
)

// Binding is what a config says of HTTP.
type Binding struct {
	rt  *core.Runtime
	net *bindnet.Binding

	settings *core.Settings
	rules    remap.List
	// prepared is what the front end gets next.
	prepared *http.Setup
	changed  func()
	// adding is set from a command's first new rule until endAdding runs, and
	// behind while its further rules are not in prepared.
	adding, behind bool
	endAdding      func()
}

// Bind adds the listener kind and the global.
func Bind(rt *core.Runtime, net *bindnet.Binding, server *http.Server) *Binding {
	b := &Binding{rt: rt, net: net}
	net.AddKind(bindnet.Kind{Name: "http", Protocol: "http", Frontend: server, Web: true})
	rt.OnVerify(b.verify)
	b.changed = rt.OnSwap(func() { server.Apply(b.prepared) })
	b.endAdding = rt.VM.Postponed(func() {
		if b.adding = false; b.behind {
			if err := b.commit(); err != nil {
				rt.Log.Error("the new HTTP rules are not in force", "cause", err)
			}
		}
	})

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
	o.Takes("add", ruleOptions)
	b.settings = o.Settings(http.Options(), b.configure).WithConfig()
	return b
}

// Setup returns the rules and settings as the front end gets them, even offline.
func (b *Binding) Setup() *http.Setup { return b.prepared }

func (b *Binding) verify() (err error) {
	if len(b.rules.Rules()) == 0 && b.net.Serves("http") {
		b.rt.Warn(nil, "there is no remap.add or remap.load, so every HTTP request gets 404")
	}
	if b.prepared, err = http.Prepare(b.settings.Settings, b.rules.Rules()); err == nil {
		b.warn(nil)
	}
	return err
}

// warn reports what is wrong with the prepared rules, apart from the warnings that have been given.
func (b *Binding) warn(given []string) {
	slices.Sort(given)
	fresh := slices.DeleteFunc(b.prepared.Warnings(), func(warning string) bool {
		_, known := slices.BinarySearch(given, warning)
		return known
	})
	for _, warning := range fresh[:min(len(fresh), maxWarnings)] {
		b.rt.Warn(nil, "%s", warning)
	}
	if len(fresh) > maxWarnings {
		b.rt.Warn(nil, "there are %d more warnings about HTTP rules", len(fresh)-maxWarnings)
	}
}

// commit applies a change made on the console. A config's changes are prepared together, at its end.
func (b *Binding) commit() error {
	if !b.rt.Live() {
		return nil
	}
	prepared, err := http.Prepare(b.settings.Settings, b.rules.Rules())
	if err == nil {
		given := b.prepared.Warnings()
		b.prepared, b.behind = prepared, false
		b.warn(given)
		b.changed()
	}
	return err
}

// commitAdded is commit for new rules. After a command's first, which shows that the old
// rules still hold, it only checks them, and they are all prepared together later.
func (b *Binding) commitAdded(added []*remap.Rule) (err error) {
	if b.adding {
		_, err = http.Prepare(b.settings.Settings, added)
		b.behind = b.behind || err == nil
	} else if err = b.commit(); err == nil && b.rt.Live() {
		b.adding = true
		b.endAdding()
	}
	return err
}

func (b *Binding) configure(settings engine.Settings) error {
	if err := checkFiles(settings); err != nil {
		return err
	}
	return b.commit()
}

// checkFiles reads the files that settings name, so that an error has the position of the line at fault.
func checkFiles(settings engine.Settings) (err error) {
	if slices.ContainsFunc(http.FileOptions(), settings.Given) {
		_, err = http.Prepare(settings, nil)
	}
	return err
}
