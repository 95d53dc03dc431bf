package dns

import (
	"context"
	"log/slog"
	"path/filepath"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/dns/policy"
)

const listPollInterval = 500 * time.Millisecond

// list is a policy zone or a blocklist.
type list interface {
	policy.Rule
	Name() string
	Inherit(earlier *policy.Policy) bool
	Watch(ctx context.Context, interval time.Duration, log *slog.Logger)
}

func blocklistOptions() engine.Options {
	return engine.Options{
		{Name: "allow", Type: engine.ListOption, Help: "Names that the list never blocks, with those under them and the targets of their CNAMEs."},
		{Name: "subdomains", Type: engine.BoolOption, Default: engine.Bool(false), Help: "Whether plain names, and those of a hosts file, also block the names under them."},
		{Name: "refresh", Type: engine.DurationOption, Unit: time.Second, Min: 1, Max: 365 * 86400, Default: engine.Text("1d"), Help: "How often a URL is asked whether it has changed."},
		{Name: "ca_file", Type: engine.TextOption, Path: true, Help: "The authorities that an https URL is checked against, instead of the system's."},
	}
}

func (b *Binding) loadRPZ(L *glua.LState, action policy.Action) policy.Rule {
	path, canned := b.rt.VM.Resolve(L.CheckString(2)), b.Config.Policy.Canned
	watch := L.Get(3) == glua.LNil || core.CheckSwitch(L, "policy.rpz: watch", L.Get(3))
	if policy.IsURL(L.CheckString(2)) {
		core.Raisef(L, "policy.rpz reads files; policy.blocklist downloads a URL, and takes policy zones too")
	}
	return b.loadList(L, "policy.rpz", watch, func() (list, []string, error) { return policy.LoadRPZ(path, action, canned) })
}

func (b *Binding) loadBlocklist(L *glua.LState, action policy.Action) policy.Rule {
	const caller = "policy.blocklist"
	source := L.CheckString(2)
	settings := core.CheckSettings(L, caller, blocklistOptions(), blocklistOptions().Defaults(), L.Get(3))
	options := policy.BlocklistOptions{
		Subdomains: settings.Bool("subdomains"), Refresh: settings.Duration("refresh"), Dir: filepath.Join(b.rt.Host.RunDir, "lists"),
	}
	for _, text := range settings.Texts("allow") {
		name := CheckName(L, caller+": allow", glua.LString(text))
		if len(name) > 2 && string(name[:2]) == "\x01*" { // the names under it are allowed anyway
			name = name.Parent()
		}
		options.Allow = append(options.Allow, name)
	}
	if !policy.IsURL(source) {
		if source = b.rt.VM.Resolve(source); settings.Given("refresh") || settings.Given("ca_file") {
			b.rt.Warn(L, "%s: refresh and ca_file have no effect on a file, which is read again whenever it changes", caller)
		}
	} else if settings.Given("ca_file") {
		if err := options.TLS.Trust(b.rt.VM.Resolve(settings.Text("ca_file"))); err != nil {
			core.Raisef(L, "%s: ca_file: %w", caller, err)
		}
	}
	return b.loadList(L, caller, true, func() (list, []string, error) { return policy.LoadBlocklist(source, action, options) })
}

// loadList reads a list outside the Lua lock, and follows it once the config is live.
func (b *Binding) loadList(L *glua.LState, caller string, watch bool, load func() (list, []string, error)) policy.Rule {
	var rule list
	var warnings []string
	var err error
	b.rt.VM.Unlocked(func() { rule, warnings, err = load() })
	if err != nil {
		core.Raisef(L, "%s: %w", caller, err)
	}
	if watch && b.Server != nil && rule.Inherit(b.Server.Policy()) {
		warnings = []string{caller + " keeps its rules from " + rule.Name() + ": the new list has no entries"}
	}
	for _, warning := range warnings {
		b.rt.Log.Warn(warning)
	}
	if watch && !b.rt.Host.Offline {
		b.rt.WhenLive(func() { go rule.Watch(b.watching, listPollInterval, b.rt.Log) })
	}
	return rule
}
