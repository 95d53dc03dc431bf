//go:build linux

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// processes lists the server's session, which has its workers and helpers.
func (s *server) processes() (pids []int) {
	paths, _ := filepath.Glob("/proc/[0-9]*/stat")
	for _, path := range paths {
		pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
		if session, err := unix.Getsid(pid); err == nil && session == s.cmd.Process.Pid {
			pids = append(pids, pid)
		}
	}
	return pids
}

// repin undoes any affinity that a server has given its own threads, as Traffic Server does.
func (s *server) repin() {
	var only unix.CPUSet
	only.Set(s.cpu)
	for _, pid := range s.processes() {
		threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid))
		for _, thread := range threads {
			if tid, err := strconv.Atoi(thread.Name()); err == nil {
				_ = unix.SchedSetaffinity(tid, &only) // the thread may have ended
			}
		}
	}
}

// cpuSeconds is user and system time together, from the scheduler's exact clock.
func (s *server) cpuSeconds() (seconds float64) {
	const schedulerClock = 2 // CPUCLOCK_SCHED, in the id that clock_getcpuclockid(3) makes
	for _, pid := range s.processes() {
		var used unix.Timespec
		if unix.ClockGettime(int32(^pid<<3|schedulerClock), &used) == nil {
			seconds += float64(used.Nano()) / 1e9
		}
	}
	return seconds
}

// memory is the resident bytes of all the server's processes. A page that several processes share is divided between them.
func (s *server) memory() (bytes float64) {
	for _, pid := range s.processes() {
		text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid))
		if kilobytes, err := numbers(string(text), `Pss: +(\d+) kB`); err == nil {
			bytes += 1024 * kilobytes[0]
		}
	}
	return bytes
}

// numbers returns what the groups of a pattern match in a program's output.
func numbers(text, pattern string) ([]float64, error) {
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		return nil, fmt.Errorf("nothing like %s in: %s", pattern, tail(text))
	}
	values := make([]float64, len(match)-1)
	for i, group := range match[1:] {
		var err error
		if values[i], err = strconv.ParseFloat(strings.TrimSpace(group), 64); err != nil {
			return nil, err
		}
	}
	return values, nil
}
