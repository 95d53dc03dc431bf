package core

import (
	"errors"
	"fmt"
	"iter"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// Limits of a table that is handed to Go.
const (
	maxValueDepth = 32
	maxValueItems = 1 << 20
)

// Pairs visits a table's list items in order, then its other keys as they were added.
func Pairs(table *glua.LTable) iter.Seq2[glua.LValue, glua.LValue] {
	return func(yield func(key, value glua.LValue) bool) {
		for key, value := table.Next(glua.LNil); key != glua.LNil && yield(key, value); {
			key, value = vm.Next(table, key)
		}
	}
}

// ToValue converts plain data. A table with only list items, or none, becomes a
// list; any other becomes a record, with list items named by their number.
func ToValue(value glua.LValue) (engine.Value, error) {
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
	for key, item := range Pairs(table) {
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

// FromValue converts plain data to Lua.
func FromValue(L *glua.LState, value engine.Value) glua.LValue {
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
			table.RawSetInt(i+1, FromValue(L, item))
		}
		for _, field := range value.Fields() {
			table.RawSetString(field.Name, FromValue(L, field.Value))
		}
		return table
	case engine.NilValue:
	}
	return glua.LNil
}

// ToChanges reads a table of options; nil changes nothing.
func ToChanges(table glua.LValue) ([]engine.Field, error) {
	if table.Type() != glua.LTTable && table != glua.LNil {
		return nil, errors.New("configuration must be a table or nil")
	}
	value, err := ToValue(table)
	if len(value.Items()) > 0 {
		return nil, fmt.Errorf("options need names, as in { name = value }; %s has none", value.Items()[0])
	}
	return value.Fields(), err
}

// Field makes a member of a record.
func Field(name string, value engine.Value) engine.Field {
	return engine.Field{Name: name, Value: value}
}

// TextsOf returns the strings of a list.
func TextsOf(list engine.Value) (texts []string) {
	for _, item := range list.Items() {
		texts = append(texts, item.Text())
	}
	return texts
}
