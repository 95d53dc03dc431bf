// Package compat_test checks that every name of the last release is still there.
// tests/apidiff does the same for exported Go. To add the names of a new release,
// run the test with HEARTH_RELEASE=1.
package compat_test

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
	"github.com/hearthcache/hearth/tests/internal/site"
)

const releasedNames = "testdata/released.txt"

func TestReleasedNamesRemain(t *testing.T) {
	if !harness.InNamespace(t) { // some modules may reach outward
		return
	}
	text, err := os.ReadFile(releasedNames)
	if err != nil {
		t.Fatal(err)
	}
	released := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	h := startWithEverything(t)
	present := slices.Concat(luaNames(t, h), metricNames(t, h), flagNames(t))
	for _, name := range released {
		if !slices.Contains(present, name) {
			t.Errorf("gone since the release: %s", name)
		}
	}
	if os.Getenv("HEARTH_RELEASE") != "" {
		all := slices.Compact(slices.Sorted(slices.Values(append(released, present...))))
		if err := os.WriteFile(releasedNames, []byte(strings.Join(all, "\n")+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
	} else if len(released) == 0 {
		t.Error("no name is listed")
	}
}

func startWithEverything(t *testing.T) *harness.Hearth {
	front, origins := site.Ports{DNS: 5300, RESP: 6380, HTTP: 8080}, site.Start(t)
	h := harness.Start(t, site.Config(front, origins.Ports())+`
		net.listen('127.0.0.1', 8453, { kind = 'webmgmt' })
		modules = { 'predict', 'stats', 'serve_stale', 'hints', 'view', 'http', query_cache = { enabled = 1 },
			cache_promote = { policy = 'lru', hits = 1, stats_enable_with_id = 'id' }, shared_cache = { address = '127.0.0.1:1' } }`)
	site.NewClient(t, front, harness.Patience).Must(t, 2, 4)
	return h
}

func find(pattern, text, prefix string) (names []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		names = append(names, prefix+match[1])
	}
	return names
}

// luaNames reads the annotations, which list properties too, and then walks the globals.
func luaNames(t *testing.T, h *harness.Hearth) []string {
	names := find(`(?m)^(?:function )?([\w.:]+)(?:\(| = )`, harness.Run(t, "ctl", "-s", h.Socket, "annotations()").Stdout, "lua ")
	// The annotations give settings as fields of a class, and a walk does not see them.
	names = append(names, find(`(?m)^(\w+\.\w+)(?: = |$)`, harness.Run(t, "ctl", "-s", h.Socket, "help('settings')").Stdout, "lua ")...)
	var walked []string
	h.EvalJSON(`(function()
		local names = {}
		local function walk(t, prefix, depth)
			for key, value in pairs(t) do
				if type(key) == 'string' and key ~= '_G' and key ~= 'env' and key ~= 'loaded' then
					table.insert(names, 'lua ' .. prefix .. key)
					if type(value) == 'table' and depth < 3 then walk(value, prefix .. key .. '.', depth + 1) end
				end
			end
		end
		walk(_G, '', 1)
		walk(getmetatable(_G).__index, '', 1)
		return names
	end)()`, &walked)
	return append(names, walked...)
}

func metricNames(t *testing.T, h *harness.Hearth) []string {
	page := harness.Curl(t, "http://127.0.0.1:8453/metrics").Body
	names := find(`(?m)^# ((?:HELP|TYPE) .*)`, page, "metric ")
	for name := range h.Stats() {
		names = append(names, "stat "+name)
	}
	withoutValues := regexp.MustCompile(`="[^"]*"`).ReplaceAllString(page, "")
	return append(names, find(`(?m)^(\w+\{.*\}) `, withoutValues, "labels ")...)
}

func flagNames(t *testing.T) (names []string) {
	commands := find(`(?m)^  hearth ([a-z]+)`, harness.Run(t, "--help").Stdout, "")
	for _, command := range append(commands, "") {
		_, flags, _ := strings.Cut(harness.Run(t, strings.Fields(command+" --help")...).Stdout, "\nFlags:")
		typed := strings.TrimSpace("hearth " + command)
		names = append(names, "command "+typed)
		names = append(names, find(`(?m)^ +((?:-\w, )?--[\w-]+)`, flags, fmt.Sprintf("flag %s ", typed))...)
	}
	return names
}
