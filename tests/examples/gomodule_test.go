package examples

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// buildOutside follows docs/go-modules.md, but takes dependencies only from the module cache.
func buildOutside(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	harness.WriteFiles(t, dir, map[string]string{
		"main.go": read(t, "examples/gomodule/main.go"), "go.sum": read(t, "go.sum"),
		"go.mod": strings.Replace(read(t, "go.mod"), "module github.com/hearthcache/hearth", "module example.com/myhearth", 1),
	})
	for _, args := range [][]string{
		{"mod", "edit", "-replace", "github.com/hearthcache/hearth=" + harness.Root(t), "-require", "github.com/hearthcache/hearth@v0.0.0"},
		{"build", "-trimpath", "-ldflags=-s", "-o", "myhearth"},
	} {
		cmd := exec.Command("go", args...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "CGO_ENABLED=0", "GOPROXY=off")
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", cmd, err, output)
		}
	}
	return filepath.Join(dir, "myhearth")
}

func TestGoModuleBuiltOutsideTheCheckout(t *testing.T) {
	t.Parallel()
	binary, port := harness.Custom(buildOutside(t)), harness.Port(t)
	origin := harness.StartNginx(t, `add_header Cache-Control max-age=600; return 200 "$request_uri";`)
	h := harness.Start(t, fmt.Sprintf(`net.listen('127.0.0.1', %d, { kind = 'http' })
		remap.add('/', '%s/')
		modules = { size_limit = { limit = '1 kB' } }`, port, origin.URL), binary)
	large := "/" + strings.Repeat("x", 2000)
	expectFetches := func(want int) {
		t.Helper()
		for _, path := range []string{"/small", large, "/small", large} {
			harness.Curl(t, "http://"+harness.Addr(port)+path)
		}
		if got := len(origin.Requests()); got != want {
			t.Fatalf("the origin was asked %d times, want %d", got, want)
		}
	}
	expectFetches(3)
	h.WaitStat("size_limit.refused", 2)
	h.Do("size_limit.config({ limit = '1 MB' })")
	expectFetches(4)
	if result := harness.Check(t, "modules = { size_limit = { limt = 1 } }", binary); !strings.Contains(result.Output(), "did you mean 'limit'") {
		t.Errorf("a misspelt option gave: %s", result.Output())
	}
}
