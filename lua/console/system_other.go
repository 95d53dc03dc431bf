//go:build !unix

package console

import (
	"os"
	"syscall"
)

func restrictBeforeBind(string, string, syscall.RawConn) error { return nil }

func inBackground(*os.File) bool { return false }
