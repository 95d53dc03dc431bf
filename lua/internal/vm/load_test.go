package vm

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	lua "github.com/yuin/gopher-lua"
	"golang.org/x/text/encoding/unicode"
)

func TestFilesAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	const source = "-- café\nlocal a = 'é'\nerror(a)\n"
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(source)
	for name, content := range map[string]string{
		"BOM":                "\ufeff" + source,
		"UTF-16":             wide,
		"CRLF":               strings.ReplaceAll(source, "\n", "\r\n"),
		"CR":                 strings.ReplaceAll(source, "\n", "\r"),
		"Latin-1":            strings.ReplaceAll(source, "é", "\xe9"),
		"shebang":            strings.Replace(source, "--", "#!/usr/bin/hearth", 1),
		"non-breaking space": strings.ReplaceAll(source, " ", "\u00a0"),
	} {
		s := newState(t)
		if err := os.WriteFile(s.Resolve("saved.lua"), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		for _, loader := range []string{`dofile('saved.lua')`, `require('saved')`, `loadfile('saved.lua')()`} {
			if _, err := evaluate(s, 0, loader); err == nil || err.Error() != s.Resolve("saved.lua")+":3: é" {
				t.Errorf("%s by %s: got %v", name, loader, err)
			}
		}
	}
}

func TestErrorsNameLineAndCause(t *testing.T) {
	t.Parallel()
	s := newState(t)
	s.L.SetGlobal("refuse", s.L.NewFunction(func(L *lua.LState) int {
		Raise(L, errors.New("127.0.0.1:53: 100%d refused"))
		return 0
	}))
	s.L.SetGlobal("crash", s.L.NewFunction(func(*lua.LState) int { panic("oops") }))
	for source, want := range map[string]string{
		"\nx = ‘a’":                             "2: curly quote ‘: Lua needs straight quotes",
		"x = 'a’":                               "1: unfinished string: a curly quote",
		"– note":                                "1: typographic dash",
		"x = {\n1,\n2,\n":                       "1: syntax error: this '{' is never closed",
		"\nx = = 1":                             "2: syntax error near '='",
		"if a != b then end":                    "1: syntax error near '!=': Lua writes it '~='",
		`x = '\xZZ'`:                            `1: \x needs two`,
		"x = 'a\\z\n b'\nerror(x)":              "3: ab",
		"\nbreak":                               "2: no loop to break",
		"\nstrng.rep('a')":                      "2: attempt to index global 'strng' (a nil value); did you mean 'string'?",
		"string.fromat(\n'a')":                  "1: attempt to call field 'fromat' (a nil value); did you mean 'format'?",
		"minute = 1 x = 5 * minutes":            "1: attempt to perform arithmetic on global 'minutes' (a nil value); did you mean 'minute'?",
		"t = {} x = t.n + 1":                    "1: attempt to perform arithmetic on field 'n' (a nil value)",
		"for k in {} do end":                    "1: attempt to loop over",
		"\nerror({})":                           "2: error raised with a table value",
		"\nerror('bare', 0)":                    "2: bare",
		"\nrefuse()":                            "2: 127.0.0.1:53: 100%d refused",
		"\ncrash()":                             "2: internal error: oops",
		"os.exit(1)":                            "1: os.exit is not available",
		"require('ffi')":                        "1: module 'ffi' is not available: it belongs to LuaJIT",
		"x = ('x'):rep(1e10)":                   "1: string would be larger than 256 MB",
		"function f() f() end f()":              "1: stack overflow",
		"function f() assert(pcall(f)) end f()": "1: stack overflow",
		"function f() coroutine.wrap(f)() end f()":    "1: stack overflow",
		"x = " + strings.Repeat("not ", 5000) + "nil": "1: code nests more than",
	} {
		if _, err := evaluate(s, time.Minute, source); err == nil || !strings.HasPrefix(err.Error(), "test.lua:"+want) {
			t.Errorf("%.40q: got %v, want %s", source, err, want)
		}
	}
}

func TestIncompleteInputIsToldApart(t *testing.T) {
	t.Parallel()
	for source, want := range map[string]bool{
		"for i = 1, 2 do": true, "x = {": true, "x = [[a": true, "x = 1 +": true,
		"x = 'a": false, "x = }": false, "x = 1": false, "if x then = ": false,
	} {
		if got := errors.Is(CheckSyntax(source, "test"), ErrIncomplete); got != want {
			t.Errorf("%q: incomplete is %v", source, got)
		}
	}
}

func TestLuaJITExtensions(t *testing.T) {
	t.Parallel()
	s := newState(t)
	expect(t, s, `return '\x41\u{e9}', ('a'):rep(3, '-'), xpcall(math.max, print, 1, 2)`, "Aé,a-a-a,true,2")
	expect(t, s, `return load('return x', 'c', 't', { x = 4 })(), 2^53`, "4,9007199254740992")
	expect(t, s, `local bit = require('bit')
		return bit.band(0xff, 0x3c, 0x0f), bit.bnot(0), bit.lshift(1, 31), bit.rshift(-1, 28), bit.arshift(-256, 4),
			bit.tobit(2^32 + 5), bit.tohex(-2, -4), bit.tohex(bit.bswap(0x12345678)), bit.rol(0x80000001, 1)`,
		"12,-1,-2147483648,15,-16,5,FFFE,78563412,3")
	expect(t, s, `for i = 1, 3 do if i < 3 then goto continue end do return i end ::continue:: end`, "3")
}

func FuzzCompile(f *testing.F) {
	for _, seed := range []string{"local a, b = 1, 2; a, b = b, a", `x = '\x41\z  \u{1}' --[==[ ]==]`, "for k in f do break end"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, source string) {
		if err := CheckSyntax(source, "f"); err != nil && (!hasPosition(err.Error()) || strings.Contains(err.Error(), "cannot be compiled: runtime")) {
			t.Errorf("%q: %v", source, err)
		}
	})
}

func FuzzStringLibrary(f *testing.F) {
	f.Add("a(b)c", "%f[%w](.-)%b()%1")
	f.Add("12", "%-5.2s %q %x")
	s := newState(f)
	chunk, _ := s.LoadString(`local s, p = ...
		for _, f in ipairs{ string.find, string.match, function() return s:gsub(p, p) end, function() return p:format(s, s) end } do
			local ok, why = pcall(f, s, p)
			assert(ok or not why:find('internal error', 1, true), why)
		end`, "f")
	f.Fuzz(func(t *testing.T, subject, pattern string) {
		var failed *Error
		if _, err := s.Call(time.Second, chunk, lua.LString(subject), lua.LString(pattern)); errors.As(err, &failed) && !failed.Timeout {
			t.Error(err)
		}
	})
}
