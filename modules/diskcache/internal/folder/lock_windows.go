package folder

import (
	"errors"
	"os"

	"golang.org/x/sys/windows"
)

func lock(file *os.File) error {
	err := windows.LockFileEx(windows.Handle(file.Fd()), windows.LOCKFILE_EXCLUSIVE_LOCK|windows.LOCKFILE_FAIL_IMMEDIATELY, 0, 1, 0, &windows.Overlapped{})
	if !errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return err
	}
	return ErrLocked
}

// IsFull reports whether an error means that the device has no room.
func IsFull(err error) bool { return errors.Is(err, windows.ERROR_DISK_FULL) }
