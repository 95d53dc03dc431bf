// Package folder is the directory that a disk cache owns. Every system call of the cache goes
// through it, so that tests can make any of them fail or hang.
package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
)

// LockName is the file whose lock marks the folder as in use.
const LockName = "lock"

// ErrLocked is the error of Open for a folder that is in use.
var ErrLocked = errors.New("another Hearth is using it")

// Op is a kind of operation.
type Op uint8

// The kinds of operation. Creating, renaming and removing a file are each a Change.
const (
	Read Op = iota
	Write
	Sync
	Change
)

// Intercept runs before each operation. It may block, and its error is the operation's.
type Intercept func(op Op, name string) error

// Folder is a locked directory.
type Folder struct {
	path        string
	lock        *os.File
	intercept   Intercept
	cachedReads sync.Pool
}

// Open creates the directory if need be, and locks it. intercept may be nil.
func Open(path string, intercept Intercept) (*Folder, error) {
	f := &Folder{path: path, intercept: intercept}
	if err := f.before(Change, LockName); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	var err error
	if f.lock, err = os.OpenFile(filepath.Join(path, LockName), os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return nil, err
	}
	if err := lock(f.lock); err != nil {
		_ = f.lock.Close()
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return f, nil
}

// InUse reports whether the directory is locked. It creates nothing.
func InUse(path string) bool {
	file, err := os.Open(filepath.Join(path, LockName))
	if err != nil {
		return false
	}
	defer file.Close()
	return errors.Is(lock(file), ErrLocked)
}

// Close gives up the lock.
func (f *Folder) Close() { _ = f.lock.Close() }

func (f *Folder) before(op Op, name string) error {
	if f.intercept == nil {
		return nil
	}
	return f.intercept(op, name)
}

// Names lists the regular files, in order.
func (f *Folder) Names() (names []string, err error) {
	if err := f.before(Read, ""); err != nil {
		return nil, err
	}
	entries, err := os.ReadDir(f.path)
	for _, entry := range entries {
		if entry.Type().IsRegular() {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

// Create makes an empty file, in the place of any that has the name.
func (f *Folder) Create(name string) (*File, error) {
	return f.open(Change, name, os.O_RDWR|os.O_CREATE|os.O_TRUNC)
}

// Open opens a file for reading and writing, and returns its size.
func (f *Folder) Open(name string) (*File, int64, error) {
	file, err := f.open(Read, name, os.O_RDWR)
	if err != nil {
		return nil, 0, err
	}
	info, err := file.file.Stat()
	if err != nil {
		file.Close()
		return nil, 0, err
	}
	return file, info.Size(), nil
}

func (f *Folder) open(op Op, name string, flags int) (*File, error) {
	if err := f.before(op, name); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(f.path, name), flags, 0o600)
	if err != nil {
		return nil, err
	}
	return &File{folder: f, name: name, file: file, cache: newPageCache(file, &f.cachedReads)}, nil
}

// Remove deletes a file for good. One that is gone already is no error.
func (f *Folder) Remove(name string) error {
	if err := f.before(Change, name); err != nil {
		return err
	}
	if err := os.Remove(filepath.Join(f.path, name)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return f.sync()
}

// Rename replaces one file by another for good. Windows needs both to be closed.
func (f *Folder) Rename(from, to string) error {
	if err := f.before(Change, to); err != nil {
		return err
	}
	if err := os.Rename(filepath.Join(f.path, from), filepath.Join(f.path, to)); err != nil {
		return err
	}
	return f.sync()
}

func (f *Folder) sync() error {
	if runtime.GOOS == "windows" { // it cannot sync a directory
		return nil
	}
	dir, err := os.Open(f.path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// File is an open file of the folder. It may be closed while it is being read.
type File struct {
	folder *Folder
	name   string
	file   *os.File
	cache  pageCache
}

// ReadAt fills data.
func (f *File) ReadAt(data []byte, offset int64) error {
	if err := f.folder.before(Read, f.name); err != nil {
		return err
	}
	_, err := f.file.ReadAt(data, offset)
	return err
}

// IsCached reports whether the system has a part of the file in memory, if the system can tell. It never uses the device.
func (f *File) IsCached(offset, size int64) (whole, known bool) { return f.cache.has(offset, size) }

// ReadCached fills data if the system has it in memory. If not, the system asks the device for it
// without waiting for the answer, though it does wait for room in the device's queue.
func (f *File) ReadCached(data []byte, offset int64) bool {
	return f.folder.intercept == nil && f.cache.read(data, offset)
}

// WriteAt writes all of data.
func (f *File) WriteAt(data []byte, offset int64) error {
	if err := f.folder.before(Write, f.name); err != nil {
		return err
	}
	_, err := f.file.WriteAt(data, offset)
	return err
}

// Truncate cuts the file.
func (f *File) Truncate(size int64) error {
	if err := f.folder.before(Write, f.name); err != nil {
		return err
	}
	return f.file.Truncate(size)
}

// Sync waits until what was written is on the device.
func (f *File) Sync() error {
	if err := f.folder.before(Sync, f.name); err != nil {
		return err
	}
	return f.file.Sync()
}

// Close reports no error, since what must last is synced and the rest has checksums.
func (f *File) Close() { _ = f.file.Close() }
