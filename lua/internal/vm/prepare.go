package vm

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// localFunctionMark prefixes the name in "local function f", which the parser
// would not tell apart from "local f = function".
const localFunctionMark = "__local_function__"

// preparer passes over source text before the library's lexer does. It spells out
// the escapes which that lexer misreads, and names the characters that word
// processors and web pages put into code. Line numbers stay as they are.
type preparer struct {
	source, name string
	at           int
	out          strings.Builder
	words        [2]string // the last two tokens, if they were words
	open         []opener
	skippedLines int // dropped from the current string by \z, and owed after it
}

// opener is a bracket or block that has not been closed yet.
type opener struct {
	token string
	at    int
}

func (p *preparer) run() error {
	for p.at < len(p.source) {
		if err := p.token(); err != nil {
			return err
		}
	}
	return nil
}

// endedEarly explains a source that the parser found to stop short.
func (p *preparer) endedEarly() error {
	if len(p.open) == 0 {
		return incompleteError{p.errorAt(len(strings.TrimRight(p.source, " \t\r\n")), "syntax error: unexpected end of input")}
	}
	last := p.open[len(p.open)-1]
	return incompleteError{p.errorAt(last.at, "syntax error: this '%s' is never closed", last.token)}
}

func (p *preparer) errorAt(at int, format string, args ...any) *Error {
	before := strings.ReplaceAll(p.source[:at], "\r\n", "\n")
	return errorAt(p.name, strings.Count(before, "\n")+strings.Count(before, "\r")+1, fmt.Sprintf(format, args...))
}

func (p *preparer) copy(n int) {
	p.out.WriteString(p.source[p.at : p.at+n])
	p.at += n
}

func isWordByte(c byte) bool { return c == '_' || isAlpha(c) || isDigit(c) }
func isAlpha(c byte) bool    { return c|0x20 >= 'a' && c|0x20 <= 'z' }
func isDigit(c byte) bool    { return c >= '0' && c <= '9' }
func isSpace(c byte) bool    { return c == ' ' || c >= '\t' && c <= '\r' }

func (p *preparer) token() error {
	rest := p.source[p.at:]
	switch c := rest[0]; {
	case c == '\f' || c == '\v':
		p.out.WriteByte(' ')
		p.at++
	case isSpace(c):
		p.copy(1)
	case strings.HasPrefix(rest, "--"):
		return p.comment()
	case c >= utf8.RuneSelf:
		return p.foreign()
	case isWordByte(c):
		p.word()
	default:
		p.words = [2]string{}
		return p.punctuation()
	}
	return nil
}

func (p *preparer) punctuation() error {
	rest := p.source[p.at:]
	switch c := rest[0]; c {
	case '"', '\'':
		return p.quoted(c)
	case '(', '{', '[':
		if closer := longBracket(rest); closer != "" {
			return p.long(closer, "string")
		}
		p.open = append(p.open, opener{rest[:1], p.at})
	case ')', '}', ']':
		p.close()
	case '!':
		if strings.HasPrefix(rest, "!=") {
			return p.errorAt(p.at, "syntax error near '!=': Lua writes it '~='")
		}
	case '/':
		if strings.HasPrefix(rest, "//") {
			return p.errorAt(p.at, "syntax error near '//': comments start with '--', and math.floor(a / b) divides")
		}
	case 0:
		return p.errorAt(p.at, "a zero byte: this is not Lua source text")
	}
	p.copy(1)
	return nil
}

func (p *preparer) close() {
	if len(p.open) > 0 {
		p.open = p.open[:len(p.open)-1]
	}
}

func (p *preparer) word() {
	end := p.at
	for end < len(p.source) && isWordByte(p.source[end]) {
		end++
	}
	word := p.source[p.at:end]
	switch word {
	case "function", "if", "do", "repeat":
		p.open = append(p.open, opener{word, p.at})
	case "end", "until":
		p.close()
	}
	if p.words == [2]string{"local", "function"} {
		p.out.WriteString(localFunctionMark)
	}
	p.words = [2]string{p.words[1], word}
	p.copy(len(word))
}

// longBracket returns what closes the long bracket that text starts with, if any.
func longBracket(text string) string {
	if !strings.HasPrefix(text, "[") {
		return ""
	}
	rest := strings.TrimLeft(text[1:], "=")
	if !strings.HasPrefix(rest, "[") {
		return ""
	}
	return "]" + text[1:len(text)-len(rest)] + "]"
}

func (p *preparer) long(closer, what string) error {
	end := strings.Index(p.source[p.at:], closer)
	if end < 0 {
		return incompleteError{p.errorAt(p.at, "unfinished long %s", what)}
	}
	p.copy(end + len(closer))
	return nil
}

func (p *preparer) comment() error {
	rest := p.source[p.at:]
	if closer := longBracket(rest[2:]); closer != "" {
		return p.long(closer, "comment")
	}
	end := strings.IndexAny(rest, "\r\n")
	if end < 0 {
		end = len(rest)
	}
	p.at += end
	return nil
}

func (p *preparer) foreign() error {
	r, size := utf8.DecodeRuneInString(p.source[p.at:])
	switch {
	case unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b':
		p.out.WriteByte(' ')
		p.at += size
		return nil
	case strings.ContainsRune(curlyQuotes, r):
		return p.errorAt(p.at, "curly quote %c: Lua needs straight quotes, ' or \"", r)
	case unicode.Is(unicode.Pd, r) || r == '−':
		return p.errorAt(p.at, "typographic dash %c: Lua needs - for minus and -- for a comment", r)
	}
	return p.errorAt(p.at, "unexpected character %q (%U) outside a string or comment", r, r)
}

const curlyQuotes = "‘’‚‛“”„‟«»´′″"

func (p *preparer) quoted(quote byte) error {
	start := p.at
	p.copy(1)
	for p.at < len(p.source) && p.source[p.at] != '\n' && p.source[p.at] != '\r' {
		switch p.source[p.at] {
		case quote:
			p.copy(1)
			p.out.WriteString(strings.Repeat("\n", p.skippedLines))
			p.skippedLines = 0
			return nil
		case '\\':
			if err := p.escape(); err != nil {
				return err
			}
		default:
			p.copy(1)
		}
	}
	if strings.ContainsAny(p.source[start:p.at], curlyQuotes) {
		return p.errorAt(start, "unfinished string: a curly quote does not close it, use %c", quote)
	}
	return p.errorAt(start, "unfinished string")
}

// escape handles one backslash sequence, with LuaJIT's \x, \z and \u{...}.
func (p *preparer) escape() error {
	rest := p.source[p.at+1:]
	switch {
	case rest == "":
		p.copy(1)
	case rest[0] == 'x':
		value, err := strconv.ParseUint(rest[1:min(3, len(rest))], 16, 8)
		if err != nil || len(rest) < 3 {
			return p.errorAt(p.at, `\x needs two hexadecimal digits`)
		}
		p.spell(string([]byte{byte(value)}), 4)
	case strings.HasPrefix(rest, "u{"):
		digits, _, closed := strings.Cut(rest[2:], "}")
		value, err := strconv.ParseUint(digits, 16, 21)
		if err != nil || !closed || !utf8.ValidRune(rune(value)) {
			return p.errorAt(p.at, `\u{...} needs a hexadecimal code point`)
		}
		p.spell(string(rune(value)), len(digits)+4)
	case rest[0] == 'z':
		for p.at += 2; p.at < len(p.source) && isSpace(p.source[p.at]); p.at++ {
			if p.source[p.at] == '\n' {
				p.skippedLines++
			}
		}
	case isDigit(rest[0]):
		n := 1
		for n < 3 && n < len(rest) && isDigit(rest[n]) {
			n++
		}
		value, err := strconv.ParseUint(rest[:n], 10, 8)
		if err != nil {
			return p.errorAt(p.at, `escape \%s is larger than a byte`, rest[:n])
		}
		p.spell(string([]byte{byte(value)}), n+1)
	case strings.HasPrefix(rest, "\r\n"), strings.HasPrefix(rest, "\n\r"):
		p.copy(3)
	default:
		p.copy(2)
	}
	return nil
}

// spell writes bytes as decimal escapes, in place of the next n bytes of source.
func (p *preparer) spell(bytes string, n int) {
	for i := range len(bytes) {
		fmt.Fprintf(&p.out, `\%03d`, bytes[i])
	}
	p.at += n
}
