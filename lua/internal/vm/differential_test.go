package vm

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// compare runs a script here and under lua5.1, and reports the lines that differ.
func compare(t *testing.T, path string) {
	t.Helper()
	if _, err := exec.LookPath("lua5.1"); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatal("lua5.1 is not installed")
		}
		t.Skip("lua5.1 is not installed")
	}
	want, err := exec.CommandContext(t.Context(), "lua5.1", path).CombinedOutput()
	if err != nil {
		t.Fatalf("lua5.1: %v\n%s", err, want)
	}
	var got bytes.Buffer
	s := New(Options{Stdout: &got})
	defer s.Close()
	fn, err := s.LoadFile(path)
	if err == nil {
		_, err = s.Call(5*time.Minute, fn)
	}
	if err != nil {
		t.Fatal(err)
	}
	gotLines, wantLines := strings.Split(got.String(), "\n"), strings.Split(string(want), "\n")
	if len(gotLines) != len(wantLines) {
		t.Errorf("printed %d lines, want %d", len(gotLines), len(wantLines))
	}
	for i, reported := 0, 0; i < min(len(gotLines), len(wantLines)) && reported < 10; i++ {
		if gotLines[i] != wantLines[i] {
			t.Errorf("\n got %s\nwant %s", gotLines[i], wantLines[i])
			reported++
		}
	}
}

func compareSource(t *testing.T, source string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "generated.lua")
	if err := os.WriteFile(path, []byte(source), 0o600); err != nil {
		t.Fatal(err)
	}
	compare(t, path)
}

func TestAgreesWithLua(t *testing.T) {
	t.Parallel()
	compare(t, filepath.Join("testdata", "reference.lua"))
	compare(t, filepath.Join("testdata", "libraries.lua"))
}

func TestSystemLibrariesAgreeWithLua(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"dkjson", "pl/pretty"} {
		if _, err := os.Stat("/usr/share/lua/5.1/" + name + ".lua"); err != nil && os.Getenv("CI") != "true" {
			t.Skip("lua-dkjson and lua-penlight are not both installed")
		}
	}
	compareSource(t, `
		local json, pretty = require('dkjson'), require('pl.pretty')
		print(json.encode((json.decode('[1.5, "\\u00e9", {"a": [true, -2e3]}]'))))
		print(pretty.write(pretty.read('{ 1, "two", { x = 3 } }'), ''))
		print(pretty.read('{ os.exit() }') == nil, require('pl.stringx').title('a b'))`)
}

// generator writes random Lua from a grammar. E, C, V and S stand for an expression,
// a condition, an assignable variable and a statement.
type generator struct{ *rand.Rand }

func (g generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g generator) expand(template string, depth int) string {
	var out strings.Builder
	for _, c := range template {
		switch {
		case c == 'V':
			out.WriteString(g.pick("a", "b", "c", "p", "up", "global", "t.x", "t[1]"))
		case c == 'E' && depth <= 0:
			out.WriteString(g.expand(g.pick("V", "V", "V", "nil", "false", "true", "1", "2", "'s'", "..."), 0))
		case c == 'E':
			out.WriteString(g.expand(g.pick("V", "E and E", "E or E", "(E and E)", "(E or E)", "not E", "(E == E)",
				"(E ~= E)", "id(E, E)", "(id(E))", "n(E) + n(E)", "(n(E) < n(E))", "(n(E) .. n(E))", "#{ 1, 2, k = E }",
				"({ E, E })[2]", "(function(...) return E end)(E)", "(t or E).x", "t[E and 1 or 'x']"), depth-1-g.IntN(2)))
		case c == 'S' && depth <= 0:
			out.WriteString(g.expand(g.pick("V = E;", "V = E;", "a, b = E, E;", "c, t.x, up = E, E;", "p, global = E, E, E;", "local b, c = E;", "local a = E;"), 2))
		case c == 'S':
			out.WriteString(g.expand(g.pick("S S", "S S", "if E then S else S end", "do S S end", "for i = 1, 2 do S end",
				"while true do S if 1 then local z = E; keep(function() return z, a end) break end end",
				"repeat S until E or true", "pcall(function(...) S error() end);", "keep(function() return b, c end) S"), depth-1))
		default:
			out.WriteRune(c)
		}
	}
	return out.String()
}

func TestRandomProgramsAgreeWithLua(t *testing.T) {
	t.Parallel()
	g := generator{rand.New(rand.NewPCG(1, 2))}
	var script strings.Builder
	for range 1000 {
		fmt.Fprintf(&script, "run[==[%s]==]\n", g.expand("S S", 3))
	}
	compareSource(t, `
		function id(...) return ... end
		function n(v) return type(v) == 'number' and v % 100 or 0 end
		function keep(f) kept[#kept + 1] = f end
		function run(body)
			global, kept = 'g', {}
			local f = assert(loadstring('local up = 9 return function(p, ...) local a, b, c, t = 3, nil, false, { 4 } '
				.. body .. ' return a, b, c, p, up, global, t.x, t[1] end'))()
			local results = { pcall(f, 5, 6, 7) }
			for i = 1, 9 do results[i] = tostring(results[i]) end
			for _, k in ipairs(kept) do local x, y = k(); results[#results + 1] = tostring(x) .. tostring(y) end
			print(results[1] == 'true' and table.concat(results, ' ') or 'failed', body)
		end
	`+script.String())
}

func TestRandomPatternsAgreeWithLua(t *testing.T) {
	t.Parallel()
	g := generator{rand.New(rand.NewPCG(3, 4))}
	var script strings.Builder
	for range 2000 {
		var subject, pattern strings.Builder
		for range g.IntN(8) {
			subject.WriteString(g.pick("a", "a", "b", "A", "1", "-", " ", "(", ")", "."))
		}
		for range 1 + g.IntN(5) {
			pattern.WriteString(g.pick("a", "b", ".", "%a", "%W", "%d", "%p", "[%w-_]", "[^a-b]", "[a-]", "*", "+", "-", "?",
				"(", ")", "()", "(.)", "(a*)", "^", "$", "%1", "%b()", "%f[%w]", "%.", "[", "%"))
		}
		fmt.Fprintf(&script, "run(%q, %q)\n", &subject, &pattern)
	}
	compareSource(t, `
		local function show(ok, ...) if ok then print(...) else print('failed') end end
		function run(s, p)
			show(pcall(function() return s, p, s:find(p) end))
			show(pcall(function() return s, p, s:match(p, -3) end))
			show(pcall(function() return s, p, s:gsub(p, '<%1>') end))
			show(pcall(function() local all = '' for m in s:gmatch(p) do all = all .. m .. ',' end return s, p, all end))
		end
	`+script.String())
}
