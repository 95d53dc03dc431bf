package core

import (
	"fmt"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// Settings is a group of an object's settings, with their values. The checks,
// help, annotations and the defaults in the docs all follow from its options.
type Settings struct {
	engine.Settings
	Options engine.Options

	object *Object
	apply  func(engine.Settings) error
}

// Settings declares a property for each option. apply, which may be nil, is
// called with all the values after each change, staged or live; if it fails,
// the change is undone. It is not called with the defaults.
func (o *Object) Settings(options engine.Options, apply func(engine.Settings) error) *Settings {
	s := &Settings{Settings: options.Defaults(), Options: options, object: o, apply: apply}
	for _, option := range options {
		o.OptionProperty(option,
			func(L *glua.LState) glua.LValue { return s.get(L, option.Name) },
			func(L *glua.LState, value glua.LValue) { s.Set(L, option.Name, value) })
	}
	return s
}

// AsFunctions gives the named settings Knot's form: name(value) sets, and name() returns.
func (s *Settings) AsFunctions(names ...string) {
	for _, name := range names {
		option, _ := s.Options.Find(name)
		s.object.Function(name, "(value)", option.Help, func(L *glua.LState) int {
			if L.Get(1) != glua.LNil {
				s.Set(L, name, L.Get(1))
			}
			return Results(L, s.get(L, name))
		})
		s.object.members[name] = member{usage: "(value)", help: option.Help, option: &option}
	}
}

// WithConfig adds the function config, which changes several settings in one step.
func (s *Settings) WithConfig() *Settings {
	o := s.object
	o.Function("config", "(options)", "Changes the given settings and keeps the others. Returns them all.", func(L *glua.LState) int {
		changes, err := ToChanges(L.Get(1))
		if err == nil && len(changes) > 0 {
			err = s.Change(L, changes)
		}
		if err != nil {
			Raisef(L, "%s.config: %w", o.name, err)
		}
		return Results(L, FromValue(L, s.Options.Show(s.Settings)))
	})
	return s
}

func (s *Settings) get(L *glua.LState, name string) glua.LValue {
	return FromValue(L, s.Options.Show(s.Settings).Get(name))
}

// Set changes one setting, or raises.
func (s *Settings) Set(L *glua.LState, name string, given glua.LValue) {
	option, _ := s.Options.Find(name)
	option.Name = s.object.name + "." + name
	value, err := ToValue(given)
	if err != nil {
		Raisef(L, "%s must be %s: %w", option.Name, option.Expects(), err)
	}
	if _, err := option.Parse(s.object.rt.resolvePaths(option, value)); err != nil {
		Raisef(L, "%s %w", option.Name, err)
	}
	RaiseIf(L, s.Change(L, []engine.Field{Field(name, value)}))
}

// Change makes all the changes, or none.
func (s *Settings) Change(L *glua.LState, changes []engine.Field) error {
	before := s.Settings
	next, err := s.Options.Apply(before, s.object.rt.ReadChanges(L, s.Options, changes))
	if err != nil {
		return err
	}
	if s.Settings = next; s.apply != nil {
		if err = s.apply(next); err != nil {
			s.Settings = before
		}
	}
	return err
}

// OptionProperty declares an option whose value is kept elsewhere.
func (o *Object) OptionProperty(option engine.Option, get func(*glua.LState) glua.LValue, set func(*glua.LState, glua.LValue)) {
	o.members[option.Name] = member{help: option.Help, option: &option, get: get, set: set}
	for _, alias := range option.Aliases {
		o.Property(alias, "Another name for "+option.Name+".", get, set)
	}
}

// Takes declares, for help and the docs, the table of options that a function takes as its last argument.
func (o *Object) Takes(function string, options func() engine.Options) {
	m := o.members[function]
	m.takes = options
	o.members[function] = m
}

// ReadChanges is the one step between what a script has written and Options.Apply.
// It makes the names of files absolute, and warns of milliseconds given for seconds.
func (rt *Runtime) ReadChanges(L *glua.LState, options engine.Options, changes []engine.Field) []engine.Field {
	warnOfUnits(L, options, changes)
	changes = slices.Clone(changes)
	for i, change := range changes {
		if option, known := options.Find(change.Name); known {
			changes[i].Value = rt.resolvePaths(option, change.Value)
		}
	}
	return changes
}

func (rt *Runtime) resolvePaths(option engine.Option, value engine.Value) engine.Value {
	switch {
	case value.Kind() == engine.RecordValue && len(option.Fields) > 0:
		return engine.Record(rt.ReadChanges(nil, option.Fields, value.Fields())...)
	case !option.Path:
	case value.Kind() == engine.ListValue:
		items := slices.Clone(value.Items())
		for i, item := range items {
			items[i] = rt.resolvePaths(option, item)
		}
		return engine.List(items...)
	case value.Text() != "":
		return engine.Text(rt.VM.Resolve(value.Text()))
	}
	return value
}

// WholeNumber is an Option.Check for a duration whose unit cannot be divided.
func WholeNumber(value engine.Value) error {
	if n := value.Number(); n != float64(int64(n)) {
		return fmt.Errorf("%s is not a whole number of its unit", value)
	}
	return nil
}

// DescribeOption says what an option is for and what it takes.
func DescribeOption(option engine.Option) string {
	text := option.Help + " Takes " + option.Expects()
	if usual := defaultOf(option); usual != "" {
		text += "; the default is " + usual
	}
	return text + "."
}

// defaultOf returns an option's default as a user would write it, or nothing.
func defaultOf(option engine.Option) string {
	if option.Default.Kind() == engine.NilValue {
		return ""
	}
	return option.Format(engine.Options{option}.Defaults().Value(option.Name))
}
