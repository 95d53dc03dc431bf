package app

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"
)

// maxLogText bounds a message, and each value after it, in bytes.
const maxLogText = 4096

// lineHandler writes a record as one line, "time level: message key=value".
// Nothing in a message can start another line or steer a terminal.
type lineHandler struct {
	mu    *sync.Mutex
	out   io.Writer
	level slog.Leveler
	attrs []byte
	group string
}

func newLogger(out io.Writer, level slog.Leveler) *slog.Logger {
	return slog.New(lineHandler{mu: &sync.Mutex{}, out: out, level: level})
}

func (h lineHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= h.level.Level()
}

func (h lineHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.attrs = slices.Clone(h.attrs)
	for _, attr := range attrs {
		h.attrs = h.appendAttr(h.attrs, attr)
	}
	return h
}

func (h lineHandler) WithGroup(name string) slog.Handler {
	h.group += name + "."
	return h
}

func (h lineHandler) Handle(_ context.Context, record slog.Record) error {
	line := record.Time.AppendFormat(nil, "2006-01-02T15:04:05.000Z07:00 ")
	line = append(append(line, levelName(record.Level)...), ": "...)
	line = append(appendPrintable(line, shorten(record.Message)), h.attrs...)
	for attr := range record.Attrs {
		line = h.appendAttr(line, attr)
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	_, err := h.out.Write(append(line, '\n'))
	return err
}

func levelName(level slog.Level) string {
	switch {
	case level >= slog.LevelError:
		return "error"
	case level >= slog.LevelWarn:
		return "warning"
	case level >= slog.LevelInfo:
		return "notice"
	case level > slog.LevelDebug:
		return "info"
	}
	return "debug"
}

func (h lineHandler) appendAttr(line []byte, attr slog.Attr) []byte {
	line = append(line, " "+h.group+attr.Key+"="...)
	value := shorten(attr.Value.Resolve().String())
	if value == "" || strings.ContainsAny(value, ` "=`) {
		return strconv.AppendQuote(line, value)
	}
	return appendPrintable(line, value)
}

func shorten(text string) string {
	if len(text) > maxLogText {
		return text[:maxLogText] + "..."
	}
	return text
}

func appendPrintable(line []byte, text string) []byte {
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if unicode.IsPrint(r) && r != utf8.RuneError {
			line = append(line, text[:size]...)
		} else {
			quoted := strconv.QuoteToASCII(text[:size])
			line = append(line, quoted[1:len(quoted)-1]...)
		}
		text = text[size:]
	}
	return line
}
