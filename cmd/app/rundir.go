package app

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua"
	"github.com/hearthcache/hearth/lua/console"
	"github.com/hearthcache/hearth/modules/diskcache"
)

// What a RUNDIR holds beside the snapshot.
const (
	controlSocketName = "control.sock"
	controlLinksName  = "control"
	lockName          = "lock"
)

// defaultRunDir is "hearth" in the user's state folder.
func defaultRunDir() string {
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "hearth")
	}
	if local := os.Getenv("LOCALAPPDATA"); local != "" {
		return filepath.Join(local, "hearth")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "hearth")
	}
	return "hearth-state"
}

// runDir is a folder that this process alone may use. It is held open, so it
// stays reachable after user() has given up the way to it.
type runDir struct {
	path string
	root *os.Root
	lock *os.File
}

var errLocked = errors.New("locked")

func openRunDir(path string) (_ *runDir, err error) {
	d := &runDir{}
	if d.path, err = filepath.Abs(path); err != nil {
		return nil, err
	}
	if err = os.MkdirAll(d.path, 0o700); err == nil {
		d.root, err = os.OpenRoot(d.path)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot use RUNDIR: %w", err)
	}
	if err := d.takeLock(); err != nil {
		_ = d.root.Close()
		return nil, err
	}
	return d, nil
}

func (d *runDir) takeLock() (err error) {
	if d.lock, err = d.root.OpenFile(lockName, os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return fmt.Errorf("cannot use RUNDIR %s: %w", d.path, err)
	}
	if err := lockFile(d.lock); err != nil {
		defer d.lock.Close()
		if !errors.Is(err, errLocked) {
			return fmt.Errorf("cannot lock RUNDIR %s: %w", d.path, err)
		}
		pid, _ := io.ReadAll(io.LimitReader(d.lock, 16))
		return fmt.Errorf("RUNDIR %s is in use by another Hearth (process %s); give each its own", d.path, strings.TrimSpace(string(pid)))
	}
	// The number only improves the message above, so a full disk is no reason to stop.
	_ = d.lock.Truncate(0)
	_, _ = fmt.Fprintln(d.lock, os.Getpid())
	return nil
}

func controlLink() string { return filepath.Join(controlLinksName, strconv.Itoa(os.Getpid())) }

// bindControl binds the control socket and links to it from where Knot's tools look.
func (d *runDir) bindControl(host *lua.Host) (engine.Listener, error) {
	path := filepath.Join(d.path, controlSocketName)
	listener, err := host.BindControl(path)
	if err != nil {
		return nil, fmt.Errorf("cannot open the control socket %s: %w", path, err)
	}
	target := filepath.Join("..", controlSocketName)
	left, _ := fs.Glob(d.root.FS(), controlLinksName+"/*")
	for _, link := range left { // by a process that was killed
		if old, _ := d.root.Readlink(link); old == target {
			_ = d.root.Remove(link)
		}
	}
	if err = d.root.MkdirAll(controlLinksName, 0o700); err == nil {
		err = d.root.Symlink(target, controlLink())
	}
	if err != nil {
		host.Engine.Log().Warn("cannot link to the control socket from control/", "error", err)
	}
	return listener, nil
}

// handOver gives Hearth's files to the user that it is about to become, and the
// folder too unless that holds anything else.
func (d *runDir) handOver(uid, gid int) {
	entries, err := fs.ReadDir(d.root.FS(), ".")
	onlyOurs := err == nil
	for _, entry := range entries {
		switch name := entry.Name(); {
		case name == lockName || name == controlSocketName || name == controlLinksName || name == console.HistoryName || name == "root.keys" ||
			strings.HasPrefix(name, "snapshot") || strings.HasPrefix(name, "journal") || strings.HasPrefix(name, diskcache.MarkPrefix):
			_ = d.root.Lchown(name, uid, gid) // a failure shows when the file is next used
		case name == "certificates" || name == "lists" || name == "prefill":
			_ = fs.WalkDir(d.root.FS(), name, func(path string, _ fs.DirEntry, _ error) error { return d.root.Lchown(path, uid, gid) })
		default:
			onlyOurs = false
		}
	}
	if onlyOurs {
		_ = d.root.Lchown(".", uid, gid)
	}
}

// close leaves the lock file: removing it would let two processes lock two files.
func (d *runDir) close() {
	_ = d.root.Remove(controlLink())
	_ = d.root.Remove(controlLinksName)
	_ = d.root.Remove(controlSocketName)
	_ = d.lock.Close()
	_ = d.root.Close()
}
