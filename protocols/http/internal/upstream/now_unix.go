//go:build unix && (!linux || 386 || s390x)

package upstream

import (
	"errors"
	"syscall"
)

func readNow(fd uintptr, room []byte) (int, syscall.Errno) {
	return outcome(syscall.Read(int(fd), room))
}

func writeNow(fd uintptr, data []byte) (int, syscall.Errno) {
	return outcome(syscall.Write(int(fd), data))
}

func outcome(n int, err error) (int, syscall.Errno) {
	errno, _ := errors.AsType[syscall.Errno](err)
	return max(n, 0), errno
}
