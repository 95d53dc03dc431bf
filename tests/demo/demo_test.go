package demo

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

// start waits for the last line of the guide.
func start(t *testing.T) (demo *harness.Process, console io.Writer) {
	t.Helper()
	cmd := harness.Command(t, "demo")
	console, err := cmd.StdinPipe()
	if err != nil {
		t.Fatal(err)
	}
	demo = harness.Spawn(t, cmd)
	demo.WaitLog("quit()")
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(demo.Log())
		}
	})
	return demo, console
}

// printed returns what the pattern's group matches in the guide.
func printed(t *testing.T, demo *harness.Process, pattern string) string {
	t.Helper()
	match := regexp.MustCompile(`(?m)^  ` + pattern + `$`).FindStringSubmatch(demo.Log())
	if match == nil {
		t.Fatalf("the guide has no line like %s", pattern)
	}
	return match[1]
}

// try runs a line of the guide as it stands.
func try(t *testing.T, demo *harness.Process, pattern string) string {
	t.Helper()
	words := strings.Fields(printed(t, demo, "("+pattern+")"))
	if words[0] == "curl" {
		words = append(words, "--noproxy", "*")
	}
	return harness.Tool(t, words[0], words[1:]...).Stdout
}

func stats(t *testing.T, demo *harness.Process) (values map[string]float64) {
	t.Helper()
	if err := json.Unmarshal([]byte(harness.Curl(t, printed(t, demo, `Dashboard +(\S+)`)+"stats").Body), &values); err != nil {
		t.Fatal(err)
	}
	return values
}

func TestEveryModuleActsAndTheGuideIsTrue(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	demo, console := start(t)
	if got := try(t, demo, `dig .*www.demo.*`); !strings.Contains(got, "192.0.2.") {
		t.Errorf("dig: %s", got)
	}
	if got := try(t, demo, `dig .*signed.*`); !strings.Contains(got, " ad;") || !strings.Contains(got, "198.51.100.3") {
		t.Errorf("dig: %s", got)
	}
	if got := try(t, demo, `dig .*expired.*`); !strings.Contains(got, "SERVFAIL") || !strings.Contains(got, "EDE: 7") {
		t.Errorf("dig: %s", got)
	}
	if got := try(t, demo, `redis-cli .* GET .*`); !strings.Contains(got, "red:") {
		t.Errorf("redis-cli: %s", got)
	}
	for request, want := range []string{"fwd=", "fwd=", "; stored", "; hit"} {
		if got := try(t, demo, `curl .*`); !strings.Contains(got, want) || request < 2 && strings.Contains(got, "; stored") {
			t.Errorf("curl number %d lacks %q:\n%s", request+1, want, got)
		}
	}
	harness.Eventually(t, "the leaderboard is hot", func() bool {
		return strings.Contains(try(t, demo, `redis-cli .* QUERYCACHE KEYS`), "leaderboard")
	})
	for _, name := range []string{
		"resp.requests.hit", "plugin.cache_promote.demo.cache_hits", "plugin.cache_promote.demo.lru_miss",
		"predict.expiring.used", "predict.period.used", "predict.follows.used",
	} {
		harness.Eventually(t, name+" rises", func() bool { return stats(t, demo)[name] > 0 })
	}

	lines := regexp.MustCompile(`(?s)Lua console:\s*(.*quit\(\)\n)`).FindStringSubmatch(demo.Log())[1]
	guide := len(demo.Log())
	config := printed(t, demo, `Config +(\S+)`)
	fmt.Fprint(console, lines)
	if code := demo.Wait(); code != 0 {
		t.Errorf("quit() gave exit code %d", code)
	}
	if replies := demo.Log()[guide:]; !strings.Contains(replies, "predict.epoch") || !strings.Contains(replies, "result NOERROR, secure") ||
		regexp.MustCompile(`\bERROR|(error|warning):`).MatchString(replies) {
		t.Errorf("the console said:\n%s", replies)
	}
	if _, err := os.Stat(filepath.Dir(config)); err == nil {
		t.Error("the demo left its folder behind")
	}
}

func TestPortsInUseAreAvoided(t *testing.T) {
	t.Parallel()
	if !harness.InNamespace(t) {
		return
	}
	for _, port := range []int{5300, 6380, 8080, 8453} {
		taken, err := net.Listen("tcp", harness.Addr(port))
		if err != nil {
			t.Fatal(err)
		}
		defer taken.Close()
	}
	demo, _ := start(t)
	for _, protocol := range []string{"dns", "resp", "http"} {
		harness.Eventually(t, protocol+" has hits", func() bool { return stats(t, demo)[protocol+".requests.hit"] > 0 })
	}
	demo.Signal(syscall.SIGINT)
	if code := demo.Wait(); code != 0 {
		t.Errorf("SIGINT gave exit code %d", code)
	}
}
