package docs_test

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

var update = flag.Bool("update", false, "write the declared defaults into the docs' tables of settings")

// declaredSettings maps the names that help('settings') lists to their defaults.
func declaredSettings(t *testing.T) map[string]string {
	t.Helper()
	h := harness.Start(t, fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'webmgmt' })", harness.Port(t)))
	_, list, _ := strings.Cut(harness.Run(t, "ctl", "-s", h.Socket, "help('settings')").Stdout, "\n\n")
	defaults := map[string]string{}
	for line := range strings.Lines(list) {
		name, usual, _ := strings.Cut(strings.TrimSpace(line), " = ")
		defaults[name] = usual
	}
	if _, listed := defaults["cache.size"]; !listed {
		t.Fatalf("help('settings') lists %v", defaults)
	}
	return defaults
}

// prefixesOf returns what a page's tables may leave out of the names of settings.
func prefixesOf(page string) []string {
	own := map[string][]string{
		"docs/configuration.md":            {"net.listen: ", "net.tls: "},
		"docs/certificates.md":             {"net.tls: acme.", "net.tls: "},
		"docs/dashboard.md":                {"http.", "net.metrics_push: "},
		"docs/protocols/dns-blocklists.md": {"policy.blocklist: "},
		"docs/protocols/dns-resolver.md":   {"prefill.config: "},
		"docs/protocols/dns-rewriting.md":  {"dns64.config: "},
		"docs/protocols/dns-upstreams.md":  {"policy.FORWARD: "},
		"docs/protocols/http.md":           {"remap.", "remap.add: "},
		"docs/protocols/resp.md":           {"resp.", "resp.upstream: "},
	}[page]
	return append(own, "", strings.TrimSuffix(filepath.Base(page), ".md")+".")
}

// Every declared setting is named in the first column of some table. Where the second
// column is headed "default", it holds the declared default, and a bare name must be declared.
func TestTablesOfSettingsFollowTheDeclarations(t *testing.T) {
	t.Parallel()
	defaults := declaredSettings(t)
	unlisted := maps.Clone(defaults)
	for _, p := range readPages(t) {
		path := filepath.Join(harness.Root(t), p.name)
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		lines, hasDefaults := strings.Split(string(text), "\n"), false
		for i, line := range lines {
			cells := strings.SplitN(line, "|", 4)
			if len(cells) < 4 || cells[0] != "" {
				hasDefaults = false
				continue
			}
			hasDefaults = hasDefaults || strings.EqualFold(cells[2], " default ") && p.name != "docs/limits.md"
			names, err := settingsIn(cells[1], prefixesOf(p.name), defaults)
			for _, name := range names {
				delete(unlisted, name)
			}
			if !hasDefaults {
				continue
			}
			if usual := defaultsCell(names, defaults); usual != "" && strings.ReplaceAll(usual, "`", "") != strings.ReplaceAll(cells[2], "`", "") {
				cells[2] = usual
			}
			right := strings.Join(cells, "|")
			if err != nil {
				t.Errorf("%s:%d: %v", p.name, i+1, err)
			} else if lines[i] = right; right != line && !*update {
				t.Errorf("%s:%d: the row should be as follows (-update writes it):\n%s", p.name, i+1, right)
			}
		}
		if corrected := strings.Join(lines, "\n"); *update && corrected != string(text) {
			if err := os.WriteFile(path, []byte(corrected), 0o600); err != nil {
				t.Fatal(err)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(unlisted)) {
		t.Errorf("%s is in no table of the docs", name)
	}
}

// settingsIn returns the settings that a cell names. Calls and modules may be among them.
func settingsIn(cell string, prefixes []string, defaults map[string]string) (names []string, err error) {
	for _, match := range regexp.MustCompile("(?:^|,) `([\\w.]+)([^`]*)`").FindAllStringSubmatch(cell, -1) {
		before := len(names)
		for _, prefix := range prefixes {
			if _, declared := defaults[prefix+match[1]]; declared {
				names = append(names, prefix+match[1])
				break
			}
		}
		for _, option := range regexp.MustCompile(`(\w+) =`).FindAllStringSubmatch(match[2], -1) { // `cache.share{ dns = 1 }`
			names = append(names, match[1]+": "+option[1])
		}
		if len(names) == before && match[2] == "" {
			err = fmt.Errorf("%s is not a declared setting", match[1])
		}
	}
	return names, err
}

// defaultsCell is empty if no default is declared, or one is too long for a table.
func defaultsCell(names []string, defaults map[string]string) string {
	const longest = 40
	var usual []string
	for _, name := range names {
		if text := defaults[name]; len(text) > longest {
			return ""
		} else if text != "" {
			usual = append(usual, "`"+text+"`")
		}
	}
	if len(usual) == 0 {
		return ""
	}
	return " " + strings.Join(slices.Compact(usual), ", ") + " "
}
