// Package guides_test runs the config of each page in docs/guides against real origins.
// Each test has a network namespace with only loopback, so it can use the page's own addresses and ports.
package guides_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

// isolated is harness.InNamespace, with more addresses on the loopback interface.
func isolated(t *testing.T, addresses ...string) bool {
	t.Helper()
	t.Parallel()
	if !harness.InNamespace(t) {
		return false
	}
	for _, address := range addresses {
		run(t, "ip", "address", "add", address+"/32", "dev", "lo")
	}
	return true
}

// block returns a guide's first code block in a language. Each pair of changes is a text that it must hold, and what replaces it.
func block(t *testing.T, guide, language string, changes ...string) string {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(harness.Root(t), "docs", "guides", guide))
	assert.NoError(t, err)
	_, rest, _ := strings.Cut(string(page), "```"+language+"\n")
	text, _, found := strings.Cut(rest, "```")
	if !found {
		t.Fatalf("%s has no block of %s", guide, language)
	}
	for i := 0; i < len(changes); i += 2 {
		if !strings.Contains(text, changes[i]) {
			t.Fatalf("%s no longer has %s", guide, changes[i])
		}
	}
	return strings.NewReplacer(changes...).Replace(text)
}

func run(t *testing.T, program string, args ...string) string {
	t.Helper()
	result := harness.Tool(t, program, args...)
	if result.Code != 0 {
		t.Fatalf("%s %q: %s", program, args, result.Output())
	}
	return result.Stdout
}
