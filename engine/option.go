package engine

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// OptionType says which values an option takes. Numbers may be typed as
// strings, and choices in any letter case.
type OptionType uint8

// The types of option.
const (
	IntOption      OptionType = iota // a whole number from Min to Max
	FloatOption                      // a number from Min to Max
	PercentOption                    // as FloatOption; '10%' and 10 both read as 10
	RatioOption                      // as FloatOption; '25%' reads as 0.25
	BoolOption                       // true or false; 1 and 0 work too
	SwitchOption                     // as BoolOption, but reads back as 1 or 0
	TextOption                       // a string, one of Choices if there are any
	ListOption                       // strings, each of Choices if there are any; one string works too
	DurationOption                   // text such as '5m', or a number of Units; reads back as a number of Units
	SizeOption                       // text such as '100 MB', or a number of bytes; reads back as bytes
	TableOption                      // a record: of Fields if there are any, else of any names
	SubnetsOption                    // subnets and addresses; one string works too
)

// Option declares one setting. Checking, help and reading back follow from it.
type Option struct {
	Name    string
	Aliases []string
	Type    OptionType
	// Default is nil for an option that is unset until given. That of a duration
	// or a size may be text.
	Default Value
	// Min and Max bound a number. A Max of 0 means 2^53.
	Min, Max float64
	Choices  []string
	// Unit is what a duration's bare number, Min and Max count. Zero means milliseconds.
	Unit time.Duration
	// Path marks text that names files. A config's folder completes relative names.
	Path bool
	// Fields declares the members of a table. Settings.Table reads them.
	Fields Options
	// Secret keeps the value out of errors, listings and pages.
	Secret bool
	// Check, if set, judges a value that has passed the checks above.
	Check func(Value) error
	// Help is one sentence. It gives the unit, unless the type does.
	Help string
}

// Options is the set of options that one thing takes.
type Options []Option

// Find returns the option of that name or alias.
func (o Options) Find(name string) (Option, bool) {
	for _, option := range o {
		if option.Name == name || slices.Contains(option.Aliases, name) {
			return option, true
		}
	}
	return Option{}, false
}

// Defaults returns the settings in which nothing has been given.
func (o Options) Defaults() Settings {
	s := Settings{options: o, values: make(map[string]Value, len(o)), given: map[string]bool{}}
	for _, option := range o {
		value := option.Default
		if value.kind == TextValue && (option.Type == DurationOption || option.Type == SizeOption) {
			var ok bool
			if value, ok = option.convert(value); !ok {
				panic(fmt.Sprintf("BUG: the default of option %s must be %s", option.Name, option.Expects()))
			}
		}
		s.values[option.Name] = value
	}
	return s
}

// Apply returns current with the changes made, or an error that names the first
// bad one. Omitted options keep their value.
func (o Options) Apply(current Settings, changes []Field) (Settings, error) {
	next := o.Defaults()
	maps.Copy(next.values, current.values)
	maps.Copy(next.given, current.given)
	spelt := map[string]string{}
	for _, change := range changes {
		option, known := o.Find(change.Name)
		if !known {
			return current, o.unknown(change.Name)
		}
		value, err := option.Parse(change.Value)
		if err != nil {
			return current, fmt.Errorf("%s %w", change.Name, err)
		}
		if other, twice := spelt[option.Name]; twice && other != change.Name && !value.Equal(next.values[option.Name]) {
			return current, fmt.Errorf("%s and %s are one option, given two values", other, change.Name)
		}
		spelt[option.Name] = change.Name
		next.values[option.Name], next.given[option.Name] = value, true
	}
	return next, nil
}

func (o Options) unknown(name string) error {
	var names, spellings []string
	for _, option := range o {
		names = append(names, option.Name)
		spellings = append(append(spellings, option.Name), option.Aliases...)
	}
	if nearest := Nearest(name, spellings); nearest != "" {
		return fmt.Errorf("unknown option %s; did you mean '%s'?", Text(name), nearest)
	}
	if len(names) == 0 {
		return fmt.Errorf("unknown option %s; it takes none", Text(name))
	}
	return fmt.Errorf("unknown option %s; the options are %s", Text(name), strings.Join(names, ", "))
}

// Parse checks a value and returns its plain form. An error reads well after
// the option's name.
func (o Option) Parse(given Value) (Value, error) {
	value, ok := o.convert(given)
	var err error
	if ok {
		value, err = o.refine(value)
	}
	switch {
	case !ok && o.Secret:
		return Value{}, errors.New("must be " + o.Expects())
	case !ok:
		return Value{}, fmt.Errorf("must be %s, not %s", o.Expects(), given)
	case err != nil:
		return Value{}, fmt.Errorf("is not valid: %w", err)
	}
	return value, nil
}

// refine checks the parts of a value that has the right shape.
func (o Option) refine(value Value) (_ Value, err error) {
	switch {
	case o.Type == SubnetsOption:
		value, err = spellSubnets(value)
	case len(o.Fields) > 0:
		var members Settings
		members, err = o.Fields.Apply(Settings{}, value.fields)
		value = members.givenValues()
	}
	if err == nil && o.Check != nil {
		err = o.Check(value)
	}
	return value, err
}

// Expects describes the values that the option takes.
func (o Option) Expects() string {
	span := o.formatSpan()
	choices := "'" + strings.Join(o.Choices, "', '") + "'"
	switch o.Type {
	case IntOption:
		return "a whole number " + span
	case FloatOption, RatioOption:
		return "a number " + span
	case PercentOption:
		return "a percentage " + span
	case DurationOption:
		return o.expectsDuration()
	case SizeOption:
		return o.expectsSize()
	case SubnetsOption:
		return "a list of subnets"
	case TableOption:
		return "a table with named members"
	case BoolOption:
		return "true or false"
	case SwitchOption:
		return "0 or 1"
	case TextOption:
		if len(o.Choices) > 0 {
			return "one of " + choices
		}
		return "a string"
	case ListOption:
		if len(o.Choices) > 0 {
			return "a list of " + choices
		}
	}
	return "a list of strings"
}

func (o Option) convert(given Value) (Value, bool) {
	switch o.Type {
	case BoolOption:
		on, ok := readSwitch(given)
		return Bool(on), ok
	case SwitchOption:
		on, ok := readSwitch(given)
		return Number(Bool(on).Number()), ok
	case TextOption:
		return o.readText(given)
	case ListOption, SubnetsOption:
		return o.readList(given)
	case DurationOption:
		return o.readDuration(given)
	case SizeOption:
		return o.readSize(given)
	case TableOption:
		// A script's empty table arrives as a list.
		return Record(given.fields...), given.kind == RecordValue || given.kind == ListValue && len(given.items) == 0
	case IntOption, FloatOption, PercentOption, RatioOption:
	}
	return o.readNumber(given)
}

func (o Option) readNumber(given Value) (Value, bool) {
	n := given.number
	if given.kind == TextValue {
		text, percent := strings.CutSuffix(strings.TrimSpace(given.text), "%")
		text = strings.TrimSpace(text)
		var err error
		if n, err = strconv.ParseFloat(text, 64); err != nil || strings.ContainsAny(text, "xX_") {
			return Value{}, false
		}
		if percent && o.Type == RatioOption {
			n /= 100
		} else if percent && o.Type != PercentOption {
			return Value{}, false
		}
	} else if given.kind != NumberValue {
		return Value{}, false
	}
	// Arithmetic such as 24 * (60 / 0.1) may land a hair off the whole number meant.
	if whole := math.Round(n); o.Type == IntOption {
		if math.Abs(n-whole) > 1e-9 {
			return Value{}, false
		}
		n = whole
	}
	most := o.Max
	if most == 0 {
		most = 1 << 53
	}
	return Number(n), n >= o.Min && n <= most
}

func readSwitch(given Value) (on, ok bool) {
	if given.kind != TextValue {
		return given.Bool(), given.kind == BoolValue || given.kind == NumberValue && (given.number == 0 || given.number == 1)
	}
	switch strings.ToLower(strings.TrimSpace(given.text)) {
	case "1", "true", "yes", "on":
		return true, true
	case "0", "false", "no", "off":
		return false, true
	}
	return false, false
}

func (o Option) readText(given Value) (Value, bool) {
	if given.kind == NumberValue {
		given = Text(given.String())
	}
	if given.kind != TextValue || len(o.Choices) == 0 {
		return given, given.kind == TextValue
	}
	for _, choice := range o.Choices {
		if strings.EqualFold(choice, strings.TrimSpace(given.text)) {
			return Text(choice), true
		}
	}
	return Value{}, false
}

func (o Option) readList(given Value) (Value, bool) {
	items := given.items
	if given.kind != ListValue {
		items = []Value{given}
	}
	list := make([]Value, len(items))
	for i, item := range items {
		var ok bool
		if list[i], ok = o.readText(item); !ok {
			return Value{}, false
		}
	}
	return List(list...), true
}
