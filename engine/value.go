package engine

import (
	"encoding/json"
	"math"
	"slices"
	"strconv"
	"strings"
)

// ValueKind says what a Value holds.
type ValueKind uint8

// The kinds of Value.
const (
	NilValue ValueKind = iota
	BoolValue
	NumberValue
	TextValue
	ListValue
	RecordValue
)

// Value is an immutable piece of data on its way between scripts and Go code
// that knows no scripting language. The zero Value is nil.
type Value struct {
	kind   ValueKind
	number float64
	text   string
	items  []Value
	fields []Field
}

// Field is a named Value: a member of a record, or a change to an option.
type Field struct {
	Name  string
	Value Value
}

// Bool makes a boolean.
func Bool(b bool) Value {
	if b {
		return Value{kind: BoolValue, number: 1}
	}
	return Value{kind: BoolValue}
}

// Number makes a number.
func Number[N int | int64 | uint16 | uint32 | uint64 | float64](n N) Value {
	return Value{kind: NumberValue, number: float64(n)}
}

// Text makes a string.
func Text(s string) Value { return Value{kind: TextValue, text: s} }

// List makes a list, which takes over items.
func List(items ...Value) Value { return Value{kind: ListValue, items: items} }

// Texts makes a list of strings.
func Texts(texts ...string) Value {
	items := make([]Value, len(texts))
	for i, text := range texts {
		items[i] = Text(text)
	}
	return List(items...)
}

// Record makes a table of named fields, which takes over fields.
func Record(fields ...Field) Value { return Value{kind: RecordValue, fields: fields} }

// Kind says what v holds. The accessors return their zero value for other kinds.
func (v Value) Kind() ValueKind { return v.kind }

// Bool is true for true and for a number other than zero.
func (v Value) Bool() bool { return v.number != 0 }

// Number returns the number in v, or 1 for true.
func (v Value) Number() float64 { return v.number }

// Text returns the string in v.
func (v Value) Text() string { return v.text }

// Items returns the members of a list, which the caller must not change.
func (v Value) Items() []Value { return v.items }

// Fields returns the members of a record, which the caller must not change.
func (v Value) Fields() []Field { return v.fields }

// Get returns a field of a record, or nil.
func (v Value) Get(name string) Value {
	for _, field := range v.fields {
		if field.Name == name {
			return field.Value
		}
	}
	return Value{}
}

// Equal reports whether both hold the same data in the same order.
func (v Value) Equal(other Value) bool {
	return v.kind == other.kind && v.number == other.number && v.text == other.text &&
		slices.EqualFunc(v.items, other.items, Value.Equal) &&
		slices.EqualFunc(v.fields, other.fields, func(a, b Field) bool {
			return a.Name == b.Name && a.Value.Equal(b.Value)
		})
}

// String writes v as a user would type it.
func (v Value) String() string {
	var parts []string
	switch v.kind {
	case NilValue:
		return "nil"
	case BoolValue:
		return strconv.FormatBool(v.Bool())
	case NumberValue:
		return formatNumber(v.number)
	case TextValue:
		quoted := strconv.Quote(v.text)
		if strings.ContainsAny(v.text, `'"`) {
			return quoted
		}
		return "'" + quoted[1:len(quoted)-1] + "'"
	case ListValue:
		for _, item := range v.items {
			parts = append(parts, item.String())
		}
	case RecordValue:
		for _, field := range v.fields {
			parts = append(parts, field.Name+" = "+field.Value.String())
		}
	}
	if len(parts) == 0 {
		return "{}"
	}
	return "{ " + strings.Join(parts, ", ") + " }"
}

// MarshalJSON keeps the order of fields, and writes null for what JSON lacks.
func (v Value) MarshalJSON() ([]byte, error) { return v.appendJSON(nil), nil }

func (v Value) appendJSON(out []byte) []byte {
	switch v.kind {
	case BoolValue, NumberValue:
		if !math.IsNaN(v.number) && !math.IsInf(v.number, 0) {
			return append(out, v.String()...)
		}
	case TextValue:
		quoted, _ := json.Marshal(v.text) // cannot fail for a string
		return append(out, quoted...)
	case ListValue:
		out = append(out, '[')
		for i, item := range v.items {
			if i > 0 {
				out = append(out, ',')
			}
			out = item.appendJSON(out)
		}
		return append(out, ']')
	case RecordValue:
		out = append(out, '{')
		for i, field := range v.fields {
			if i > 0 {
				out = append(out, ',')
			}
			out = field.Value.appendJSON(append(Text(field.Name).appendJSON(out), ':'))
		}
		return append(out, '}')
	case NilValue:
	}
	return append(out, "null"...)
}

func formatNumber(n float64) string {
	if n == math.Trunc(n) && math.Abs(n) < 1e18 {
		return strconv.FormatInt(int64(n), 10)
	}
	return strconv.FormatFloat(n, 'g', 14, 64)
}
