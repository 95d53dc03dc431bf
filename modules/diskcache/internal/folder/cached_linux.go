package folder

import (
	"os"

	"golang.org/x/sys/unix"
)

// readCached reports false, too, on a file system that does not know RWF_NOWAIT.
func readCached(file *os.File, data []byte, offset int64) (whole bool) {
	raw, err := file.SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Control(func(fd uintptr) {
		n, err := unix.Preadv2(int(fd), [][]byte{data}, offset, unix.RWF_NOWAIT)
		whole = err == nil && n == len(data)
	})
	return err == nil && whole
}
