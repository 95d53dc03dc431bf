package harness

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"testing"
)

const binaryVariable = "HEARTH_BINARY"

var (
	buildOnce      = sync.OnceValues(func() (string, error) { return build(RaceEnabled()) })
	buildPlainOnce = sync.OnceValues(func() (string, error) { return build(false) })
)

// Binary is the path of the hearth under test: $HEARTH_BINARY, or one built from this checkout,
// with the race detector if the tests have it.
func Binary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv(binaryVariable); path != "" {
		return path
	}
	path, err := buildOnce()
	must(t, err)
	return path
}

// PlainBinary is Binary without the race detector, for tests that measure memory or compute a lot.
func PlainBinary(t testing.TB) string {
	t.Helper()
	if path := os.Getenv(binaryVariable); path != "" {
		return path
	}
	path, err := buildPlainOnce()
	must(t, err)
	return path
}

// Plain runs PlainBinary.
func Plain() Option { return func(h *Hearth) { h.binary = PlainBinary(h.t) } }

// Custom runs another binary, such as one with Go modules of its own.
func Custom(path string) Option { return func(h *Hearth) { h.binary = path } }

// Root is the top folder of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	root, err := findRoot()
	must(t, err)
	return root
}

// Command prepares hearth with arguments, and with a state folder that is not the user's.
func Command(t testing.TB, args ...string) *exec.Cmd {
	t.Helper()
	cmd := exec.Command(Binary(t), args...)
	home := TempDir(t)
	// The race detector otherwise sleeps for a second at every exit.
	cmd.Env = append(os.Environ(), "HOME="+home, "XDG_STATE_HOME="+home, "GORACE=atexit_sleep_ms=0")
	return cmd
}

// Run runs hearth with arguments to its end.
func Run(t testing.TB, args ...string) Result {
	t.Helper()
	return Exec(t, Command(t, args...))
}

// Check runs `hearth check` on a config, saved as config.lua.
func Check(t testing.TB, config string, options ...Option) Result {
	t.Helper()
	h := prepare(t, config, options)
	return Exec(t, h.command("check", "-c", h.ConfigPath))
}

func findRoot() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", errors.New("no go.mod above the working directory")
}

// build keeps one binary per checkout in .build/, so that test processes share a single link step.
func build(race bool) (string, error) {
	root, err := findRoot()
	if err != nil {
		return "", err
	}
	if err := touchSources(root); err != nil {
		return "", err
	}
	dir := filepath.Join(root, ".build", fmt.Sprintf("race-%t", race))
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	if err := os.WriteFile(filepath.Join(root, ".build", ".gitignore"), []byte("*\n"), 0o600); err != nil {
		return "", err
	}
	lock, err := os.Create(filepath.Join(dir, "lock"))
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := lockFile(lock); err != nil {
		return "", err
	}
	path := filepath.Join(dir, "hearth")
	cmd := exec.Command("go", "build", fmt.Sprintf("-race=%t", race), "-buildvcs=false", "-o", path, "./cmd/hearth")
	if cmd.Dir = root; !race { // a release's settings, whose compiled packages other tests need anyway
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0", "GOFLAGS="+os.Getenv("GOFLAGS")+" -trimpath")
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("building hearth: %w\n%s", err, output)
	}
	return path, nil
}

// touchSources lists every source folder, because `go test` reuses a result until a file that the test read changes.
func touchSources(root string) error {
	return filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && path != root && entry.Name()[0] == '.' {
			return filepath.SkipDir
		}
		return err
	})
}

// RaceEnabled says whether the tests have the race detector, which multiplies the memory that a server takes.
func RaceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
