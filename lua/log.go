package lua

import (
	"context"
	"log/slog"
	"slices"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

func bindLog(rt *runtime) {
	// Knot's "notice" is what slog calls info: shown by default.
	names := []string{"crit", "err", "warning", "notice", "info", "debug"}
	levels := []slog.Level{slog.LevelError + 4, slog.LevelError, slog.LevelWarn, slog.LevelInfo, slog.LevelInfo - 2, slog.LevelDebug}
	level := rt.host.baseLevel
	changed := rt.onSwap(func() { rt.host.LogLevel.Set(level) })

	rt.function("log_level", "(level)", "Sets or returns the level: 'crit', 'err', 'warning', 'notice', 'info' or 'debug'.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			name := checkOption(L, engine.Option{Name: "log_level", Type: engine.TextOption, Choices: names}, L.Get(1))
			level = levels[slices.Index(names, name.Text())]
			changed()
		}
		return results(L, glua.LString(names[max(slices.Index(levels, level), 0)]))
	})
	rt.function("verbose", "(on)", "Switches between the levels 'debug' and 'notice', and returns whether it is 'debug'.", func(L *glua.LState) int {
		if L.Get(1) != glua.LNil {
			on := checkOption(L, engine.Option{Name: "verbose", Type: engine.BoolOption}, L.Get(1))
			if level = slog.LevelInfo; on.Bool() {
				level = slog.LevelDebug
			}
			changed()
		}
		return results(L, glua.LBool(level <= slog.LevelDebug))
	})
	rt.function("log_target", "(target)", "Returns 'stderr', where the log always goes.", func(L *glua.LState) int {
		if target := L.OptString(1, "stderr"); target != "stderr" {
			rt.warn(L, "log_target(%s) has no effect: the log always goes to standard error", engine.Text(target))
		}
		return results(L, glua.LString("stderr"))
	})

	format := rt.vm.L.GetField(rt.vm.L.GetGlobal("string"), "format")
	message := func(L *glua.LState) string {
		if L.GetTop() <= 1 { // a lone text is not a format, so '%' is safe in it
			return vm.ToString(L, L.Get(1))
		}
		args := make([]glua.LValue, L.GetTop())
		for i := range args {
			args[i] = L.Get(i + 1)
		}
		text, err := rt.vm.CallOne(0, format, args...)
		raiseIf(L, err)
		return text.String()
	}
	logAt := func(level slog.Level) glua.LGFunction {
		return func(L *glua.LState) int {
			rt.log.Log(context.Background(), level, message(L))
			return 0
		}
	}
	rt.function("log", "(format, ...)", "Writes a line to the log, formatted as by string.format.", logAt(slog.LevelInfo))
	rt.function("warn", "(format, ...)", "Writes a warning to the log.", logAt(slog.LevelWarn))
	rt.function("panic", "(format, ...)", "Raises an error; in a config, that keeps it from loading.", func(L *glua.LState) int {
		raisef(L, "%s", message(L))
		return 0
	})
}
