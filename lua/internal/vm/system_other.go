//go:build !unix

package vm

import "os/exec"

func killWithChildren(*exec.Cmd) {}
