package snapshot

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"
)

func open(dir *os.Root, name string) (file *os.File, size int64, err error) {
	if file, err = dir.Open(name); err != nil {
		return nil, 0, err
	}
	info, err := file.Stat()
	if err != nil {
		return nil, 0, errors.Join(err, file.Close())
	}
	return file, info.Size(), nil
}

// replace gives name the contents that fill writes, whole or not at all.
func replace(dir *os.Root, name, temporary string, fill func(*os.File) error) error {
	_ = dir.Remove(temporary) // left by a crash, perhaps with another mode
	file, err := dir.OpenFile(temporary, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = dir.Rename(temporary, name)
	}
	if err != nil {
		_ = dir.Remove(temporary)
		return err
	}
	if folder, err := dir.Open("."); err == nil {
		_, _ = folder.Sync(), folder.Close() // not every system can sync a folder
	}
	return nil
}

func truncate(dir *os.Root, name string, size int64) error {
	file, err := dir.OpenFile(name, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(file.Truncate(size), file.Sync(), file.Close())
}

// setAside renames a file to a name that no other has, and returns that name.
func setAside(dir *os.Root, name string, now time.Time) (string, error) {
	stem := name + ".aside-" + now.UTC().Format("20060102T150405")
	for aside, n := stem, 2; ; aside, n = fmt.Sprintf("%s-%d", stem, n), n+1 {
		if _, err := dir.Lstat(aside); errors.Is(err, fs.ErrNotExist) {
			return aside, dir.Rename(name, aside)
		} else if err != nil {
			return "", err
		}
	}
}
