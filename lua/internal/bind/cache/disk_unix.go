//go:build linux || darwin

package cache

import "golang.org/x/sys/unix"

func fileSystemSize(path string) (int64, error) {
	var stat unix.Statfs_t
	err := unix.Statfs(path, &stat)
	return int64(stat.Blocks) * int64(stat.Bsize), err //nolint:unconvert // the type differs between systems
}
