package upstream

import (
	"syscall"
	"unsafe"
)

// These calls never wait, so the scheduler need not hear of them. Telling it wakes its monitor
// thread, which costs more than the calls do. Both return 0 with an error.

func readNow(fd uintptr, p []byte) (int, syscall.Errno) { return transferNow(syscall.SYS_READ, fd, p) }

func writeNow(fd uintptr, p []byte) (int, syscall.Errno) {
	return transferNow(syscall.SYS_WRITE, fd, p)
}

func transferNow(call, fd uintptr, p []byte) (int, syscall.Errno) {
	n, _, errno := syscall.RawSyscall(call, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}
