//go:build unix

package console

import (
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// restrictBeforeBind closes the gap between bind and chmod, on systems that allow it.
func restrictBeforeBind(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) { _ = unix.Fchmod(int(fd), 0o600) })
}

// inBackground reports whether reading the terminal would get the process stopped.
func inBackground(terminal *os.File) bool {
	foreground, err := unix.IoctlGetInt(int(terminal.Fd()), unix.TIOCGPGRP)
	own, _ := unix.Getpgid(0) // cannot fail for the caller
	return err == nil && foreground != own
}
