package lua

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	glua "github.com/yuin/gopher-lua"
	"golang.org/x/net/http/httpguts"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/http"
	"github.com/hearthcache/hearth/protocols/http/remap"
)

const promoteModule = "cache_promote"

type httpState struct {
	options  engine.Options
	settings engine.Settings
	rules    remap.List
	// prepared is what the front end gets next.
	prepared *http.Setup
	changed  func()
}

func bindHTTP(rt *runtime) {
	h := &rt.http
	h.options = http.Options()
	h.settings = h.options.Defaults()
	rt.onVerify(rt.verifyHTTP)
	h.changed = rt.onSwap(func() { rt.host.HTTP.Apply(h.prepared) })

	o := rt.guardedObject("remap", "Maps the URLs that HTTP clients ask for to origins.")
	o.function("add", "(from, to, options)", "Adds a rule. from is a URL or, for any host, a path; to is a URL or a list of them.", rt.addRemapRule)
	o.function("load", "(file)", "Adds the rules of a Traffic Server remap.config, and returns how many.", rt.loadRemapFile)
	o.function("list", "()", "Returns the rules.", func(L *glua.LState) int {
		var rules []engine.Value
		for _, rule := range h.rules.Rules() {
			rules = append(rules, describeRule(rule))
		}
		return results(L, fromValue(L, engine.List(rules...)))
	})
	o.function("clear", "()", "Removes every rule.", func(L *glua.LState) int {
		h.rules.Truncate(0)
		raiseIf(L, rt.commitHTTP())
		return 0
	})
	o.function("config", "(options)", "Changes the given settings and keeps the others. Returns them all.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			changes, err := toChanges(L.Get(1))
			if err == nil {
				err = rt.configureHTTP(changes)
			}
			if err != nil {
				raisef(L, "remap.config: %w", err)
			}
		}
		return results(L, fromValue(L, h.options.Show(h.settings)))
	})
	for _, option := range h.options {
		o.property(option.Name, option.Help,
			func(L *glua.LState) glua.LValue { return fromValue(L, h.settings.Value(option.Name)) },
			func(L *glua.LState, given glua.LValue) {
				raiseIf(L, rt.configureHTTP([]engine.Field{field(option.Name, checkOption(L, option, given))}))
			})
	}
}

// Routes returns the HTTP routes of the config in force, even offline, and a function that
// finds the route of a URL, or nil.
func (h *Host) Routes() (all []*engine.Route, match func(url string) *engine.Route) {
	rt := h.current.Load()
	if rt == nil {
		return nil, func(string) *engine.Route { return nil }
	}
	rt.vm.Lock()
	defer rt.vm.Unlock()
	return rt.http.prepared.Routes(), rt.http.prepared.RouteOf
}

func (rt *runtime) verifyHTTP() (err error) {
	h := &rt.http
	if len(h.rules.Rules()) == 0 && slices.ContainsFunc(rt.listeners.specs, func(s listenerSpec) bool { return s.kind == kindHTTP }) {
		rt.warn(nil, "there is no remap.add or remap.load, so every HTTP request gets 404")
	}
	h.prepared, err = http.Prepare(h.settings, h.rules.Rules())
	return err
}

// commitHTTP applies a change made on the console. A config's changes are prepared together, at its end.
func (rt *runtime) commitHTTP() error {
	if rt.phase != live {
		return nil
	}
	prepared, err := http.Prepare(rt.http.settings, rt.http.rules.Rules())
	if err == nil {
		rt.http.prepared = prepared
		rt.http.changed()
	}
	return err
}

// checkHTTPSettings makes paths absolute, in place, and returns the settings with the changes made.
func (rt *runtime) checkHTTPSettings(changes []engine.Field) (engine.Settings, error) {
	namesFile := false
	for i, change := range changes {
		if slices.Contains(http.FileOptions(), change.Name) && change.Value.Text() != "" {
			changes[i].Value, namesFile = engine.Text(rt.vm.Resolve(change.Value.Text())), true
		}
	}
	settings, err := rt.http.options.Apply(rt.http.settings, changes)
	if err == nil && namesFile {
		_, err = http.Prepare(settings, nil)
	}
	return settings, err
}

func (rt *runtime) configureHTTP(changes []engine.Field) error {
	settings, err := rt.checkHTTPSettings(changes)
	if err != nil {
		return err
	}
	before := rt.http.settings
	rt.http.settings = settings
	if err = rt.commitHTTP(); err != nil {
		rt.http.settings = before
	}
	return err
}

// addRules runs add, and keeps either all the rules that it adds or none. It returns how many.
func (rt *runtime) addRules(L *glua.LState, add func() error) (int, error) {
	list := &rt.http.rules
	before := len(list.Rules())
	err := add()
	added := list.Rules()[before:]
	if err == nil && slices.ContainsFunc(added, func(r *remap.Rule) bool { return len(r.Modules) > 0 }) {
		err = rt.requireModule(L, promoteModule)
	}
	if err == nil {
		err = rt.commitHTTP()
	}
	if err != nil {
		list.Truncate(before)
	}
	return len(added), err
}

func (rt *runtime) addRemapRule(L *glua.LState) int {
	from := L.CheckString(1)
	to := checkOption(L, engine.Option{Name: "remap.add: the origin", Type: engine.ListOption}, L.Get(2))
	_, err := rt.addRules(L, func() error {
		options, err := toChanges(L.Get(3))
		if err != nil {
			return err
		}
		rule, err := rt.makeRule(from, textsOf(to), options)
		if err != nil {
			return err
		}
		return rt.http.rules.Add(rule)
	})
	if err != nil {
		raisef(L, "remap.add: %w", err)
	}
	return results(L, glua.LTrue)
}

func textsOf(list engine.Value) (texts []string) {
	for _, item := range list.Items() {
		texts = append(texts, item.Text())
	}
	return texts
}

func (rt *runtime) makeRule(from string, to []string, options []engine.Field) (*remap.Rule, error) {
	shape := engine.Options{
		{Name: "type", Type: engine.TextOption, Choices: remap.Types(), Default: engine.Text("map")},
		{Name: "action", Type: engine.TextOption, Choices: []string{"allow", "deny"}},
		{Name: "method", Type: engine.ListOption},
		{Name: "src_ip", Type: engine.ListOption},
	}
	// The module is listed so that a misspelling of it is recognised.
	known := slices.Concat(shape, http.RuleOptions(), engine.Options{{Name: promoteModule}})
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
	if _, err := rt.checkHTTPSettings(rule.Options); err != nil {
		return nil, err
	}
	if promotion.Kind() != engine.NilValue {
		settings, err := rt.promotionSettings(promotion)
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
func (rt *runtime) promotionSettings(table engine.Value) (engine.Settings, error) {
	m := rt.known[promoteModule]
	if m == nil {
		return engine.Settings{}, errors.New("this build lacks the module")
	}
	if table.Kind() != engine.RecordValue && !table.Equal(engine.List()) && !table.Equal(engine.Bool(false)) {
		return engine.Settings{}, fmt.Errorf("must be a table such as { policy = 'lru' }, or false, not %s", table)
	}
	settings, err := m.spec.Options.Apply(m.spec.Options.Defaults(), table.Fields())
	if err == nil && m.spec.Check != nil {
		err = m.spec.Check(settings)
	}
	return settings, err
}

func (rt *runtime) loadRemapFile(L *glua.LState) int {
	name := L.CheckString(1)
	reader := remap.Reader{Add: rt.http.rules.Add, Warn: func(text string) { rt.warn(nil, "%s", text) }}
	if m := rt.known[promoteModule]; m != nil {
		reader.Promote = m.spec
	}
	count, err := rt.addRules(L, func() error {
		file, err := os.Open(rt.vm.Resolve(name))
		if err != nil {
			return err
		}
		defer file.Close()
		return reader.Read(name, file)
	})
	if err != nil {
		raisef(L, "remap.load: %w", err)
	}
	if count == 0 {
		rt.warn(L, "remap.load: %s has no rules", name)
	}
	return results(L, glua.LNumber(count))
}

func describeRule(rule *remap.Rule) engine.Value {
	var targets []string
	for _, target := range rule.To {
		targets = append(targets, target.String())
	}
	fields := []engine.Field{field("type", engine.Text(rule.Type)), field("from", engine.Text(rule.Name())), field("to", engine.Text(strings.Join(targets, " ")))}
	if len(rule.Modules) > 0 {
		fields = append(fields, field("modules", engine.Texts(slices.Sorted(maps.Keys(rule.Modules))...)))
	}
	return engine.Record(append(fields, rule.Options...)...)
}
