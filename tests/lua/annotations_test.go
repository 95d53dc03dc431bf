package lua_test

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

var update = flag.Bool("update", false, "rewrite examples/editor/hearth.lua")

func TestAnnotationsMatchTheBindings(t *testing.T) {
	t.Parallel()
	h := harness.Start(t, idle(t))
	live := harness.Run(t, "ctl", "-s", h.Socket, "annotations()").Stdout
	if *update {
		if err := os.WriteFile(filepath.Join(harness.Root(t), "examples/editor/hearth.lua"), []byte(live), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if readExample(t, "editor/hearth.lua") != live {
		t.Error("examples/editor/hearth.lua is out of date: go test ./tests/lua -run Annotations -update")
	}
	// Run in an empty world, the file must define every global that plain Lua lacks.
	h.WriteFile("hearth.lua", live)
	var missing any
	h.EvalJSON(`(function()
		local declared, missing = {}, {}
		setfenv(assert(loadfile('hearth.lua')), setmetatable({}, { __index = declared, __newindex = function(_, k, v) declared[k] = v or true end }))()
		for name in (' _G _VERSION assert bit collectgarbage coroutine debug dofile error getfenv getmetatable io ipairs load loadfile'
			.. ' loadstring math module newproxy next os package pairs pcall print rawequal rawget rawset require select setfenv'
			.. ' setmetatable string table tonumber tostring type unpack xpcall'):gmatch('%S+') do declared[name] = true end
		for name in pairs(getmetatable(_G).__index) do if not declared[name] then table.insert(missing, name) end end
		for name in pairs(_G) do if not declared[name] then table.insert(missing, name) end end
		return table.concat(missing, ' ')
	end)()`, &missing)
	if missing != "" {
		t.Errorf("these globals have no annotation: %s", missing)
	}
}

// annotatedFields returns a Lua table of a class's fields, each with the protocol that it is for, or "".
func annotatedFields(t *testing.T, class string) string {
	t.Helper()
	_, rest, _ := strings.Cut(readExample(t, "editor/hearth.lua"), "---@class hearth."+class+"\n")
	block, _, _ := strings.Cut(rest, "\n\n")
	var fields []string
	for _, match := range regexp.MustCompile(`(?m)^---@field (\w+)(?:.* (DNS|RESP|HTTP): )?`).FindAllStringSubmatch(block, -1) {
		fields = append(fields, fmt.Sprintf("%s = %q", match[1], strings.ToLower(match[2])))
	}
	if len(fields) == 0 {
		t.Fatalf("class %s has no fields", class)
	}
	return "{ " + strings.Join(fields, ", ") + " }"
}

func TestAnnotationsOfHooksMatchWhatHooksGet(t *testing.T) {
	t.Parallel()
	s := startSite(t, `modules = { 'm' }`, module(fmt.Sprintf(`
		M.wrong, M.checked = '', 0
		local function check(protocol, view, fields)
			for name, only in pairs(fields) do
				if (view[name] ~= nil) ~= (only == '' or only == protocol) then M.wrong = M.wrong .. ' ' .. protocol .. ':' .. name end
			end
			M.checked = M.checked + 1
		end
		check('', ttl_table(), %s)
		for name in pairs(%s) do M.hooks[name] = function() return true end end
		function M.hooks.finish(req) check(req.protocol, req, %s) end
		function M.hooks.hit(req, entry) check(req.protocol, entry, %s) end
		function M.hooks.response(req, res) check(req.protocol, res, %s) end
		function M.hooks.store(req, entry) entry.ttl = 100 M.hooks.hit(req, entry) end`,
		annotatedFields(t, "TTLTable"), annotatedFields(t, "Hooks"), annotatedFields(t, "Request"), annotatedFields(t, "Entry"),
		annotatedFields(t, "Response"))))
	s.redis.CLI("set", "a", "1")
	s.askEach("a", 2)
	s.waitFor("m.checked >= 19")
	s.expect("fields that are annotated wrongly", s.Eval("m.wrong"), "''")
}

func TestEachLibraryHasAFileForRequire(t *testing.T) {
	t.Parallel()
	files := []string{"http.lua", "redis.lua", "dns.lua", "crypto.lua", "encoding.lua", "re.lua", "ip.lua", "metrics.lua", "test.lua"}
	for _, file := range files {
		class := "hearth.lib." + strings.TrimSuffix(file, ".lua") + "\n"
		if !strings.Contains(readExample(t, "editor/hearth/"+file), "---@type "+class) || !strings.Contains(readExample(t, "editor/hearth.lua"), "---@class "+class) {
			t.Errorf("editor/hearth/%s leads to no class", file)
		}
	}
}
