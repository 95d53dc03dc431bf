package std

import (
	"context"
	"log/slog"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

func (b *Binding) bindLog() {
	// Knot's "notice" is what slog calls info: shown by default.
	names := []string{"crit", "err", "warning", "notice", "info", "debug"}
	levels := []slog.Level{slog.LevelError + 4, slog.LevelError, slog.LevelWarn, slog.LevelInfo, slog.LevelInfo - 2, slog.LevelDebug}
	level := b.process.BaseLevel
	changed := b.rt.OnSwap(func() { b.process.LogLevel.Set(level) })

	b.rt.Function("log_level", "(level)", "Sets or returns the level: 'crit', 'err', 'warning', 'notice', 'info' or 'debug'.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			name := core.CheckOption(L, engine.Option{Name: "log_level", Type: engine.TextOption, Choices: names}, L.Get(1))
			level = levels[slices.Index(names, name.Text())]
			changed()
		}
		return core.Results(L, glua.LString(names[max(slices.Index(levels, level), 0)]))
	})
	b.rt.Function("verbose", "(on)", "Switches between the levels 'debug' and 'notice', and returns whether it is 'debug'.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			on := core.CheckOption(L, engine.Option{Name: "verbose", Type: engine.BoolOption}, L.Get(1))
			if level = slog.LevelInfo; on.Bool() {
				level = slog.LevelDebug
			}
			changed()
		}
		return core.Results(L, glua.LBool(level <= slog.LevelDebug))
	})
	b.rt.Function("log_target", "(target)", "Returns 'stderr', where the log always goes.", func(L *glua.LState) int {
		if target := L.OptString(1, "stderr"); target != "stderr" {
			b.rt.Warn(L, "log_target(%s) has no effect: the log always goes to standard error", engine.Text(target))
		}
		return core.Results(L, glua.LString("stderr"))
	})
	b.rt.Function("log_groups", "(groups)", "Returns an empty list: the log has no groups.", func(L *glua.LState) int {
		if groups, _ := L.Get(1).(*glua.LTable); groups != nil && groups.Len() > 0 {
			b.rt.Warn(L, "log_groups has no effect: use log_level('debug'), or resolver.trace for one name")
		}
		return core.Results(L, L.NewTable())
	})

	format := b.rt.VM.L.GetField(b.rt.VM.L.GetGlobal("string"), "format")
	message := func(L *glua.LState) string {
		if L.GetTop() <= 1 { // a lone text is not a format, so '%' is safe in it
			return vm.ToString(L, L.Get(1))
		}
		args := make([]glua.LValue, L.GetTop())
		for i := range args {
			args[i] = L.Get(i + 1)
		}
		text, err := b.rt.VM.CallOne(0, format, args...)
		core.RaiseIf(L, err)
		return text.String()
	}
	logAt := func(level slog.Level) glua.LGFunction {
		return func(L *glua.LState) int {
			b.rt.Log.Log(context.Background(), level, message(L))
			return 0
		}
	}
	b.rt.Function("log", "(format, ...)", "Writes a line to the log, formatted as by string.format.", logAt(slog.LevelInfo))
	b.rt.Function("warn", "(format, ...)", "Writes a warning to the log.", logAt(slog.LevelWarn))
	b.rt.Function("panic", "(format, ...)", "Raises an error; in a config, that keeps it from loading.", func(L *glua.LState) int {
		core.Raisef(L, "%s", message(L))
		return 0
	})
}
