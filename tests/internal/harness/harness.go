// Package harness runs the real hearth binary, real origins and real clients for the end-to-end tests.
// Everything it starts listens on loopback and ends with the test that started it.
package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"
)

// Patience bounds every wait. It is generous because a passing test never uses it up.
const Patience = 45 * time.Second

const pollInterval = 15 * time.Millisecond

// Need returns the path of a program, or skips the test by the program's name. Under CI=true it fails instead.
func Need(t testing.TB, program string) string {
	t.Helper()
	// Debian keeps servers off an ordinary user's PATH.
	for _, name := range []string{program, "/usr/sbin/" + program, "/sbin/" + program} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	Unavailable(t, program+" is not installed (tests/run installs it)")
	return ""
}

// Unavailable skips a test for something the machine lacks. Under CI=true it fails instead.
func Unavailable(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// Eventually waits until the condition holds, and fails the test with the description if it never does.
func Eventually(t testing.TB, description string, condition func() bool) {
	t.Helper()
	if !poll(condition) {
		t.Fatalf("waited %v in vain: %s", Patience, description)
	}
}

func poll(condition func() bool) bool {
	for deadline := time.Now().Add(Patience); !condition(); time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// TempDir is like t.TempDir, but its path is short enough to hold a Unix socket.
func TempDir(t testing.TB) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "ht") //nolint:usetesting // t.TempDir puts the test's name in the path
	must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// WriteFiles writes files, given by slash-separated name, under dir and creates the folders they need.
func WriteFiles(t testing.TB, dir string, files map[string]string) {
	t.Helper()
	for name, content := range files {
		path := filepath.Join(dir, filepath.FromSlash(name))
		must(t, os.MkdirAll(filepath.Dir(path), 0o750))
		must(t, os.WriteFile(path, []byte(content), 0o600))
	}
}

// Addr is the loopback address of a port.
func Addr(port int) string { return fmt.Sprintf("127.0.0.1:%d", port) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
