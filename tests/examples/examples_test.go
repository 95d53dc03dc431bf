package examples

import (
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(harness.Root(t), filepath.FromSlash(name)))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// aimed returns an example with only its origin changed.
func aimed(t *testing.T, name, origin, replacement string) string {
	t.Helper()
	text := read(t, "examples/"+name)
	if !strings.Contains(text, origin) {
		t.Fatalf("%s does not name %s", name, origin)
	}
	return strings.ReplaceAll(text, origin, replacement)
}

func TestDNS(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	origin := harness.StartNSD(t, map[string]string{"example.com": "@ A 192.0.2.1\nads A 192.0.2.2"})
	harness.Start(t, aimed(t, "dns.lua", "'9.9.9.9', '149.112.112.112'", "'"+origin.Target+"'"))
	for range 2 {
		for name, want := range map[string]string{"example.com": "192.0.2.1", "printer.home.arpa": "192.168.1.20", "ads.example.com": ""} {
			if got := harness.Kdig(t, 5300, "+short", name); got != want {
				t.Errorf("%s is %q, want %q", name, got, want)
			}
		}
	}
	if got := origin.Queries(); len(got) != 1 {
		t.Errorf("the origin was asked %v", got)
	}
}

func TestRedis(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	origin := harness.StartRedis(t)
	h := harness.Start(t, aimed(t, "redis.lua", "127.0.0.1:6379", origin.Addr))
	origin.CLI("set", "news", "old")
	harness.Eventually(t, "the key turns hot", func() bool {
		harness.Tool(t, "redis-benchmark", "-p", "6380", "-c", "2", "-P", "100", "-n", "4000", "get", "news")
		return h.Stat("resp.requests.hit") > 0
	})
	if got := harness.RedisCLI(t, 6380, "QUERYCACHE", "KEYS"); !strings.Contains(got, "news") {
		t.Errorf("the hot keys are %q", got)
	}
	origin.CLI("set", "news", "new")
	h.WaitStat("resp.evictions.purged", 1)
	if got := harness.RedisCLI(t, 6380, "get", "news"); got != "new" {
		t.Errorf("after a direct write, the value is %q", got)
	}
}

func TestHTTP(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	origin := harness.StartNginx(t, `add_header Cache-Control max-age=600; return 200 $uri;`)
	harness.Start(t, aimed(t, "http.lua", "127.0.0.1:8000", origin.Addr),
		harness.File("remap.config", aimed(t, "remap.config", "127.0.0.1:8000", origin.Addr)))
	for host, want := range map[string]struct {
		path    string
		fetches int
	}{"127.0.0.1:8080": {"/a", 1}, "downloads.example.com:8080": {"/downloads/a", 3}} {
		for range 5 {
			if got := harness.Curl(t, "-H", "Host: "+host, "http://127.0.0.1:8080/a").Body; got != want.path {
				t.Errorf("%s gives %q", host, got)
			}
		}
		if got := origin.Count(want.path); got != want.fetches {
			t.Errorf("%s was fetched %d times, want %d", want.path, got, want.fetches)
		}
	}
}

// A Lua module counts as named when a test loads it, which is by its name without the ending.
func TestEveryExampleIsNamedByATest(t *testing.T) {
	root, tests := os.DirFS(harness.Root(t)), ""
	eachFile := func(folder string, visit func(path string)) {
		if err := fs.WalkDir(root, folder, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				visit(path)
			}
			return err
		}); err != nil {
			t.Fatal(err)
		}
	}
	for _, folder := range []string{"tests", "lua"} {
		eachFile(folder, func(path string) {
			if strings.HasSuffix(path, "_test.go") {
				tests += read(t, path)
			}
		})
	}
	eachFile("examples", func(path string) {
		name := filepath.Base(path)
		if strings.HasPrefix(path, "examples/modules/") {
			name = strings.TrimSuffix(strings.TrimSuffix(name, ".lua"), "_test") // tests/lua runs every *_test.lua
		}
		if !strings.Contains(tests, name) {
			t.Errorf("no test runs %s", path)
		}
	})
}
