package remap

import (
	"iter"
	"slices"
	"strconv"
	"strings"
)

// reading is one of the ways in which origins read a path. Every one decodes escapes.
type reading uint8

const (
	// keepsDots leaves . and .. as they are.
	keepsDots reading = 1 << iota
	// mergesLast has .. remove an empty segment, as RFC 3986 does, and merges slashes only then.
	mergesLast
	// decodesLast has an escaped slash separate nothing until dots are resolved.
	decodesLast
	// splitsAtBackslash is as on Windows.
	splitsAtBackslash
	// dropsParameters ends a segment at a semicolon, as servlet containers do.
	dropsParameters
	// dropsFragment ends the path at a #.
	dropsFragment
)

// CleanPath returns a path, which has no query, as most origins read it: with escapes decoded,
// slashes merged, and . and .. resolved.
func CleanPath(path string) string {
	if isPlain(path) {
		return path
	}
	return reading(0).of(path)
}

// isPlain reports whether every reading leaves a path as it is.
func isPlain(path string) bool {
	for i := range len(path) {
		switch c := path[i]; {
		case c == '%', c == '\\', c == ';', c == '#', i > 0 && path[i-1] == '/' && (c == '/' || c == '.'):
			return false
		}
	}
	return true
}

// readings visits what origins may take a path for.
func readings(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		if isPlain(path) {
			yield(path)
			return
		}
		decoded, relevant := unescape(path), reading(0)
		for way, applies := range map[reading]bool{
			keepsDots | mergesLast: strings.Contains(decoded, "."), decodesLast: strings.Count(decoded, "/") > strings.Count(path, "/"),
			splitsAtBackslash: strings.Contains(decoded, `\`), dropsParameters: strings.Contains(decoded, ";"), dropsFragment: strings.Contains(path, "#"),
		} {
			if applies {
				relevant |= way
			}
		}
		for way := range relevant + 1 {
			if way&^relevant == 0 && !yield(way.of(path)) {
				return
			}
		}
	}
}

func (r reading) of(path string) string {
	if r&dropsFragment != 0 {
		path, _, _ = strings.Cut(path, "#")
	}
	if r&decodesLast == 0 {
		path = unescape(path)
	}
	if r&splitsAtBackslash != 0 {
		path = strings.ReplaceAll(path, `\`, "/")
	}
	var kept []string
	var folder bool
	for segment := range strings.SplitSeq(strings.TrimPrefix(path, "/"), "/") {
		if r&dropsParameters != 0 {
			segment, _, _ = strings.Cut(segment, ";")
		}
		if r&decodesLast != 0 {
			segment = unescape(segment)
		}
		switch folder = true; {
		case segment == ".." && r&keepsDots == 0:
			kept = kept[:max(len(kept)-1, 0)]
		case segment == "." && r&keepsDots == 0, segment == "" && r&mergesLast == 0:
		default:
			kept, folder = append(kept, segment), false
		}
	}
	if folder {
		kept = append(kept, "")
	}
	return string(slices.CompactFunc([]byte("/"+strings.Join(kept, "/")), func(a, b byte) bool { return a == '/' && b == '/' }))
}

// unescape leaves a bad escape as it is.
func unescape(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	decoded := make([]byte, 0, len(text))
	for i := 0; i < len(text); i++ {
		c := text[i]
		if c == '%' && i+2 < len(text) {
			if code, err := strconv.ParseUint(text[i+1:i+3], 16, 8); err == nil {
				c, i = byte(code), i+2
			}
		}
		decoded = append(decoded, c)
	}
	return string(decoded)
}
