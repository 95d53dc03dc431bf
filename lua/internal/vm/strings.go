package vm

import (
	"math"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

func (s *State) patchStrings() {
	library := s.library("string")
	s.L.SetFuncs(library, functions{
		"byte": stringByte, "char": stringChar, "find": stringFind, "format": stringFormat,
		"gmatch": stringGmatch, "gsub": stringGsub, "match": stringMatch,
		"rep": stringRep, "sub": stringSub,
		"lower": func(L *lua.LState) int { return flipCase(L, 'A', 'Z') },
		"upper": func(L *lua.LState) int { return flipCase(L, 'a', 'z') },
	})
	library.RawSetString("gfind", library.RawGetString("gmatch"))
	library.RawSetString("__index", lua.LNil)

	// The library's own coercion reads "010" as octal, and comes after metamethods.
	metatable := s.L.SetFuncs(s.L.NewTable(), functions{
		"__add": arithmetic("__add", func(a, b float64) float64 { return a + b }),
		"__sub": arithmetic("__sub", func(a, b float64) float64 { return a - b }),
		"__mul": arithmetic("__mul", func(a, b float64) float64 { return a * b }),
		"__div": arithmetic("__div", func(a, b float64) float64 { return a / b }),
		"__mod": arithmetic("__mod", func(a, b float64) float64 { return a - math.Floor(a/b)*b }),
		"__pow": arithmetic("__pow", math.Pow),
		"__unm": func(L *lua.LState) int {
			n, ok := ToNumber(L.Get(1))
			if !ok {
				raisef(L, "attempt to perform arithmetic on a string value")
			}
			return push(L, lua.LNumber(-n))
		},
	})
	metatable.RawSetString("__index", library)
	s.L.SetMetatable(lua.LString(""), metatable)
}

func arithmetic(event string, operate func(a, b float64) float64) lua.LGFunction {
	return func(L *lua.LState) int {
		left, right := L.Get(1), L.Get(2)
		a, leftOK := ToNumber(left)
		b, rightOK := ToNumber(right)
		if leftOK && rightOK {
			return push(L, lua.LNumber(operate(a, b)))
		}
		if method := L.GetMetaField(right, event); right.Type() != lua.LTString && method != lua.LNil {
			return push(L, callOne(L, method, left, right))
		}
		if leftOK {
			left = right
		}
		raisef(L, "attempt to perform arithmetic on a %s value", left.Type())
		return 0
	}
}

func flipCase(L *lua.LState, first, last byte) int {
	text := []byte(CheckText(L, 1))
	for i, c := range text {
		if c >= first && c <= last {
			text[i] ^= 0x20
		}
	}
	return push(L, lua.LString(text))
}

// slice applies Lua's inclusive positions, which count from the end when negative.
func slice(text string, first, last int) string {
	first, last = max(fromStart(first, text), 1), min(fromStart(last, text), len(text))
	if first > last {
		return ""
	}
	return text[first-1 : last]
}

func fromStart(position int, text string) int {
	if position < 0 {
		return max(len(text)+position+1, 0)
	}
	return position
}

func stringSub(L *lua.LState) int {
	return push(L, lua.LString(slice(CheckText(L, 1), checkInt(L, 2), optInt(L, 3, -1))))
}

func stringByte(L *lua.LState) int {
	first := optInt(L, 2, 1)
	part := slice(CheckText(L, 1), first, optInt(L, 3, first))
	for i := range len(part) {
		L.Push(lua.LNumber(part[i]))
	}
	return len(part)
}

func stringChar(L *lua.LState) int {
	text := make([]byte, L.GetTop())
	for i := range text {
		c := checkInt(L, i+1)
		if c < 0 || c > math.MaxUint8 {
			argumentError(L, i+1, "invalid value")
		}
		text[i] = byte(c)
	}
	return push(L, lua.LString(text))
}

func stringRep(L *lua.LState) int {
	text, count, separator := CheckText(L, 1), checkInt(L, 2), optText(L, 3, "")
	if count <= 0 {
		return push(L, lua.LString(""))
	}
	CheckSize(L, int(min(int64(len(text)+len(separator))*int64(count), math.MaxInt32)))
	return push(L, lua.LString(strings.TrimSuffix(strings.Repeat(text+separator, count), separator)))
}

// search finds the first match at or after the position in argument 3.
func search(L *lua.LState, m *matcher) (start, end int) {
	var anchored bool
	m.pattern, anchored = strings.CutPrefix(m.pattern, "^")
	for start = searchStart(L, m.subject); start <= len(m.subject); start++ {
		if end = m.from(start); end != noMatch || anchored {
			return start, end
		}
	}
	return 0, noMatch
}

func searchStart(L *lua.LState, subject string) int {
	return min(max(fromStart(optInt(L, 3, 1), subject)-1, 0), len(subject))
}

func stringFind(L *lua.LState) int {
	m := matcher{L: L, subject: CheckText(L, 1), pattern: CheckText(L, 2)}
	if lua.LVAsBool(L.Get(4)) || !strings.ContainsAny(m.pattern, "^$*+?.([%-") {
		from := searchStart(L, m.subject)
		offset := strings.Index(m.subject[from:], m.pattern)
		if offset < 0 {
			return push(L, lua.LNil)
		}
		return push(L, lua.LNumber(from+offset+1), lua.LNumber(from+offset+len(m.pattern)))
	}
	start, end := search(L, &m)
	if end == noMatch {
		return push(L, lua.LNil)
	}
	push(L, lua.LNumber(start+1), lua.LNumber(end))
	if m.count == 0 {
		return 2
	}
	return 2 + m.pushCaptures(start, end)
}

func stringMatch(L *lua.LState) int {
	m := matcher{L: L, subject: CheckText(L, 1), pattern: CheckText(L, 2)}
	start, end := search(L, &m)
	if end == noMatch {
		return push(L, lua.LNil)
	}
	return m.pushCaptures(start, end)
}

func stringGmatch(L *lua.LState) int {
	subject, pattern, next := CheckText(L, 1), CheckText(L, 2), 0
	return push(L, L.NewFunction(func(L *lua.LState) int {
		m := matcher{L: L, subject: subject, pattern: pattern}
		for start := next; start <= len(subject); start++ {
			if end := m.from(start); end != noMatch {
				next = max(end, start+1)
				return m.pushCaptures(start, end)
			}
		}
		return 0
	}))
}

func stringGsub(L *lua.LState) int {
	pattern, anchored := strings.CutPrefix(CheckText(L, 2), "^")
	m := matcher{L: L, subject: CheckText(L, 1), pattern: pattern}
	L.CheckTypes(3, lua.LTString, lua.LTNumber, lua.LTTable, lua.LTFunction)
	replacement, most := L.Get(3), optInt(L, 4, len(m.subject)+1)
	var out strings.Builder
	count, copied := 0, 0
	for start := 0; start <= len(m.subject) && count < most; {
		end := m.from(start)
		if end != noMatch {
			count++
			out.WriteString(m.subject[copied:start])
			m.replace(&out, replacement, start, end)
			copied = end
		}
		if anchored {
			break
		}
		start = max(end, start+1)
	}
	out.WriteString(m.subject[copied:])
	return push(L, lua.LString(out.String()), lua.LNumber(count))
}

func (m *matcher) replace(out *strings.Builder, replacement lua.LValue, start, end int) {
	L := m.L
	var value lua.LValue
	switch replacement.Type() {
	case lua.LTTable:
		value = L.GetTable(replacement, m.capture(0, start, end))
	case lua.LTFunction:
		L.Push(replacement)
		L.Call(m.pushCaptures(start, end), 1)
		value = L.Get(-1)
		L.Pop(1)
	default:
		template, _ := ToText(replacement)
		m.expand(out, template, start, end)
		return
	}
	text, ok := ToText(value)
	if lua.LVIsFalse(value) {
		text = m.subject[start:end]
	} else if !ok {
		raisef(L, "invalid replacement value (a %s)", value.Type())
	}
	CheckSize(L, out.Len()+len(text))
	out.WriteString(text)
}

func (m *matcher) expand(out *strings.Builder, template string, start, end int) {
	for template != "" {
		literal, rest, _ := strings.Cut(template, "%")
		var text string
		switch {
		case rest == "":
		case rest[0] == '0':
			text = m.subject[start:end]
		case isDigit(rest[0]):
			text, _ = ToText(m.capture(int(rest[0]-'1'), start, end))
		default:
			text = rest[:1]
		}
		CheckSize(m.L, out.Len()+len(literal)+len(text))
		out.WriteString(literal)
		out.WriteString(text)
		template = rest[min(1, len(rest)):]
	}
}
