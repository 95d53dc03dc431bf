package snapshot

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/hearthcache/hearth/engine"
)

// Limits of the journals that one snapshot depends on. A scan is a purge that
// looks at every entry, which is slow to repeat at start-up. At a quarter of
// either limit the next save comes early.
const (
	maxJournalSize  = 64 << 20
	maxJournalScans = 1000
)

const journalPrefix = "journal."

func journalName(generation uint64) string { return journalPrefix + strconv.FormatUint(generation, 10) }

// journal records the purges made since a snapshot began, one file for each
// generation. If it cannot, it empties the file, which works on a full disk and
// tells the next start not to trust the saved entries.
type journal struct {
	dir *os.Root
	log *slog.Logger

	mu         sync.Mutex
	generation uint64
	// file is nil if there is nothing to protect: no snapshot, or one that was abandoned.
	file  *os.File
	size  int64
	scans int
	// unprotected is set if there is a snapshot, but no file could be opened for it.
	unprotected bool
	// idle is set while saving is off. A snapshot from before is abandoned at the first purge.
	idle bool
}

// generations lists the journal files, oldest first.
func (j *journal) generations() (found []uint64) {
	names, _ := fs.Glob(j.dir.FS(), journalPrefix+"*") // the pattern is valid
	for _, name := range names {
		if generation, err := strconv.ParseUint(strings.TrimPrefix(name, journalPrefix), 10, 63); err == nil && journalName(generation) == name {
			found = append(found, generation)
		}
	}
	slices.Sort(found)
	return found
}

var errAbandoned = errors.New("purges were made that could not be recorded")

// resume returns the purges from a generation on, and goes on with the newest
// file. After an error the saved entries must not be used.
func (j *journal) resume(from uint64) (purges []journaled, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.generation = from
	var end int64
	for _, generation := range j.generations() {
		if generation < from {
			continue
		}
		var more []journaled
		if more, end, err = j.readFile(generation); err != nil {
			return nil, fmt.Errorf("%s: %w", journalName(generation), err)
		}
		purges, j.generation, j.size = append(purges, more...), generation, j.size+end
	}
	for _, p := range purges {
		j.countScan(p.purge)
	}
	if end == 0 {
		j.file, err = j.create(j.generation)
	} else if err = truncate(j.dir, journalName(j.generation), end); err == nil {
		j.file, err = j.dir.OpenFile(journalName(j.generation), os.O_WRONLY|os.O_APPEND, 0)
	}
	j.unprotected = err != nil
	return purges, nil
}

func (j *journal) readFile(generation uint64) ([]journaled, int64, error) {
	file, size, err := open(j.dir, journalName(generation))
	if err != nil {
		return nil, 0, err
	}
	defer file.Close()
	if size == 0 {
		return nil, 0, errAbandoned
	}
	return readJournal(file, size)
}

// create never leaves an empty file under the journal's name: that would look abandoned.
func (j *journal) create(generation uint64) (*os.File, error) {
	err := replace(j.dir, journalName(generation), journalPrefix+"new", func(file *os.File) error {
		_, err := file.Write(preamble(journalMagic))
		return err
	})
	if err != nil {
		return nil, err
	}
	return j.dir.OpenFile(journalName(generation), os.O_WRONLY|os.O_APPEND, 0)
}

// rotate starts the generation of a snapshot that is about to be written. After
// a failed save it keeps the one that it has, so that files do not pile up.
func (j *journal) rotate(lastSaveFailed bool) (uint64, error) {
	j.mu.Lock()
	generation, usable := j.generation, j.file != nil
	j.mu.Unlock()
	if lastSaveFailed && usable {
		return generation, nil
	}
	generation = slices.Max(append(j.generations(), generation)) + 1
	file, err := j.create(generation)
	if err != nil {
		return 0, err
	}
	j.mu.Lock()
	old := j.file
	j.file, j.generation, j.size, j.scans, j.unprotected = file, generation, 0, 0, false
	j.mu.Unlock()
	if old != nil {
		err = errors.Join(old.Sync(), old.Close())
	}
	return generation, err
}

// prune removes the files that the snapshot of that generation does not need.
func (j *journal) prune(generation uint64) {
	for _, old := range j.generations() {
		if old < generation {
			_ = j.dir.Remove(journalName(old)) // one that stays is ignored, and tried again next time
		}
	}
}

func (j *journal) countScan(purge engine.Purge) {
	if purge.Kind == engine.PurgeAll || purge.Kind == engine.PurgePattern {
		j.scans++
	}
}

// record makes sure that the purge outlasts the process and, if an operator
// asked for it, a loss of power. It reports whether a save should come early.
func (j *journal) record(protocol string, purge engine.Purge) (crowded bool, err error) {
	file, crowded, err := j.append(journaled{protocol, purge.Anonymous()})
	if file == nil || purge.Cause != engine.ByOperator {
		return crowded, err
	}
	// Outside the lock, so that other requests do not wait for the disk. Whoever
	// closes the file syncs it first.
	if err = file.Sync(); err == nil || errors.Is(err, os.ErrClosed) {
		return crowded, nil
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	return true, j.abandon(err)
}

func (j *journal) append(record journaled) (written *os.File, crowded bool, err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	switch {
	case j.file == nil && !j.unprotected:
		return nil, false, nil
	case j.idle:
		return nil, false, j.abandon(errors.New("cache.persist is off"))
	case j.file == nil:
		return nil, true, j.abandon(errors.New("no journal could be opened"))
	}
	frame := record.frame()
	j.size += int64(len(frame))
	if j.countScan(record.purge); j.size > maxJournalSize || j.scans > maxJournalScans {
		return nil, true, j.abandon(errors.New("the journal is full"))
	}
	if _, err := j.file.Write(frame); err != nil {
		return nil, true, j.abandon(err)
	}
	return j.file, j.size > maxJournalSize/4 || j.scans > maxJournalScans/4, nil
}

// abandon gives up the saved entries, so that nothing purged comes back. The lock is held.
func (j *journal) abandon(cause error) error {
	j.log.Warn("a purge cannot be recorded, so the entries saved so far will not be used after a restart", "cause", cause)
	if j.file != nil {
		_ = j.file.Close() // its contents no longer matter
	}
	j.file = nil
	err := truncate(j.dir, journalName(j.generation), 0)
	if err != nil {
		if err = j.dir.Remove(snapshotName); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if j.unprotected = err != nil; j.unprotected {
		return fmt.Errorf("purged, but a restart may bring the entries back: %w", errors.Join(cause, err))
	}
	return nil
}

func (j *journal) setIdle(idle bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.idle = idle
}

func (j *journal) close() {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.file != nil {
		_, _ = j.file.Sync(), j.file.Close() // all that was acknowledged is on the disk already
	}
	j.file, j.unprotected = nil, false
}
