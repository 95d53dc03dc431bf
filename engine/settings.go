package engine

import (
	"fmt"
	"maps"
	"math"
	"time"
)

// Settings is an immutable set of checked option values. To read an option that
// was never declared is a fault in the program, and panics. In the zero Settings
// every option is unset.
type Settings struct {
	options Options
	values  map[string]Value
	given   map[string]bool
}

// Value returns an option's value, or nil if it is unset.
func (s Settings) Value(name string) Value {
	value, declared := s.values[name]
	// A lineup adds "protocols", so a module's own checks may meet settings without it.
	if !declared && s.values != nil && name != protocolsOption {
		if option, isAlias := s.options.Find(name); isAlias {
			return s.values[option.Name]
		}
		panic(fmt.Sprintf("BUG: the program reads an %v", s.options.unknown(name)))
	}
	return value
}

// Given reports whether the option was set, rather than left at its default.
func (s Settings) Given(name string) bool { return s.given[s.option(name).Name] }

// Int returns a whole-number option, or a size in bytes.
func (s Settings) Int(name string) int64 { return int64(s.Value(name).number) }

// Float returns a number option.
func (s Settings) Float(name string) float64 { return s.Value(name).number }

// Bool returns a boolean or switch option.
func (s Settings) Bool(name string) bool { return s.Value(name).Bool() }

// Text returns a string option.
func (s Settings) Text(name string) string { return s.Value(name).text }

// Texts returns a list option.
func (s Settings) Texts(name string) []string {
	var texts []string
	for _, item := range s.Value(name).items {
		texts = append(texts, item.text)
	}
	return texts
}

// Duration returns a duration option.
func (s Settings) Duration(name string) time.Duration { return s.option(name).Duration(s.Value(name)) }

// Duration returns the time that a value from Parse stands for, up to Forever.
func (o Option) Duration(value Value) time.Duration {
	return time.Duration(math.Round(min(value.number*float64(o.unit()), float64(Forever))))
}

// Table returns the members of a table option that declares Fields, with their defaults.
func (s Settings) Table(name string) Settings {
	members, _ := s.option(name).Fields.Apply(Settings{}, s.Value(name).fields) // they have been checked
	return members
}

// Equal reports whether both hold the same values.
func (s Settings) Equal(other Settings) bool {
	return maps.EqualFunc(s.values, other.values, Value.Equal)
}

func (s Settings) option(name string) Option {
	option, found := s.options.Find(name)
	if !found {
		s.Value(name) // panics, unless the settings were carried over from other options
		option.Name = name
	}
	return option
}

func (s Settings) givenValues() Value {
	var fields []Field
	for _, option := range s.options {
		if s.given[option.Name] {
			fields = append(fields, Field{option.Name, s.values[option.Name]})
		}
	}
	return Record(fields...)
}

// Show returns the settings as a record in declared order, with secrets masked.
func (o Options) Show(s Settings) Value {
	return o.show(func(name string) Value { return s.values[name] })
}

func (o Options) show(valueOf func(name string) Value) Value {
	var fields []Field
	for _, option := range o {
		value := valueOf(option.Name)
		switch {
		case value.kind == NilValue:
			continue
		case option.Secret && value.text != "":
			value = Text("********")
		case len(option.Fields) > 0:
			value = option.Fields.show(value.Get)
		}
		fields = append(fields, Field{option.Name, value})
	}
	return Record(fields...)
}
