package vm

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// directive is one %-item of a format string.
type directive struct {
	flags            string
	width, precision int // precision is -1 when absent
	verb             byte
}

func stringFormat(L *lua.LState) int {
	return push(L, lua.LString(Format(L, 1)))
}

// Format is string.format over a bound function's arguments, from position first on.
func Format(L *lua.LState, first int) string {
	format, argument := CheckText(L, first), first
	var out strings.Builder
	for {
		literal, rest, found := strings.Cut(format, "%")
		out.WriteString(literal)
		if !found {
			return out.String()
		}
		if format, found = strings.CutPrefix(rest, "%"); found {
			out.WriteByte('%')
			continue
		}
		var d directive
		d, format = parseDirective(L, rest)
		if argument++; argument > L.GetTop() {
			argumentError(L, argument, "no value")
		}
		text := d.render(L, argument)
		CheckSize(L, out.Len()+len(text))
		out.WriteString(text)
	}
}

func parseDirective(L *lua.LState, text string) (d directive, rest string) {
	rest = strings.TrimLeft(text, "-+ #0")
	d.flags, d.precision = text[:len(text)-len(rest)], -1
	number := func() int {
		after := strings.TrimLeft(rest, "0123456789")
		digits := rest[:len(rest)-len(after)]
		if len(digits) > 2 {
			raisef(L, "invalid format (width or precision too long)")
		}
		rest = after
		n, _ := strconv.Atoi(digits) // no digits mean zero
		return n
	}
	d.width = number()
	if strings.HasPrefix(rest, ".") {
		rest = rest[1:]
		d.precision = number()
	}
	if rest == "" {
		raisef(L, "invalid option '%%' to 'format'")
	}
	d.verb = rest[0]
	return d, rest[1:]
}

func (d directive) render(L *lua.LState, argument int) string {
	switch d.verb {
	case 'd', 'i':
		return d.sprint('d', integer(L, argument))
	case 'u', 'o', 'x', 'X':
		n := uint64(integer(L, argument)) //nolint:gosec // C prints negative numbers in two's complement
		d.flags = strings.NewReplacer("+", "", " ", "").Replace(d.flags)
		if n == 0 {
			d.flags = strings.ReplaceAll(d.flags, "#", "")
		}
		if d.verb == 'u' {
			return d.sprint('d', n)
		}
		return d.sprint(d.verb, n)
	case 'e', 'E', 'f', 'g', 'G':
		n := checkNumber(L, argument)
		if math.IsInf(n, 0) || math.IsNaN(n) {
			return d.pad(FormatNumber(n))
		}
		if d.precision < 0 {
			d.precision = 6
		}
		return d.sprint(d.verb, n)
	case 'c':
		return d.pad(string([]byte{byte(checkInt(L, argument) & 0xff)}))
	case 's':
		text := ToString(L, L.Get(argument))
		if d.precision >= 0 {
			text = text[:min(len(text), d.precision)]
		}
		return d.pad(text)
	case 'q':
		escapes := strings.NewReplacer(`"`, `\"`, `\`, `\\`, "\n", "\\\n", "\r", `\r`, "\x00", `\000`)
		return `"` + escapes.Replace(CheckText(L, argument)) + `"`
	}
	raisef(L, "invalid option '%%%c' to 'format'", d.verb)
	return ""
}

func integer(L *lua.LState, argument int) int64 {
	n := checkNumber(L, argument)
	if !(math.Abs(n) < 1<<63) {
		argumentError(L, argument, "number has no integer representation")
	}
	return int64(n)
}

func (d directive) sprint(verb byte, number any) string {
	format := "%" + d.flags
	if d.width > 0 {
		format += strconv.Itoa(d.width)
	}
	if d.precision >= 0 {
		format += "." + strconv.Itoa(d.precision)
	}
	return fmt.Sprintf(format+string(rune(verb)), number)
}

// pad counts bytes, as Lua does; fmt would count characters.
func (d directive) pad(text string) string {
	padding := strings.Repeat(" ", max(d.width-len(text), 0))
	if strings.Contains(d.flags, "-") {
		return text + padding
	}
	return padding + text
}
