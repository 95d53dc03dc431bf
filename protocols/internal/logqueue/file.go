package logqueue

import (
	"errors"
	"os"
	"syscall"
)

// File is a destination that appends to a path. It opens the path afresh once the
// file has been renamed or removed, so rotating it needs no signal.
type File struct {
	path    string
	maxSize int64
	file    *os.File
}

// OpenFile tries the path at once, while the process may still have its privileges, and again at each write.
// A regular file that would grow past maxSize, unless that is 0, is first renamed to path.1.
func OpenFile(path string, maxSize int64) (*File, error) {
	f := &File{path: path, maxSize: maxSize}
	return f, f.open()
}

// open keeps the old file if it fails. It does not wait for a pipe to have a reader.
func (f *File) open() error {
	file, err := os.OpenFile(f.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|syscall.O_NONBLOCK, 0o640)
	if err == nil {
		f.Close()
		f.file = file
	}
	return err
}

// Write implements Destination.
func (f *File) Write(records []byte) error {
	held, _ := f.file.Stat() // nil if there is no file
	named, _ := os.Stat(f.path)
	if named != nil && named.Mode().IsRegular() && f.maxSize > 0 && named.Size() > 0 && named.Size()+int64(len(records)) > f.maxSize {
		if link, err := os.Lstat(f.path); err == nil && link.Mode().IsRegular() { // and not /dev/stdout, say
			f.Close() // Windows renames no open file
			if err := errors.Join(os.Rename(f.path, f.path+".1"), f.open()); err != nil {
				return err
			}
		}
	} else if held == nil || named == nil || !os.SameFile(held, named) {
		_ = f.open() // the old file serves, or opening is tried once more below
	}
	if f.file == nil {
		if err := f.open(); err != nil {
			return err
		}
	}
	_, err := f.file.Write(records)
	return err
}

// Close implements Destination.
func (f *File) Close() {
	if f.file != nil {
		_ = f.file.Close() // Write has reported any failure
		f.file = nil
	}
}
