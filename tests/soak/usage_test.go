//go:build linux

package soak_test

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"

	"github.com/hearthcache/hearth/tests/internal/harness"
)

type usage struct{ goroutines, descriptors, peakMB int }

func (u usage) String() string {
	return fmt.Sprintf("%d goroutines and %d descriptors", u.goroutines, u.descriptors)
}

func (u usage) atLeast(other usage) usage {
	return usage{max(u.goroutines, other.goroutines), max(u.descriptors, other.descriptors), max(u.peakMB, other.peakMB)}
}

// ownPacing keeps the test's environment from overruling how the server paces its collector.
func ownPacing() harness.Option { return harness.Env("GOGC=", "GOMEMLIMIT=") }

func adminListener(port int) string {
	return fmt.Sprintf("\nnet.listen('127.0.0.1', %d, { kind = 'webmgmt' }) modules = { http = { pprof = true } }\n", port)
}

func measure(t *testing.T, h *harness.Hearth, admin int) usage {
	t.Helper()
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", h.PID()))
	return usage{
		goroutines:  number(t, `(?m)^go_goroutines (\d+)`, harness.Curl(t, "http://"+harness.Addr(admin)+"/metrics").Body),
		descriptors: descriptors(h),
		peakMB:      number(t, `VmHWM:\s*(\d+) kB`, string(status)) >> 10,
	}
}

// liveHeapMB collects the garbage first.
func liveHeapMB(t *testing.T, admin int) int {
	t.Helper()
	return number(t, `# HeapAlloc = (\d+)`, harness.Curl(t, "http://"+harness.Addr(admin)+"/debug/pprof/heap?gc=1&debug=1").Body) >> 20
}

func descriptors(h *harness.Hearth) int {
	open, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", h.PID()))
	return len(open)
}

func number(t *testing.T, pattern, text string) int {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("no %s in:\n%s", pattern, text)
	}
	n, _ := strconv.Atoi(match[1])
	return n
}
