package certs

import (
	"context"
	"log/slog"
	"maps"
	"slices"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// logCore puts certmagic's log in ours. Only its errors are shown by default.
type logCore struct {
	log *slog.Logger
	// running ends with the manager, after which errors only say that it was stopped.
	running context.Context
}

func newLogger(running context.Context, log *slog.Logger) *zap.Logger {
	return zap.New(logCore{log, running})
}

func (c logCore) levelOf(level zapcore.Level) slog.Level {
	if level >= zapcore.ErrorLevel && c.running.Err() == nil {
		return slog.LevelWarn
	}
	return slog.LevelDebug
}

func (c logCore) Enabled(level zapcore.Level) bool { return c.log.Enabled(c.running, c.levelOf(level)) }

func (c logCore) With(fields []zapcore.Field) zapcore.Core {
	return logCore{c.log.With(attributes(fields)...), c.running}
}

func (c logCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if c.Enabled(entry.Level) {
		return checked.AddCore(entry, c)
	}
	return checked
}

func (c logCore) Write(entry zapcore.Entry, fields []zapcore.Field) error {
	c.log.Log(c.running, c.levelOf(entry.Level), "automatic certificates: "+entry.Message, attributes(fields)...)
	return nil
}

func (logCore) Sync() error { return nil }

func attributes(fields []zapcore.Field) (pairs []any) {
	encoder := zapcore.NewMapObjectEncoder()
	for _, field := range fields {
		field.AddTo(encoder)
	}
	for _, name := range slices.Sorted(maps.Keys(encoder.Fields)) {
		pairs = append(pairs, name, encoder.Fields[name])
	}
	return pairs
}
