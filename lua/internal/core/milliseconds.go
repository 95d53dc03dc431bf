package core

import (
	"strings"
	"time"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

// WarnOfMilliseconds warns if a number of seconds, or of a longer unit, seems to have
// been made from sec, minute, hour or day. The number keeps its meaning.
func WarnOfMilliseconds(L *glua.LState, name string, n float64, unit time.Duration) {
	if unit < time.Second || L == nil || !vm.LooksLikeMilliseconds(L, n) {
		return
	}
	inUnits, inMilliseconds := engine.Option{Type: engine.DurationOption, Unit: unit}, engine.Option{Type: engine.DurationOption}
	vm.Warn(L, name+" is "+inUnits.Format(engine.Number(n))+", because sec, minute, hour and day count milliseconds and it does not; write "+
		inMilliseconds.Format(engine.Number(n))+" if you mean that")
}

func warnOfUnits(L *glua.LState, options engine.Options, changes []engine.Field) {
	for _, change := range changes {
		if option, known := options.Find(change.Name); known {
			warnOfUnit(L, option, change.Value)
		}
	}
}

// warnOfUnit is WarnOfMilliseconds for the value of an option. A TTL counts seconds even if it is a plain number.
func warnOfUnit(L *glua.LState, option engine.Option, value engine.Value) {
	switch {
	case value.Kind() != engine.NumberValue:
		warnOfUnits(L, option.Fields, value.Fields())
	case option.Type == engine.DurationOption:
		WarnOfMilliseconds(L, option.Name, value.Number(), option.Unit)
	case strings.HasSuffix(strings.ToLower(option.Name), "ttl"):
		WarnOfMilliseconds(L, option.Name, value.Number(), time.Second)
	}
}
