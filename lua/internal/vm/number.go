package vm

import (
	"errors"
	"math"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

const spaces = " \t\n\v\f\r"

// FormatNumber writes a number as Lua does, with 14 digits. Whole numbers that are
// exact keep all their digits, so that counters and timestamps stay readable.
func FormatNumber(n float64) string {
	switch {
	case math.IsNaN(n):
		return "nan"
	case math.IsInf(n, 1):
		return "inf"
	case math.IsInf(n, -1):
		return "-inf"
	case n == math.Trunc(n) && math.Abs(n) <= 1<<53:
		return strconv.FormatInt(int64(n), 10)
	}
	return strconv.FormatFloat(n, 'g', 14, 64)
}

// ToText converts a string or a number, as Lua does where it needs a string.
func ToText(value lua.LValue) (string, bool) {
	switch v := value.(type) {
	case lua.LString:
		return string(v), true
	case lua.LNumber:
		return FormatNumber(float64(v)), true
	}
	return "", false
}

// ToNumber converts a number or a numeral, as Lua does where it needs a number.
func ToNumber(value lua.LValue) (float64, bool) {
	switch v := value.(type) {
	case lua.LNumber:
		return float64(v), true
	case lua.LString:
		return parseNumber(string(v))
	}
	return 0, false
}

func parseNumber(text string) (float64, bool) {
	text = strings.ToLower(strings.Trim(text, spaces))
	if strings.ContainsAny(text, "_n") { // Go's digit groups; inf and nan
		return 0, false
	}
	if strings.Contains(text, "x") && !strings.Contains(text, "p") {
		text += "p0"
	}
	value, err := strconv.ParseFloat(text, 64)
	return value, err == nil || errors.Is(err, strconv.ErrRange)
}

// concat is the .. operator over any number of operands.
func concat(L *lua.LState) int {
	var buffer [8]string
	parts, size := buffer[:0], 0
	for i := 1; i <= L.GetTop(); i++ {
		text, ok := ToText(L.Get(i))
		if !ok {
			return concatWithMetamethods(L)
		}
		parts, size = append(parts, text), size+len(text)
	}
	CheckSize(L, size)
	L.Push(lua.LString(strings.Join(parts, "")))
	return 1
}

func concatWithMetamethods(L *lua.LState) int {
	right := L.Get(-1)
	for i := L.GetTop() - 1; i >= 1; i-- {
		left := L.Get(i)
		leftText, leftOK := ToText(left)
		rightText, rightOK := ToText(right)
		if leftOK && rightOK {
			CheckSize(L, len(leftText)+len(rightText))
			right = lua.LString(leftText + rightText)
			continue
		}
		method := L.GetMetaField(left, "__concat")
		if method == lua.LNil {
			method = L.GetMetaField(right, "__concat")
		}
		if method == lua.LNil {
			culprit := left
			if leftOK {
				culprit = right
			}
			raisef(L, "attempt to concatenate a %s value", culprit.Type())
		}
		right = callOne(L, method, left, right)
	}
	L.Push(right)
	return 1
}

// CheckSize raises if a string of that size would be too large.
func CheckSize(L *lua.LState, size int) {
	if size > maxStringBytes {
		raisef(L, "string would be larger than %d MB", maxStringBytes>>20)
	}
}

// callOne calls fn, unprotected, for one result.
func callOne(L *lua.LState, fn lua.LValue, args ...lua.LValue) lua.LValue {
	L.Push(fn)
	for _, arg := range args {
		L.Push(arg)
	}
	L.Call(len(args), 1)
	result := L.Get(-1)
	L.Pop(1)
	return result
}
