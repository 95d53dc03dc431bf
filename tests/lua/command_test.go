package lua_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// The files in testdata test the hooks and the libraries through the wire.
func TestLuaTestsPass(t *testing.T) {
	t.Parallel()
	examples, _ := filepath.Glob(filepath.Join(harness.Root(t), "examples/modules/*_test.lua"))
	own, _ := filepath.Glob(filepath.Join(harness.Root(t), "tests/lua/testdata/*_test.lua"))
	if len(examples) < 6 || len(own) == 0 {
		t.Fatalf("found only %q and %q", examples, own)
	}
	for _, file := range append(examples, own...) {
		t.Run(filepath.Base(file), func(t *testing.T) {
			t.Parallel()
			if got := harness.Run(t, "test", file); got.Code != 0 || !strings.HasSuffix(got.Stdout, " passed, 0 failed\n") {
				t.Errorf("exit code %d:\n%s", got.Code, got.Output())
			}
		})
	}
}

func TestFailingTestsNameFileAndLine(t *testing.T) {
	t.Parallel()
	const head = "local test = require('hearth.test')\n"
	inCase := func(body string) string { return head + "test.case('c', function()\n" + body + "\nend)" }
	for source, want := range map[string]string{
		inCase(`test.equal({ test.http('/').status }, { 404 }, 'status')`):    "a_test.lua:3: status: got { 200 }, want { 404 }",
		inCase(`return test.match('abc', '^b')`):                              "a_test.lua:",
		inCase(`assert(false, 'no luck')`):                                    "a_test.lua:3: no luck",
		inCase(`test.htp('/')`):                                               "a_test.lua:3: attempt to call field 'htp'",
		inCase(`test.http('/', { header = {} })`):                             "a_test.lua:3: test.http has no option 'header'",
		inCase(`test.advance('soon')`):                                        "a_test.lua:3: test.advance: the time must be a duration",
		inCase(`test.origin.http = function() error('x') end test.http('/')`): "a_test.lua:3: x",
		inCase(`test.origin.dns = function() return 'x' end test.dns('a')`):   "is not a record",
		inCase(`modules = { 'broken' } test.dns('a.example')`):                "broken.lua:2: oops",
		inCase(`worker.sleep(100)`):                                           "stopped after 3s",
		head + "test.equal(1, 2)":                                             "a_test.lua:2: got 1, want 2",
		head + "if then":                                                      "a_test.lua:2: syntax error",
		head + "modules = { 'absent' }":                                       "a_test.lua:2: module 'absent' not found",
		head:                                                                  "the file tests nothing",
	} {
		dir := harness.TempDir(t)
		harness.WriteFiles(t, dir, map[string]string{"tests/a_test.lua": source, "modules/broken.lua": "return { hooks = { request = function()\nerror('oops') end } }"})
		args := []string{"test", filepath.Join(dir, "tests")}
		if strings.Contains(source, "sleep") {
			args = append(args, "--timeout", "3s")
		}
		if got := harness.Run(t, args...); got.Code != 1 || !strings.Contains(got.Stdout, want) || !strings.HasSuffix(got.Stdout, "0 passed, 1 failed\n") {
			t.Errorf("%s\ngives %d, and not %q:\n%s", source, got.Code, want, got.Output())
		}
	}
}

func TestCasesAreApartAndCanBeChosen(t *testing.T) {
	t.Parallel()
	dir := harness.TempDir(t)
	harness.WriteFiles(t, dir, map[string]string{"a_test.lua": `local test = require('hearth.test')
		test.case('first', function() leaked = true test.http('/') error('broken') end)
		test.case('second', function() test.equal({ leaked, test.http('/').outcome }, { nil, 'miss' }) end)`})
	for args, want := range map[string]string{"": "1 passed, 1 failed", "--run sec": "1 passed, 0 failed", "--run third": `no case has "third"`, "absent.lua": "no such file"} {
		got := harness.Run(t, append([]string{"test", dir}, strings.Fields(args)...)...)
		if !strings.Contains(got.Stdout, want) || (got.Code == 0) != (args == "--run sec") {
			t.Errorf("%q gives %d:\n%s", args, got.Code, got.Output())
		}
	}
}

func TestTheGuideToTestingHolds(t *testing.T) {
	t.Parallel()
	block := func(page, start string) string {
		text, err := os.ReadFile(filepath.Join(harness.Root(t), "docs", page))
		if err != nil {
			t.Fatal(err)
		}
		_, rest, _ := strings.Cut(string(text), start+"\n")
		body, _, _ := strings.Cut(rest, "```")
		return body
	}
	command := harness.Command(t, "test", "modules")
	command.Dir = harness.TempDir(t)
	harness.WriteFiles(t, command.Dir, map[string]string{
		"modules/tenants.lua": block("lua.md", "-- modules/tenants.lua"), "modules/tenants_test.lua": block("lua-testing.md", "```lua test"),
	})
	if got, want := harness.Exec(t, command).Output(), block("lua-testing.md", "$ hearth test modules"); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}
