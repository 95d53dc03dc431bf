//go:build linux

package install

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/assert"
	"github.com/hearthcache/hearth/tests/internal/harness"
)

// run has no time limit of its own, because a build from an empty cache takes minutes on a busy machine.
func run(t *testing.T, dir string, env []string, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(harness.Need(t, program), args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return string(output)
}

func read(t *testing.T, path ...string) string {
	t.Helper()
	content, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(content)
}

// freshClone commits the working tree to a new repository and clones that, so what git ignores is left behind.
func freshClone(t *testing.T) string {
	t.Helper()
	dir := t.TempDir()
	isolated := []string{"GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_SYSTEM=/dev/null"}
	snapshot := append([]string{"GIT_DIR=" + dir + "/origin.git", "GIT_WORK_TREE=" + harness.Root(t)}, isolated...)
	run(t, dir, isolated, "git", "init", "-q", "--bare", "origin.git")
	run(t, harness.Root(t), snapshot, "git", "add", "-A")
	run(t, harness.Root(t), snapshot, "git", "-c", "user.name=test", "-c", "user.email=test@example.test", "commit", "-qm", "Snapshot")
	run(t, dir, isolated, "git", "clone", "-q", "file://"+dir+"/origin.git", "clone")
	return filepath.Join(dir, "clone")
}

// expectDemo runs the demo in an empty folder, with no PATH and no home.
func expectDemo(t *testing.T, binary string) {
	t.Helper()
	cmd := exec.Command(binary, "demo", "-n")
	cmd.Dir = harness.TempDir(t)
	cmd.Env = []string{"TMPDIR=" + cmd.Dir}
	demo := harness.Spawn(t, cmd)
	demo.WaitLog("redis-cli")
	assert.Contains(t, harness.Kdig(t, 5300, "+short", "www.demo.test"), "192.0.2.")
	assert.Contains(t, harness.RedisCLI(t, 6380, "GET", "leaderboard"), "red:")
	assert.Contains(t, harness.Curl(t, "http://127.0.0.1:8080/hello").Body, "The origin made /hello")
	assert.Contains(t, harness.Curl(t, "http://127.0.0.1:8453/").Body, "<title>Hearth</title>")
	demo.Signal(syscall.SIGTERM)
	if code := demo.Wait(); code != 0 {
		t.Errorf("the demo ended with %d:\n%s", code, demo.Log())
	}
	if left, _ := os.ReadDir(cmd.Dir); len(left) > 0 {
		t.Errorf("the demo left %v behind", left)
	}
}

func TestGoInstallFromAFreshClone(t *testing.T) {
	if !harness.InNamespace(t) {
		return
	}
	clone, bin := freshClone(t), t.TempDir()
	// These are the release's settings, so the two builds share their compiled packages.
	run(t, clone, []string{"GOBIN=" + bin, "CGO_ENABLED=0", "GOFLAGS=-trimpath"}, "go", "install", "./cmd/hearth")
	if err := os.RemoveAll(clone); err != nil {
		t.Fatal(err)
	}
	expectDemo(t, filepath.Join(bin, "hearth"))
}

func TestRelease(t *testing.T) {
	harness.Need(t, "dpkg-deb")
	if !harness.InNamespace(t) {
		return
	}
	out, name := t.TempDir(), "hearth-1.2.3-linux-"+runtime.GOARCH
	run(t, out, nil, filepath.Join(freshClone(t), ".release/build"), "-o", out, "-v", "v1.2.3", "linux/"+runtime.GOARCH)
	assert.Contains(t, run(t, out, nil, "sha256sum", "-c", "SHA256SUMS"), ".tar.gz: OK", ".deb: OK")

	t.Run("archive", func(t *testing.T) {
		run(t, out, nil, "tar", "-xzf", name+".tar.gz")
		binary := filepath.Join(out, name, "hearth")
		file, err := elf.Open(binary)
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		if file.Section(".interp") != nil {
			t.Error("the binary is not static")
		}
		assert.Contains(t, run(t, out, nil, binary, "version"), "hearth 1.2.3 ")
		assert.Contains(t, read(t, out, name, "docs/install.md"), "# Install")
		assert.Contains(t, read(t, out, name, "THIRD-PARTY-NOTICES"), "Go and its standard library", "github.com/yuin/gopher-lua v", "Permission is hereby granted")
		run(t, filepath.Join(out, name), nil, "ls", "hearth.1", "completions/hearth.bash")
		expectDemo(t, binary)
	})

	t.Run("deb", func(t *testing.T) {
		debs, _ := filepath.Glob(out + "/hearth_1.2.3_*.deb")
		if len(debs) != 1 {
			t.Fatalf("packages: %v", debs)
		}
		run(t, out, nil, "dpkg-deb", "--raw-extract", debs[0], "deb")
		assert.Contains(t, read(t, out, "deb/DEBIAN/control"), "Version: 1.2.3\n")
		assert.Contains(t, read(t, out, "deb/DEBIAN/conffiles"), "/etc/hearth/config.lua")
		if read(t, out, "deb/lib/systemd/system/hearth.service") != read(t, harness.Root(t), "examples/hearth.service") {
			t.Error("the package's unit is not the example")
		}
		run(t, out+"/deb/usr/share", nil, "ls", "man/man1/hearth.1.gz", "doc/hearth/THIRD-PARTY-NOTICES",
			"bash-completion/completions/hearth", "zsh/vendor-completions/_hearth", "fish/vendor_completions.d/hearth.fish")
		run(t, out, nil, out+"/deb/usr/bin/hearth", "check", "-c", "deb/etc/hearth/config.lua")
		expectDemo(t, out+"/deb/usr/bin/hearth")
	})
}

func TestReleaseNamesBadArguments(t *testing.T) {
	for args, want := range map[string]string{"-v latest": "'latest' is not a version", "-v 1.0 linux": "'linux' is not a platform"} {
		result := harness.Tool(t, filepath.Join(harness.Root(t), ".release/build"), strings.Fields(args)...)
		if result.Code != 1 || !strings.Contains(result.Stderr, want) {
			t.Errorf("%s: %+v", args, result)
		}
	}
}
