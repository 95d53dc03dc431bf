package render

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/lua/internal/vm"
)

// JSON encodes a value. A table with the keys 1 to n is an array; any other, an empty
// one too, is an object with sorted keys. What JSON lacks is null.
func JSON(L *lua.LState, value lua.LValue) string {
	w := &writer{L: L}
	w.json(value)
	return w.String()
}

func (w *writer) json(value lua.LValue) {
	w.checkLimits()
	switch v := value.(type) {
	case lua.LBool:
		w.WriteString(v.String())
	case lua.LString:
		w.jsonString(string(v))
	case lua.LNumber:
		w.WriteString(jsonNumber(float64(v)))
	case *lua.LTable:
		w.jsonTable(v)
	default:
		if w.L.GetMetaField(value, "__tostring") != lua.LNil {
			w.jsonString(vm.ToString(w.L, value))
		} else {
			w.WriteString("null")
		}
	}
}

func jsonNumber(n float64) string {
	switch {
	case math.IsNaN(n) || math.IsInf(n, 0):
		return "null"
	case n == math.Trunc(n) && math.Abs(n) < 1e21:
		return strconv.FormatFloat(n, 'f', -1, 64)
	}
	return strconv.FormatFloat(n, 'g', -1, 64)
}

func (w *writer) jsonString(text string) {
	var quoted bytes.Buffer
	encoder := json.NewEncoder(&quoted)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(text) // cannot fail for a string
	w.Write(bytes.TrimSpace(quoted.Bytes()))
}

func (w *writer) jsonTable(table *lua.LTable) {
	if !w.enter(table) {
		vm.Raise(w.L, errors.New("a table that contains itself cannot be written as JSON"))
	}
	defer w.leave()
	table = w.contents(table)
	items, keys := split(table)
	isArray := items > 0 && len(keys) == 0
	brackets := "{}"
	if isArray {
		brackets = "[]"
	}
	w.WriteByte(brackets[0])
	for i := range items + len(keys) {
		var key lua.LValue = lua.LNumber(i + 1)
		if i >= items {
			key = keys[i-items]
		}
		if i > 0 {
			w.WriteByte(',')
		}
		if !isArray {
			w.jsonString(vm.ToString(w.L, key))
			w.WriteByte(':')
		}
		w.json(table.RawGet(key))
	}
	w.WriteByte(brackets[1])
}

// FromJSON decodes a text. Null becomes nil.
func FromJSON(L *lua.LState, text string) lua.LValue {
	if len(text) > maxBytes {
		vm.Raise(L, fmt.Errorf("JSON text is larger than %d MB", maxBytes>>20))
	}
	var decoded any
	if err := json.Unmarshal([]byte(strings.TrimPrefix(text, "\ufeff")), &decoded); err != nil {
		vm.Raise(L, fmt.Errorf("invalid JSON: %w", err))
	}
	return FromDecoded(L, decoded)
}

// FromDecoded converts what encoding/json has decoded.
func FromDecoded(L *lua.LState, decoded any) lua.LValue {
	vm.CheckDeadline(L)
	switch v := decoded.(type) {
	case bool:
		return lua.LBool(v)
	case float64:
		return lua.LNumber(v)
	case string:
		return lua.LString(v)
	case []any:
		list := L.CreateTable(len(v), 0)
		for i, item := range v {
			list.RawSetInt(i+1, FromDecoded(L, item))
		}
		return list
	case map[string]any:
		record := L.CreateTable(0, len(v))
		for _, key := range slices.Sorted(maps.Keys(v)) {
			record.RawSetString(key, FromDecoded(L, v[key]))
		}
		return record
	}
	return lua.LNil
}
