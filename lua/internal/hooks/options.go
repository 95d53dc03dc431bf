package hooks

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// largestNumber is the largest whole number that Lua holds exactly.
const largestNumber = 1 << 53

// declaredOptions is what M.options gives a module. The module's table has no such
// fields of its own, so that its metatable sees each assignment.
type declaredOptions struct {
	script   *script
	options  engine.Options
	required []string
	// asText names the durations that read back as text, which every part of the API takes.
	asText   []string
	settings engine.Settings
	// values holds the settings as the module reads them.
	values *glua.LTable
	// own is the module's own config function, or nil.
	own         glua.LValue
	configuring bool
}

func optionTypes() map[string]engine.OptionType {
	return map[string]engine.OptionType{
		"string": engine.TextOption, "number": engine.FloatOption, "integer": engine.IntOption, "boolean": engine.BoolOption,
		"list": engine.ListOption, "table": engine.TableOption, "duration": engine.DurationOption, "size": engine.SizeOption,
		"path": engine.TextOption, "subnets": engine.SubnetsOption,
	}
}

// declareOptions gives the module its options, unless M.options is data of the module's own,
// as it was for any module before there were declarations.
func (s *script) declareOptions(L *glua.LState) error {
	table, isTable := s.field("options").(*glua.LTable)
	if !isTable {
		return nil
	}
	helped, configures := hasEntryWith(table, "help"), s.field("config") != glua.LNil
	why, isRead := s.useOfOptions(table)
	if !helped && (configures || !isRead || !hasEntryWith(table, "default") && !hasEntryWith(table, "required")) {
		return nil
	}
	if why == "" {
		err := s.declareAll(L, table)
		if err == nil || helped && !configures {
			return err
		}
		why = err.Error()
	} else if configures || !helped {
		return nil
	}
	s.rt.Warn(L, "module %s: its table options is left as plain data and declares nothing: %s", s.name, why)
	return nil
}

func hasEntryWith(options *glua.LTable, key string) bool {
	for _, value := range core.Pairs(options) {
		if entry, isTable := value.(*glua.LTable); isTable && entry.RawGetString(key) != glua.LNil {
			return true
		}
	}
	return false
}

// useOfOptions says why M.options must be plain data, if it must, and otherwise
// whether the module reads one of the options as M.NAME.
func (s *script) useOfOptions(options *glua.LTable) (whyPlain string, isRead bool) {
	parts := map[glua.LValue]bool{options: true}
	for key, entry := range core.Pairs(options) {
		switch {
		case key.Type() != glua.LTString || entry.Type() != glua.LTTable:
			return fmt.Sprintf("options.%s must be a table such as { default = 1, help = '...' }", key), false
		case s.field(key.String()) != glua.LNil:
			return fmt.Sprintf("the module has its own field %s", key), false
		}
		parts[entry] = true
	}
	for read := range vm.Reads(s.table) {
		if parts[read.Value] {
			return "the module's functions read that table, where they would read an option as M.NAME", false
		}
		isRead = isRead || read.Table == s.table && options.RawGetString(read.Key) != glua.LNil
	}
	return "", isRead
}

func (s *script) declareAll(L *glua.LState, table *glua.LTable) error {
	d := &declaredOptions{script: s, values: L.NewTable(), own: s.field("config")}
	for key, entry := range core.Pairs(table) {
		name := key.String()
		if hasMember(moduleClass(), name) {
			return fmt.Errorf("options.%s: the module has a field of that name", name)
		}
		if err := d.declare(L, name, entry); err != nil {
			return fmt.Errorf("options.%s: %w", name, err)
		}
	}
	d.publish(L, d.options.Defaults())
	d.install(L)
	s.options = d
	return nil
}

func (d *declaredOptions) declare(L *glua.LState, name string, entry glua.LValue) error {
	fields, err := core.ToChanges(entry)
	if err != nil {
		return err
	}
	given := engine.Record(fields...)
	settings, err := declarationOptions().Apply(engine.Settings{}, slices.DeleteFunc(slices.Clone(fields), func(f engine.Field) bool {
		return f.Name == "default" || f.Name == "min" || f.Name == "max"
	}))
	if err != nil {
		return err
	}
	kind := settings.Text("type")
	if kind == "" {
		kind = inferType(given)
	}
	option := engine.Option{
		Name: name, Type: optionTypes()[kind], Help: settings.Text("help"), Choices: settings.Texts("choices"),
		Secret: settings.Bool("secret"), Path: kind == "path", Unit: time.Second,
	}
	if settings.Text("unit") == "milliseconds" {
		option.Unit = time.Millisecond
	}
	if kind == "duration" && !settings.Given("unit") {
		d.asText = append(d.asText, name)
	}
	if err := setRange(&option, given.Get("min"), given.Get("max")); err != nil {
		return err
	}
	if fallback := given.Get("default"); fallback.Kind() != engine.NilValue {
		fallback = d.script.rt.ReadChanges(L, engine.Options{option}, []engine.Field{core.Field(name, fallback)})[0].Value
		if option.Default, err = option.Parse(fallback); err != nil {
			return fmt.Errorf("the default %w", err)
		}
	}
	if settings.Bool("required") {
		d.required = append(d.required, name)
		if option.Type == engine.TextOption {
			option.Check = refuseEmpty
		}
	}
	d.options = append(d.options, option)
	return nil
}

// refuseEmpty keeps an empty variable of the environment from becoming a secret that everyone knows.
func refuseEmpty(value engine.Value) error {
	if value.Text() == "" {
		return errors.New("it is required, so it cannot be empty")
	}
	return nil
}

// declarationOptions declares what a declaration may hold. default, min and max are read by the option's own type.
func declarationOptions() engine.Options {
	return engine.Options{
		{Name: "default", Type: engine.TextOption},
		{Name: "help", Type: engine.TextOption},
		{Name: "type", Type: engine.TextOption, Choices: slices.Sorted(maps.Keys(optionTypes()))},
		{Name: "min", Type: engine.TextOption},
		{Name: "max", Type: engine.TextOption},
		{Name: "choices", Type: engine.ListOption},
		{Name: "unit", Type: engine.TextOption, Choices: []string{"seconds", "milliseconds"}},
		{Name: "secret", Type: engine.BoolOption},
		{Name: "required", Type: engine.BoolOption},
	}
}

func inferType(declaration engine.Value) string {
	switch kind := declaration.Get("default").Kind(); {
	case declaration.Get("unit").Kind() != engine.NilValue:
		return "duration"
	case kind == engine.NumberValue, declaration.Get("min").Kind() == engine.NumberValue, declaration.Get("max").Kind() == engine.NumberValue:
		return "number"
	case kind == engine.BoolValue:
		return "boolean"
	case kind == engine.ListValue:
		return "list"
	case kind == engine.RecordValue:
		return "table"
	}
	return "string"
}

func setRange(option *engine.Option, least, most engine.Value) error {
	isNumber := option.Type == engine.FloatOption || option.Type == engine.IntOption
	if isNumber {
		option.Min = -largestNumber
	}
	if least.Kind() == engine.NilValue && most.Kind() == engine.NilValue {
		return nil
	}
	if !isNumber && option.Type != engine.DurationOption && option.Type != engine.SizeOption {
		return errors.New("min and max need the type number, integer, duration or size")
	}
	unbounded := *option
	for _, bound := range []struct {
		name  string
		given engine.Value
		into  *float64
	}{{"min", least, &option.Min}, {"max", most, &option.Max}} {
		if bound.given.Kind() == engine.NilValue {
			continue
		}
		value, err := unbounded.Parse(bound.given)
		if err != nil {
			return fmt.Errorf("%s %w", bound.name, err)
		}
		*bound.into = value.Number()
	}
	if most.Kind() != engine.NilValue && option.Max == 0 { // which to the engine means no bound
		option.Check = func(value engine.Value) error {
			if value.Number() > 0 {
				return errors.New("it must be at most 0")
			}
			return nil
		}
	}
	return nil
}

// install puts the options between the module's table and any metatable that it has.
func (d *declaredOptions) install(L *glua.LState) {
	table, meta := d.script.table, L.NewTable()
	if old, ok := table.Metatable.(*glua.LTable); ok {
		old.ForEach(meta.RawSet)
		d.values.Metatable = L.SetFuncs(L.NewTable(), map[string]glua.LGFunction{"__index": func(L *glua.LState) int {
			if inherited := old.RawGetString("__index"); inherited.Type() == glua.LTFunction {
				return core.Results(L, core.CallOne(L, inherited, table, L.Get(2)))
			} else if inherited != glua.LNil {
				return core.Results(L, L.GetTable(inherited, L.Get(2)))
			}
			return 0
		}})
	}
	meta.RawSetString("__index", d.values)
	meta.RawSetString("__newindex", L.NewFunction(d.assign))
	table.RawSetString("config", L.NewFunction(func(L *glua.LState) int {
		if own := d.configure(L, L.Get(1)); own != glua.LNil {
			return core.Results(L, own)
		}
		return core.Results(L, core.FromValue(L, d.options.Show(d.settings)))
	}))
	table.Metatable = meta
}

// assign is `NAME.key = value`. A module's own code may add any field; from outside, a new one is a slip.
func (d *declaredOptions) assign(L *glua.LState) int {
	s, key, value := d.script, L.Get(2), L.Get(3)
	if _, isOption := d.options.Find(key.String()); isOption {
		if value == glua.LNil {
			core.Raisef(L, "[%s] %s cannot be set to nil", s.name, key)
		}
		change := L.NewTable()
		change.RawSet(key, value)
		d.configure(L, change)
		return 0
	}
	if !hasMember(moduleClass(), key.String()) && value.Type() != glua.LTFunction && s.file != "" && !slices.Contains(slices.Collect(vm.Sources(L)), s.file) {
		_, err := d.options.Apply(d.settings, []engine.Field{{Name: key.String()}})
		core.Raisef(L, "[%s] %w", s.name, err)
	}
	s.table.RawSet(key, value)
	return 0
}

// set checks a table of options, and makes all of its changes or none.
func (d *declaredOptions) set(L *glua.LState, given glua.LValue) error {
	changes, err := core.ToChanges(given)
	next := d.settings
	if err == nil {
		next, err = d.options.Apply(d.settings, d.script.rt.ReadChanges(L, d.options, changes))
	}
	if err != nil {
		return fmt.Errorf("[%s] %w", d.script.name, err)
	}
	d.publish(L, next)
	return nil
}

// configure is set, followed by the module's own config, which can still refuse. It returns what that does.
func (d *declaredOptions) configure(L *glua.LState, given glua.LValue) glua.LValue {
	before := d.settings
	core.RaiseIf(L, d.set(L, given))
	if d.own == glua.LNil || d.configuring {
		return glua.LNil
	}
	d.configuring = true // it may set options itself
	result, err := d.script.rt.VM.CallAs(d.script, 0, d.own, given)
	if d.configuring = false; err != nil {
		d.publish(L, before)
		core.RaiseIf(L, err)
	}
	return result
}

func (d *declaredOptions) publish(L *glua.LState, settings engine.Settings) {
	d.settings = settings
	for _, option := range d.options {
		value := settings.Value(option.Name)
		if value.Kind() != engine.NilValue && slices.Contains(d.asText, option.Name) {
			value = engine.Text(strings.Trim(option.Format(value), "'"))
		}
		d.values.RawSetString(option.Name, core.FromValue(L, value))
	}
}

// checkRequired takes a nil receiver for a module without options.
func (d *declaredOptions) checkRequired() error {
	if d == nil {
		return nil
	}
	for _, name := range d.required {
		if d.settings.Value(name).Kind() == engine.NilValue {
			return fmt.Errorf("[%s] %s is required, as in modules = { %[1]s = { %[2]s = ... } }", d.script.name, name)
		}
	}
	return nil
}

func (d *declaredOptions) describe() (text string) {
	shown := d.options.Show(d.settings)
	for _, option := range d.options {
		title := d.script.name + "." + option.Name
		if value := shown.Get(option.Name); value.Kind() != engine.NilValue {
			title += " = " + option.Format(value)
		}
		text += core.HelpEntry(title, core.DescribeOption(option))
	}
	return text
}
