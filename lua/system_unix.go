//go:build linux || darwin

package lua

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// setAccount uses package syscall, whose calls reach every thread.
func setAccount(uid, gid int) error {
	if err := syscall.Setgroups([]int{gid}); err != nil {
		return err
	}
	if err := syscall.Setgid(gid); err != nil {
		return err
	}
	return syscall.Setuid(uid)
}

func fileSystemSize(path string) (int64, error) {
	var stat unix.Statfs_t
	err := unix.Statfs(path, &stat)
	return int64(stat.Blocks) * int64(stat.Bsize), err //nolint:unconvert // the type differs between systems
}
