package server_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

func expectResult(t *testing.T, result harness.Result, code int, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if result.Code != code || !strings.Contains(result.Output(), text) {
			t.Fatalf("want exit code %d and %q, got %d:\n%s", code, text, result.Code, result.Output())
		}
	}
}

func TestStatusReloadAndStopActOnTheRunningServer(t *testing.T) {
	t.Parallel()
	port := harness.Port(t)
	config := fmt.Sprintf("net.listen('127.0.0.1', %d, { kind = 'http' }) modules = { 'predict' }", port)
	h := harness.Start(t, config)
	run := func(command string) harness.Result { return harness.Run(t, command, "-s", h.RunDir) }
	harness.Curl(t, "http://"+harness.Addr(port)+"/")
	h.WaitStat("http.requests.answered", 1)
	expectResult(t, run("status"), 0, "is running as process", "http "+harness.Addr(port), "predict", "loaded at", "requests: 1,")

	h.WriteConfig("net.lisen()")
	expectResult(t, run("reload"), 1, "lisen")
	expectResult(t, run("status"), 0, "FAILED")
	if h.Stat("config.last_reload_successful") != 0 || h.Stat("config.last_reload_timestamp_seconds") == 0 {
		t.Errorf("after a failed reload: %v", h.Stats())
	}
	h.WriteConfig(config)
	expectResult(t, run("reload"), 0, "reloaded")
	if h.Stat("config.last_reload_successful") != 1 {
		t.Error("a good reload still counts as failed")
	}

	expectResult(t, run("stop"), 0, "stopped")
	if _, err := os.Stat(filepath.Join(h.RunDir, "snapshot")); err != nil {
		t.Errorf("stop returned before the cache was saved: %v", err)
	}
	if code := h.Wait(); code != 0 {
		t.Errorf("the server ended with %d", code)
	}
	for _, command := range []string{"status", "reload", "stop"} {
		expectResult(t, run(command), 3, "no server is listening")
	}
}

func TestCommandsFindTheDemo(t *testing.T) {
	t.Parallel()
	if _, err := os.Stat("/var/lib/hearth"); err == nil {
		t.Skip("the commands would also find this machine's own service")
	}
	temporary, folder := harness.TempDir(t), harness.TempDir(t)
	command := func(args ...string) *exec.Cmd {
		cmd := harness.Command(t, args...)
		cmd.Dir, cmd.Env = folder, append(cmd.Env, "TMPDIR="+temporary, "HEARTH_SOCKET=")
		return cmd
	}
	startDemo := func() *harness.Process {
		demo := harness.Spawn(t, command("demo", "-n"))
		demo.WaitLog("control.sock")
		return demo
	}
	expectResult(t, harness.Exec(t, command("status")), 3, "no server is listening")
	if left, _ := os.ReadDir(folder); len(left) > 0 {
		t.Errorf("status made %v", left)
	}
	first := startDemo()
	expectResult(t, harness.Exec(t, command("ctl", "1 + 1")), 0, "2")
	second := startDemo()
	expectResult(t, harness.Exec(t, command("stop")), 3, "several servers", "-s "+temporary)
	second.Kill()
	expectResult(t, harness.Exec(t, command("stop")), 0, "stopped")
	if code := first.Wait(); code != 0 {
		t.Errorf("the demo ended with %d", code)
	}
}
