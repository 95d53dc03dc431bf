package vm

import (
	"strings"

	lua "github.com/yuin/gopher-lua"
)

const (
	maxCaptures     = 32
	maxPatternDepth = 200
	noMatch         = -1

	captureOpen     = -1
	capturePosition = -2
)

// matcher runs Lua patterns by backtracking. The library's own misreads frontiers
// and some sets, and cannot be stopped at a deadline.
type matcher struct {
	L                *lua.LState
	subject, pattern string
	captures         [maxCaptures]struct{ start, length int }
	count            int
	depth, steps     int
}

// from tries the pattern at one position, and returns where the match ends.
func (m *matcher) from(start int) int {
	m.count = 0
	return m.match(start, 0)
}

func (m *matcher) match(s, p int) int {
	if m.steps++; m.steps%64 == 0 {
		CheckDeadline(m.L)
	}
	if m.depth++; m.depth > maxPatternDepth {
		raisef(m.L, "pattern too complex")
	}
	end := m.items(s, p)
	m.depth--
	return end
}

func (m *matcher) items(s, p int) int {
	for s != noMatch && p < len(m.pattern) {
		switch rest := m.pattern[p:]; {
		case rest[0] == '(':
			return m.openCapture(s, p+1)
		case rest[0] == ')':
			return m.closeCapture(s, p+1)
		case rest == "$":
			if s != len(m.subject) {
				return noMatch
			}
			return s
		case strings.HasPrefix(rest, "%b"):
			s, p = m.balanced(s, p+2), p+4
		case strings.HasPrefix(rest, "%f"):
			s, p = m.frontier(s, p+2)
		case len(rest) > 1 && rest[0] == '%' && isDigit(rest[1]):
			s, p = m.backReference(s, int(rest[1])-'1'), p+2
		default:
			class := m.class(p)
			p += len(class)
			if p < len(m.pattern) && strings.IndexByte("?*+-", m.pattern[p]) >= 0 {
				return m.repeated(s, class, m.pattern[p], p+1)
			}
			if !m.accepts(class, s) {
				return noMatch
			}
			s++
		}
	}
	return s
}

// class returns the single-character item at p: a literal, an escape or a set.
func (m *matcher) class(p int) string {
	rest := m.pattern[p:]
	switch rest[0] {
	case '%':
		if len(rest) < 2 {
			raisef(m.L, "malformed pattern (ends with '%%')")
		}
		return rest[:2]
	case '[':
		first := 1
		if strings.HasPrefix(rest, "[^") {
			first = 2
		}
		for i := first; i < len(rest); i++ {
			if rest[i] == '%' {
				i++
			} else if rest[i] == ']' && i > first {
				return rest[:i+1]
			}
		}
		raisef(m.L, "malformed pattern (missing ']')")
	}
	return rest[:1]
}

func (m *matcher) accepts(class string, s int) bool {
	if s >= len(m.subject) {
		return false
	}
	switch c := m.subject[s]; class[0] {
	case '.':
		return true
	case '%':
		return inClass(c, class[1])
	case '[':
		return inSet(c, class)
	default:
		return c == class[0]
	}
}

func inClass(c, class byte) bool {
	if !isAlpha(class) {
		return c == class
	}
	var member bool
	switch class | 0x20 {
	case 'a':
		member = isAlpha(c)
	case 'c':
		member = c < ' ' || c == 0x7f
	case 'd':
		member = isDigit(c)
	case 'g':
		member = c > ' ' && c < 0x7f
	case 'l':
		member = c >= 'a' && c <= 'z'
	case 'p':
		member = c > ' ' && c < 0x7f && !isAlpha(c) && !isDigit(c)
	case 's':
		member = isSpace(c)
	case 'u':
		member = c >= 'A' && c <= 'Z'
	case 'w':
		member = isAlpha(c) || isDigit(c)
	case 'x':
		member = isDigit(c) || c|0x20 >= 'a' && c|0x20 <= 'f'
	case 'z':
		member = c == 0
	default:
		return c == class
	}
	return member == (class >= 'a')
}

func inSet(c byte, set string) bool {
	members, negated := strings.CutPrefix(set[1:len(set)-1], "^")
	for i := 0; i < len(members); i++ {
		var found bool
		switch {
		case members[i] == '%' && i+1 < len(members):
			i++
			found = inClass(c, members[i])
		case i+2 < len(members) && members[i+1] == '-':
			found = members[i] <= c && c <= members[i+2]
			i += 2
		default:
			found = members[i] == c
		}
		if found {
			return !negated
		}
	}
	return negated
}

func (m *matcher) repeated(s int, class string, quantifier byte, next int) int {
	if quantifier == '-' {
		for ; ; s++ {
			if end := m.match(s, next); end != noMatch || !m.accepts(class, s) {
				return end
			}
		}
	}
	shortest, longest := s, s
	if quantifier == '+' {
		shortest++
	}
	for m.accepts(class, longest) && (quantifier != '?' || longest == s) {
		longest++
	}
	for ; longest >= shortest; longest-- {
		if end := m.match(longest, next); end != noMatch {
			return end
		}
	}
	return noMatch
}

func (m *matcher) balanced(s, p int) int {
	if p+1 >= len(m.pattern) {
		raisef(m.L, "unbalanced pattern")
	}
	if s >= len(m.subject) || m.subject[s] != m.pattern[p] {
		return noMatch
	}
	for depth, i := 1, s+1; i < len(m.subject); i++ {
		switch m.subject[i] {
		case m.pattern[p+1]:
			if depth--; depth == 0 {
				return i + 1
			}
		case m.pattern[p]:
			depth++
		}
	}
	return noMatch
}

func (m *matcher) frontier(s, p int) (end, next int) {
	if !strings.HasPrefix(m.pattern[p:], "[") {
		raisef(m.L, "missing '[' after '%%f' in pattern")
	}
	set := m.class(p)
	var before, after byte
	if s > 0 {
		before = m.subject[s-1]
	}
	if s < len(m.subject) {
		after = m.subject[s]
	}
	if inSet(before, set) || !inSet(after, set) {
		s = noMatch
	}
	return s, p + len(set)
}

func (m *matcher) backReference(s, index int) int {
	if index < 0 || index >= m.count || m.captures[index].length == captureOpen {
		raisef(m.L, "invalid capture index")
	}
	c := m.captures[index]
	if c.length < 0 || !strings.HasPrefix(m.subject[s:], m.subject[c.start:c.start+c.length]) {
		return noMatch
	}
	return s + c.length
}

func (m *matcher) openCapture(s, p int) int {
	if m.count == maxCaptures {
		raisef(m.L, "too many captures")
	}
	c := &m.captures[m.count]
	c.start, c.length = s, captureOpen
	if strings.HasPrefix(m.pattern[p:], ")") {
		c.length = capturePosition
		p++
	}
	m.count++
	end := m.match(s, p)
	if end == noMatch {
		m.count--
	}
	return end
}

func (m *matcher) closeCapture(s, p int) int {
	for i := m.count - 1; i >= 0; i-- {
		if c := &m.captures[i]; c.length == captureOpen {
			c.length = s - c.start
			end := m.match(s, p)
			if end == noMatch {
				c.length = captureOpen
			}
			return end
		}
	}
	raisef(m.L, "invalid pattern capture")
	return noMatch
}

// capture returns one capture. With none in the pattern, the first is the whole match.
func (m *matcher) capture(index, start, end int) lua.LValue {
	if index >= m.count {
		if index > 0 {
			raisef(m.L, "invalid capture index")
		}
		return lua.LString(m.subject[start:end])
	}
	c := m.captures[index]
	switch c.length {
	case captureOpen:
		raisef(m.L, "unfinished capture")
	case capturePosition:
		return lua.LNumber(c.start + 1)
	}
	return lua.LString(m.subject[c.start : c.start+c.length])
}

func (m *matcher) pushCaptures(start, end int) int {
	n := max(m.count, 1)
	for i := range n {
		m.L.Push(m.capture(i, start, end))
	}
	return n
}
