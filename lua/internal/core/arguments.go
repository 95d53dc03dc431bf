package core

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// RaiseIf raises err, if there is one, at the Lua caller's position.
func RaiseIf(L *glua.LState, err error) {
	if err != nil {
		vm.Raise(L, err)
	}
}

// Raisef raises a formatted error at the Lua caller's position.
func Raisef(L *glua.LState, format string, args ...any) { vm.Raise(L, fmt.Errorf(format, args...)) }

// Results pushes a bound function's results and returns their count.
func Results(L *glua.LState, values ...glua.LValue) int {
	for _, value := range values {
		L.Push(value)
	}
	return len(values)
}

// Arguments returns all that is on a bound function's stack.
func Arguments(L *glua.LState) []glua.LValue {
	values := make([]glua.LValue, L.GetTop())
	for i := range values {
		values[i] = L.Get(i + 1)
	}
	return values
}

// CheckValues converts a bound function's arguments from first on, or raises.
func CheckValues(L *glua.LState, first int) []engine.Value {
	var values []engine.Value
	for i := first; i <= L.GetTop(); i++ {
		value, err := ToValue(L.Get(i))
		RaiseIf(L, err)
		values = append(values, value)
	}
	return values
}

// CheckSettings returns current with a table of options applied, or raises an
// error that starts with owner.
func CheckSettings(L *glua.LState, owner string, options engine.Options, current engine.Settings, table glua.LValue) engine.Settings {
	changes, err := ToChanges(table)
	if err == nil {
		warnOfUnits(L, options, changes)
		current, err = options.Apply(current, changes)
	}
	if err != nil {
		Raisef(L, "%s: %w", owner, err)
	}
	return current
}

// CheckOption returns one value in its option's plain form, or raises an error
// that starts with the option's name.
func CheckOption(L *glua.LState, option engine.Option, given glua.LValue) engine.Value {
	value, err := ToValue(given)
	if err != nil {
		Raisef(L, "%s must be %s: %w", option.Name, option.Expects(), err)
	}
	warnOfUnit(L, option, value)
	if value, err = option.Parse(value); err != nil {
		Raisef(L, "%s %w", option.Name, err)
	}
	return value
}

// CheckSwitch returns a boolean, or raises an error that starts with name.
func CheckSwitch(L *glua.LState, name string, value glua.LValue) bool {
	return CheckOption(L, engine.Option{Name: name, Type: engine.BoolOption}, value).Bool()
}

// CheckWhole returns a whole number in a range, or raises an error that starts with name.
func CheckWhole(L *glua.LState, name string, value glua.LValue, least, most float64) int {
	return int(CheckOption(L, engine.Option{Name: name, Min: least, Max: most}, value).Number())
}

// CheckSubnet takes a lone address too.
func CheckSubnet(L *glua.LState, caller, text string) netip.Prefix {
	list, err := engine.Option{Type: engine.SubnetsOption}.Parse(engine.Text(text))
	if err != nil {
		Raisef(L, "%s: %w", caller, errors.Unwrap(err))
	}
	return netip.MustParsePrefix(list.Items()[0].Text())
}

// CheckDuration reads text such as '5m' or a number of units, from 0 to engine.Forever.
func CheckDuration(L *glua.LState, name string, given glua.LValue, unit time.Duration) time.Duration {
	if n, isNumber := vm.ToNumber(given); isNumber && n >= 0 {
		WarnOfMilliseconds(L, name, n, unit)
		return time.Duration(min(n*float64(unit), float64(engine.Forever)))
	}
	option := engine.Option{Name: name, Type: engine.DurationOption, Unit: unit}
	return option.Duration(CheckOption(L, option, given))
}

// Unwrap returns the Go value of a userdata, if it is a T.
func Unwrap[T any](value glua.LValue) (content T, ok bool) {
	if data, isData := value.(*glua.LUserData); isData {
		content, ok = data.Value.(T)
	}
	return content, ok
}

// CallOne calls a function on L itself, unprotected, and returns its first result.
func CallOne(L *glua.LState, function glua.LValue, args ...glua.LValue) glua.LValue {
	L.Push(function)
	L.Call(Results(L, args...), 1)
	defer L.Pop(1)
	return L.Get(-1)
}
