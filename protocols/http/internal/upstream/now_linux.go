//go:build !386 && !s390x

package upstream

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// These calls never wait and move little, so the scheduler need not hear of them.

func readNow(fd uintptr, room []byte) (int, syscall.Errno) {
	return transfer(unix.SYS_RECVFROM, fd, room, 0)
}

func writeNow(fd uintptr, data []byte) (int, syscall.Errno) {
	return transfer(unix.SYS_SENDTO, fd, data, unix.MSG_NOSIGNAL)
}

func transfer(call, fd uintptr, data []byte, flags uintptr) (int, syscall.Errno) {
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&data[0])), uintptr(len(data)), flags, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
