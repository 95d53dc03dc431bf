package http

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"
	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/protocols/http"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

// addRules runs add, and keeps either all the rules that it adds or none. It returns how many.
func (b *Binding) addRules(L *glua.LState, add func() error) (int, error) {
	list := &b.rules
	before := len(list.Rules())
	err := add()
	added := list.Rules()[before:]
	if err == nil && slices.ContainsFunc(added, func(r *remap.Rule) bool { return len(r.Modules) > 0 }) {
		err = b.rt.RequireModule(L, promoteModule)
	}
	if err == nil {
		err = b.commitAdded(added)
	}
	if err != nil {
		list.Truncate(before)
	}
	return len(added), err
}

func (b *Binding) addRule(L *glua.LState) int {
	from := L.CheckString(1)
	to := core.CheckOption(L, engine.Option{Name: "remap.add: the origin", Type: engine.ListOption}, L.Get(2))
	_, err := b.addRules(L, func() error {
		options, err := core.ToChanges(L.Get(3))
		if err != nil {
			return err
		}
		rule, err := b.makeRule(from, core.TextsOf(to), b.rt.ReadChanges(L, b.settings.Options, options))
		if err != nil {
			return err
		}
		return b.rules.Add(rule)
	})
	if err != nil {
		core.Raisef(L, "remap.add: %w", err)
	}
	return core.Results(L, glua.LTrue)
}

// ruleOptions declares what remap.add takes beside the settings that a rule may have its own values for.
func ruleOptions() engine.Options {
	return engine.Options{
		{Name: "type", Type: engine.TextOption, Choices: remap.Types(), Default: engine.Text("map"), Help: "The kind of rule, as in remap.config."},
		{Name: "action", Type: engine.TextOption, Choices: []string{"allow", "deny"}, Help: "Whether method and src_ip describe the requests to allow or to deny."},
		{Name: "method", Type: engine.ListOption, Help: "The methods that action is about."},
		{Name: "src_ip", Type: engine.ListOption, Help: "The addresses, ranges and subnets that action is about."},
		{Name: promoteModule, Type: engine.TableOption, Help: "The rule's own options for that module; false exempts the rule."},
	}
}

func (b *Binding) makeRule(from string, to []string, options []engine.Field) (*remap.Rule, error) {
	shape := ruleOptions()
	known := slices.Concat(shape, http.RuleOptions())
	promotion := engine.Record(options...).Get(promoteModule)
	options = slices.DeleteFunc(options, func(f engine.Field) bool { return f.Name == promoteModule })
	given, err := known.Apply(known.Defaults(), options)
	if err != nil {
		return nil, err
	}
	rule, err := remap.NewRule(given.Text("type"), from, to...)
	if err != nil {
		return nil, err
	}
	if rule.Filter, err = makeFilter(given); err != nil {
		return nil, err
	}
	rule.Options = slices.DeleteFunc(options, func(f engine.Field) bool {
		_, shapes := shape.Find(f.Name)
		return shapes
	})
	own, err := b.settings.Options.Apply(engine.Settings{}, rule.Options)
	if err == nil {
		err = checkFiles(own)
	}
	if err != nil {
		return nil, err
	}
	if promotion.Kind() != engine.NilValue {
		settings, err := b.promotionSettings(promotion)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", promoteModule, err)
		}
		rule.Modules = map[string]engine.Settings{promoteModule: settings}
	}
	return rule, nil
}

// makeFilter refuses what would let through requests that it seems to keep out.
func makeFilter(given engine.Settings) (filter remap.Filter, err error) {
	for _, name := range []string{"method", "src_ip"} {
		if given.Given(name) && len(given.Texts(name)) == 0 {
			return filter, fmt.Errorf("%s is empty; leave it out to describe every request", name)
		}
	}
	filter = remap.Filter{Deny: given.Text("action") == "deny", Methods: given.Texts("method")}
	for _, method := range filter.Methods {
		if !httpguts.ValidHeaderFieldName(method) {
			return filter, fmt.Errorf("%s is not a method; list several as { 'GET', 'HEAD' }", engine.Text(method))
		}
	}
	if filter.Clients, err = remap.ParseAddresses(given.Texts("src_ip")...); err != nil {
		return filter, fmt.Errorf("src_ip: %w", err)
	}
	return filter, nil
}

// promotionSettings reads a rule's own promotion. An empty table, or false, exempts the rule.
func (b *Binding) promotionSettings(table engine.Value) (engine.Settings, error) {
	m := b.rt.Module(promoteModule)
	if m == nil {
		return engine.Settings{}, errors.New("this build lacks the module")
	}
	if table.Kind() != engine.RecordValue && !table.Equal(engine.List()) && !table.Equal(engine.Bool(false)) {
		return engine.Settings{}, fmt.Errorf("must be a table such as { policy = 'lru' }, or false, not %s", table)
	}
	settings, err := m.Spec.Options.Apply(m.Spec.Options.Defaults(), table.Fields())
	if err == nil && m.Spec.Check != nil {
		err = m.Spec.Check(settings)
	}
	return settings, err
}

func (b *Binding) loadFile(L *glua.LState) int {
	name := L.CheckString(1)
	reader := remap.Reader{Dir: filepath.Dir(b.rt.VM.Resolve(name)), Add: b.rules.Add, Warn: func(text string) { b.rt.Warn(nil, "%s", text) }}
	if m := b.rt.Module(promoteModule); m != nil {
		reader.Promote = m.Spec
	}
	count, err := b.addRules(L, func() error {
		file, err := os.Open(b.rt.VM.Resolve(name))
		if err != nil {
			return err
		}
		defer file.Close()
		return reader.Read(name, file)
	})
	if err != nil {
		core.Raisef(L, "remap.load: %w", err)
	}
	if count == 0 {
		b.rt.Warn(L, "remap.load: %s has no rules", name)
	}
	return core.Results(L, glua.LNumber(count))
}

func describeRule(rule *remap.Rule) engine.Value {
	var targets []string
	for _, target := range rule.To {
		targets = append(targets, target.String())
	}
	fields := []engine.Field{core.Field("type", engine.Text(rule.Type)), core.Field("from", engine.Text(rule.Name())), core.Field("to", engine.Text(strings.Join(targets, " ")))}
	if len(rule.Modules) > 0 {
		fields = append(fields, core.Field("modules", engine.Texts(slices.Sorted(maps.Keys(rule.Modules))...)))
	}
	return engine.Record(append(fields, rule.Options...)...)
}
