package app

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// releaseBinaryPages unmaps the pages of the executable that start-up has touched, most of which
// are never read again. They stay in the system's page cache, from which those in use come back.
func releaseBinaryPages() {
	executable, err := os.Readlink("/proc/self/exe")
	if err != nil {
		return
	}
	smaps, _ := os.ReadFile("/proc/self/smaps") // without it, nothing is released
	for _, m := range cleanMappings(string(smaps), executable) {
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, m.start, m.end-m.start, unix.MADV_DONTNEED) // locked memory refuses
	}
}

type mapping struct{ start, end uintptr }

// cleanMappings returns the read-only mappings of a file that have no page of their own. One
// that was relocated, or has a debugger's breakpoint, would lose that.
func cleanMappings(smaps, path string) (clean []mapping) {
	var current mapping
	candidate := false
	for line := range strings.Lines(smaps) {
		name, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		switch {
		case !strings.HasSuffix(name, ":"):
			_, err := fmt.Sscanf(name, "%x-%x", &current.start, &current.end)
			candidate = err == nil && strings.HasPrefix(rest, "r-") && strings.HasSuffix(rest, " "+path)
		case name == "Anonymous:" || name == "Swap:":
			candidate = candidate && strings.TrimSpace(rest) == "0 kB"
		case name == "VmFlags:" && candidate: // the last line of a mapping
			clean = append(clean, current)
		}
	}
	return clean
}
