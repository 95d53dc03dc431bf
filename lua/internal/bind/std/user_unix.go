//go:build linux || darwin

package std

import "syscall"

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
