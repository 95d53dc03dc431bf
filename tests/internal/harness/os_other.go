//go:build !linux

package harness

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
)

func tieToTest(*exec.Cmd, syscall.Signal) {}

func killGroup(process *os.Process) { _ = process.Kill() }

func lockFile(*os.File) error { return nil }

func holdForks() (release func()) { return func() {} }

func isolate(*exec.Cmd) error { return errors.ErrUnsupported }

func raiseLoopback() error { return errors.ErrUnsupported }

func bindMount(_, _ string) error { return errors.ErrUnsupported }

func unmount(string) error { return errors.ErrUnsupported }
