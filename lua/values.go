package lua

import (
	"errors"
	"fmt"
	"iter"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
)

// Limits of a table that is handed to Go.
const (
	maxValueDepth = 32
	maxValueItems = 1 << 20
)

// pairs visits a table's list items in order, then its other keys as they were added.
func pairs(table *glua.LTable) iter.Seq2[glua.LValue, glua.LValue] {
	return func(yield func(key, value glua.LValue) bool) {
		for key, value := table.Next(glua.LNil); key != glua.LNil && yield(key, value); {
			key, value = table.Next(key)
		}
	}
}

// toValue converts plain data. A table with only list items, or none, becomes a
// list; any other becomes a record, with list items named by their number.
func toValue(value glua.LValue) (engine.Value, error) {
	budget := maxValueItems
	return convertValue(value, 0, &budget)
}

func convertValue(value glua.LValue, depth int, budget *int) (engine.Value, error) {
	if *budget--; *budget < 0 {
		return engine.Value{}, fmt.Errorf("a table may hold at most %d values", maxValueItems)
	}
	switch v := value.(type) {
	case *glua.LNilType:
		return engine.Value{}, nil
	case glua.LBool:
		return engine.Bool(bool(v)), nil
	case glua.LNumber:
		return engine.Number(float64(v)), nil
	case glua.LString:
		return engine.Text(string(v)), nil
	case *glua.LTable:
		if depth == maxValueDepth {
			return engine.Value{}, errors.New("tables nest too deeply, or contain themselves")
		}
		return convertTable(v, depth, budget)
	}
	return engine.Value{}, fmt.Errorf("a %s cannot be used here", value.Type())
}

func convertTable(table *glua.LTable, depth int, budget *int) (engine.Value, error) {
	var fields []engine.Field
	isList := true
	for key, item := range pairs(table) {
		converted, err := convertValue(item, depth+1, budget)
		if err != nil && depth == 0 {
			err = fmt.Errorf("%s: %w", key, err)
		}
		if err != nil {
			return engine.Value{}, err
		}
		fields = append(fields, engine.Field{Name: key.String(), Value: converted})
		isList = isList && key == glua.LNumber(len(fields))
	}
	if !isList {
		return engine.Record(fields...), nil
	}
	items := make([]engine.Value, len(fields))
	for i, field := range fields {
		items[i] = field.Value
	}
	return engine.List(items...), nil
}

func fromValue(L *glua.LState, value engine.Value) glua.LValue {
	switch value.Kind() {
	case engine.BoolValue:
		return glua.LBool(value.Bool())
	case engine.NumberValue:
		return glua.LNumber(value.Number())
	case engine.TextValue:
		return glua.LString(value.Text())
	case engine.ListValue, engine.RecordValue:
		table := L.CreateTable(len(value.Items()), len(value.Fields()))
		for i, item := range value.Items() {
			table.RawSetInt(i+1, fromValue(L, item))
		}
		for _, field := range value.Fields() {
			table.RawSetString(field.Name, fromValue(L, field.Value))
		}
		return table
	case engine.NilValue:
	}
	return glua.LNil
}

// checkValues converts a bound function's arguments from first on, or raises.
func checkValues(L *glua.LState, first int) []engine.Value {
	var values []engine.Value
	for i := first; i <= L.GetTop(); i++ {
		value, err := toValue(L.Get(i))
		raiseIf(L, err)
		values = append(values, value)
	}
	return values
}

// toChanges reads a table of options; nil changes nothing.
func toChanges(table glua.LValue) ([]engine.Field, error) {
	if table.Type() != glua.LTTable && table != glua.LNil {
		return nil, errors.New("configuration must be a table or nil")
	}
	value, err := toValue(table)
	if len(value.Items()) > 0 {
		return nil, fmt.Errorf("options need names, as in { name = value }; %s has none", value.Items()[0])
	}
	return value.Fields(), err
}

// checkSettings returns current with a table of options applied, or raises an
// error that starts with owner.
func checkSettings(L *glua.LState, owner string, options engine.Options, current engine.Settings, table glua.LValue) engine.Settings {
	changes, err := toChanges(table)
	if err == nil {
		current, err = options.Apply(current, changes)
	}
	if err != nil {
		raisef(L, "%s: %w", owner, err)
	}
	return current
}

// checkOption returns one value in its option's plain form, or raises an error
// that starts with the option's name.
func checkOption(L *glua.LState, option engine.Option, given glua.LValue) engine.Value {
	value, err := toValue(given)
	if err != nil {
		raisef(L, "%s must be %s: %w", option.Name, option.Expects(), err)
	}
	if value, err = option.Parse(value); err != nil {
		raisef(L, "%s %w", option.Name, err)
	}
	return value
}
