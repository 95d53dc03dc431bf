// Package convert turns replies into the values that hooks see, and back.
package convert

import (
	"errors"
	"fmt"
	"math"
	"strconv"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

// maxExact is the largest integer from which a script's number still counts in ones.
const maxExact = 1 << 53

// Value returns a reply as Redis shows one to a script, except that a null is nil
// unless it is in a list. A map is a flat list, as in protocol 2, so that one hook
// serves both protocols. An integer that a number would round is text.
func Value(reply wire.Value) engine.Value {
	switch {
	case reply.Null:
		return engine.Value{}
	case reply.IsError():
		return engine.Record(engine.Field{Name: "err", Value: engine.Text(string(reply.Text))})
	}
	switch reply.Kind {
	case '+':
		return engine.Record(engine.Field{Name: "ok", Value: engine.Text(string(reply.Text))})
	case ':':
		if n := reply.Int(); -maxExact <= n && n <= maxExact {
			return engine.Number(n)
		}
	case '#':
		return engine.Number(engine.Bool(string(reply.Text) == "t").Number())
	case '=':
		return engine.Text(string(reply.Text[len(verbatimFormat(reply)):]))
	case '*', '~', '%', '>':
		items := make([]engine.Value, len(reply.Items))
		for i, item := range reply.Items {
			if items[i] = Value(item); item.Null {
				items[i] = engine.Bool(false)
			}
		}
		return engine.List(items...)
	}
	return engine.Text(string(reply.Text))
}

// verbatimFormat returns the "txt:" that starts a verbatim string.
func verbatimFormat(reply wire.Value) []byte { return reply.Text[:min(len(reply.Text), len("txt:"))] }

// Append encodes a value as Redis does the result of a script, except that a
// fraction becomes a string instead of being cut off. Wherever it can, the value
// keeps the type of the reply that it replaces, such as a map or a double, which
// a client of protocol 3 relies on. replaced is zero if there is none.
func Append(dst []byte, value engine.Value, replaced wire.Value, protocol int) ([]byte, error) {
	switch value.Kind() {
	case engine.TextValue:
		return appendText(dst, value.Text(), replaced), nil
	case engine.NumberValue:
		return appendNumber(dst, value, replaced), nil
	case engine.ListValue:
		return appendList(dst, value.Items(), replaced, protocol)
	case engine.RecordValue:
		if text := value.Get("ok"); text.Kind() == engine.TextValue {
			return wire.AppendStatus(dst, text.Text()), nil
		}
		if text := value.Get("err"); text.Kind() == engine.TextValue {
			return wire.AppendError(dst, text.Text()), nil
		}
		return nil, errors.New("a table in a Redis answer must be a list, { ok = text } or { err = text }")
	case engine.BoolValue, engine.NilValue:
	}
	switch {
	case value.Bool():
		return appendNumber(dst, engine.Number(1), replaced), nil
	case replaced.Null:
		return append(dst, replaced.Raw...), nil
	}
	return wire.AppendNull(dst, protocol), nil
}

func appendText(dst []byte, text string, replaced wire.Value) []byte {
	switch replaced.Kind {
	case '=':
		return wire.AppendVerbatim(dst, string(verbatimFormat(replaced))+text)
	case ':', '(':
		if text == string(replaced.Text) {
			return append(dst, replaced.Raw...)
		}
	case ',':
		if _, err := strconv.ParseFloat(text, 64); err == nil {
			return append(append(append(dst, ','), text...), '\r', '\n')
		}
	}
	return wire.AppendBulk(dst, text)
}

func appendNumber(dst []byte, value engine.Value, replaced wire.Value) []byte {
	switch number := value.Number(); {
	case replaced.Kind == '#' && number == 0:
		return append(dst, "#f\r\n"...)
	case replaced.Kind == '#' && number == 1:
		return append(dst, "#t\r\n"...)
	case replaced.Kind == ',' || number != math.Trunc(number) || math.Abs(number) >= math.MaxInt64:
		return appendText(dst, value.String(), replaced)
	default:
		return wire.AppendInt(dst, int64(number))
	}
}

func appendList(dst []byte, items []engine.Value, replaced wire.Value, protocol int) (_ []byte, err error) {
	switch {
	case replaced.Kind == '%' && len(items)%2 == 0:
		dst = wire.AppendMap(dst, len(items)/2, protocol)
	case replaced.Kind == '~':
		dst = wire.AppendHeader(dst, '~', len(items))
	default:
		dst = wire.AppendArray(dst, len(items))
	}
	for i, item := range items {
		var old wire.Value
		if i < len(replaced.Items) {
			old = replaced.Items[i]
		}
		if dst, err = Append(dst, item, old, protocol); err != nil {
			return nil, err
		}
	}
	return dst, nil
}

// Args returns the words of a command from a list of strings and numbers.
func Args(list engine.Value) ([][]byte, error) {
	if list.Kind() != engine.ListValue {
		return nil, fmt.Errorf("args must be a list of strings and numbers, not %s", list)
	}
	args := make([][]byte, len(list.Items()))
	for i, item := range list.Items() {
		switch item.Kind() {
		case engine.TextValue:
			args[i] = []byte(item.Text())
		case engine.NumberValue:
			args[i] = []byte(item.String())
		default:
			return nil, fmt.Errorf("args[%d] must be a string or a number, not %s", i+1, item)
		}
	}
	return args, nil
}
