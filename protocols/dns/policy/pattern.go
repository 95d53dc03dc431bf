package policy

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// CompilePattern turns a Lua pattern into a test of names in wire format. It
// runs in linear time, whatever name a client makes up.
func CompilePattern(pattern string) (func(wire.Name) bool, error) {
	expression, err := translate(pattern)
	if err != nil {
		return nil, err
	}
	compiled, err := regexp.Compile(expression)
	if err != nil {
		return nil, errors.New("the pattern is malformed")
	}
	return func(name wire.Name) bool {
		if !slices.ContainsFunc(name, func(c byte) bool { return c >= utf8.RuneSelf }) {
			return compiled.Match(name)
		}
		var runes []byte // each byte stands for the rune of its value
		for _, c := range name {
			runes = utf8.AppendRune(runes, rune(c))
		}
		return compiled.Match(runes)
	}, nil
}

func translate(pattern string) (string, error) {
	var out strings.Builder
	out.WriteString("(?s)")
	if strings.HasPrefix(pattern, "^") {
		out.WriteByte('^')
		pattern = pattern[1:]
	}
	for pattern != "" {
		if pattern[0] == '(' || pattern[0] == ')' || pattern == "$" {
			out.WriteByte(pattern[0])
			pattern = pattern[1:]
			continue
		}
		item, rest, err := translateItem(pattern)
		if err != nil {
			return "", err
		}
		out.WriteString(item)
		if pattern = rest; pattern != "" && strings.IndexByte("?*+-", pattern[0]) >= 0 {
			out.WriteString(strings.Replace(pattern[:1], "-", "*", 1)) // whether it matches does not depend on greed
			pattern = pattern[1:]
		}
	}
	return out.String(), nil
}

// translateItem takes what matches one byte from the front of the pattern.
func translateItem(pattern string) (item, rest string, err error) {
	switch {
	case pattern[0] == '.':
		return ".", pattern[1:], nil
	case pattern[0] == '[':
		return translateSet(pattern[1:])
	case pattern[0] != '%':
		return literal(pattern[0]), pattern[1:], nil
	case len(pattern) == 1:
		return "", "", errors.New("the pattern ends with '%'")
	case strings.IndexByte("bf0123456789", pattern[1]) >= 0:
		return "", "", fmt.Errorf("%s does not work here; use string.find in a rule function", pattern[:2])
	}
	return "[" + escaped(pattern[1]) + "]", pattern[2:], nil
}

func translateSet(pattern string) (set, rest string, err error) {
	set = "["
	if strings.HasPrefix(pattern, "^") {
		set, pattern = "[^", pattern[1:]
	}
	for first := true; pattern != ""; first = false {
		switch {
		case pattern[0] == ']' && !first:
			return set + "]", pattern[1:], nil
		case pattern[0] == '%' && len(pattern) > 1:
			set, pattern = set+escaped(pattern[1]), pattern[2:]
		case len(pattern) > 2 && pattern[1] == '-' && pattern[2] != ']':
			set, pattern = set+literal(pattern[0])+"-"+literal(pattern[2]), pattern[3:]
		default:
			set, pattern = set+literal(pattern[0]), pattern[1:]
		}
	}
	return "", "", errors.New("the pattern lacks a ']'")
}

func literal(c byte) string { return fmt.Sprintf(`\x{%x}`, c) }

// escaped returns, as members of a set, what '%' and c match.
func escaped(c byte) string {
	const letters, caseBit = "acdlpsuwx", 'a' - 'A'
	classes := [...]string{"alpha", "cntrl", "digit", "lower", "punct", "space", "upper", "alnum", "xdigit"}
	switch i := strings.IndexByte(letters, c|caseBit); {
	case c == 'z':
		return literal(0)
	case c == 'Z':
		return `\x{1}-\x{ff}`
	case i < 0:
		return literal(c)
	case c&caseBit == 0:
		return "[:^" + classes[i] + ":]"
	default:
		return "[:" + classes[i] + ":]"
	}
}
