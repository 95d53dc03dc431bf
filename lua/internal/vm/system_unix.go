//go:build unix

package vm

import (
	"os/exec"
	"syscall"
)

// killWithChildren makes stopping a shell also stop what it has started.
func killWithChildren(command *exec.Cmd) {
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
}
