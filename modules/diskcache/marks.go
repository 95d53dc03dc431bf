package diskcache

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"sync"

	"github.com/hearthcache/hearth/engine"
)

// MarkPrefix starts the names of the files that Marks keeps.
const MarkPrefix = "disk_cache."

// How a mark's name ends.
const (
	currentSuffix = ".current"
	behindSuffix  = ".behind"
)

// Marks remembers from one run to the next which disk caches have missed a purge, even in a run that does
// not load the module. Each cache that has been used has an empty file in the server's own folder, and the
// name says whether it is behind: renaming is atomic, and works on a full disk.
type Marks struct {
	dir *os.Root

	// mu is held while a file changes, so that no purge returns before its mark is saved.
	mu sync.Mutex
	// current has the caches that had missed no purge when their mark was last saved.
	current map[string]bool
	// inherited has those that an earlier run left behind. For this run's purges, closedFolders knows more.
	inherited map[string]bool
	// inUse is the cache that hears of purges, if one does.
	inUse string
}

// NewMarks reads the marks in a folder that no other process uses.
func NewMarks(dir *os.Root) *Marks {
	m := &Marks{dir: dir, current: map[string]bool{}, inherited: map[string]bool{}}
	names, _ := fs.Glob(dir.FS(), MarkPrefix+"*") // the pattern is valid
	for _, name := range names {
		name = strings.TrimPrefix(name, MarkPrefix)
		if cache, found := strings.CutSuffix(name, currentSuffix); found {
			m.current[cache] = true
		} else if cache, found := strings.CutSuffix(name, behindSuffix); found {
			m.inherited[cache] = true
		}
	}
	return m
}

// Spec declares the module, which then empties a folder that an earlier run has left behind.
func (m *Marks) Spec() *engine.ModuleSpec { return newSpec(nil, m) }

// NotePurge must follow each purge of a protocol's cache, before that is acknowledged.
func (m *Marks) NotePurge(purged string) (err error) {
	if purged != protocol {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for cache := range m.current {
		if cache == m.inUse {
			continue
		}
		if failure := m.save(cache, currentSuffix, behindSuffix); failure != nil {
			err = fmt.Errorf("purged, but a disk cache that is not in use may bring the entries back: %w", failure)
		} else {
			delete(m.current, cache)
		}
	}
	return err
}

// leftBehind reports whether a cache missed a purge in an earlier run. Like the methods after it, it takes a nil Marks.
func (m *Marks) leftBehind(cache string) bool {
	if m == nil {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.inherited[cache]
}

// use notes that a cache has caught up with the purges, for good, and hears of those to come.
func (m *Marks) use(cache string) error {
	if m == nil {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if delete(m.inherited, cache); !m.current[cache] {
		if err := m.save(cache, behindSuffix, currentSuffix); err != nil {
			return err
		}
	}
	m.inUse, m.current[cache] = cache, true
	return nil
}

func (m *Marks) leave(cache string) {
	if m == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.inUse == cache {
		m.inUse = ""
	}
}

func (m *Marks) save(cache, from, to string) error {
	err := m.dir.Rename(MarkPrefix+cache+from, MarkPrefix+cache+to)
	if errors.Is(err, fs.ErrNotExist) {
		err = m.dir.WriteFile(MarkPrefix+cache+to, nil, 0o600)
	}
	if err != nil {
		return err
	}
	if dir, err := m.dir.Open("."); err == nil {
		_, _ = dir.Sync(), dir.Close() // not every system can sync a folder
	}
	return nil
}
