// Package snapshot carries entries, and what modules have learnt, over a restart.
// A journal of purges beside the snapshot keeps what was purged from coming back.
// docs/snapshot.md describes both files.
package snapshot

import (
	"errors"
	"iter"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	snapshotName = "snapshot"
	// earlySave is how soon a save follows when the journal is filling up.
	earlySave = 5 * time.Second
)

// Stateful is a module with something to keep.
type Stateful interface {
	// SaveState is called under traffic, before the entries are read.
	SaveState() []byte
	// RestoreState is called once at start-up, after the entries are back.
	RestoreState(state []byte) error
}

// Keeper saves and restores an engine's caches in one folder, which no other
// process may use meanwhile.
type Keeper struct {
	engine  *engine.Engine
	log     *slog.Logger
	dir     *os.Root
	caches  []*engine.Cache
	journal journal
	start   sync.Once
	onPurge atomic.Pointer[func(protocol string) error]

	saves, failures          *engine.Counter
	saved, restored, savedAt *engine.Gauge

	// saving is held throughout a save, and taken before mu.
	saving    sync.Mutex
	unclaimed unclaimedStates
	// blocked, if set, is why the file must not be replaced.
	blocked error
	failed  bool

	mu       sync.Mutex
	interval time.Duration
	timer    engine.Timer
	hurried  bool
}

// New returns a keeper of the named protocols' caches. It does nothing before SetInterval.
func New(eng *engine.Engine, dir *os.Root, protocols ...string) *Keeper {
	metrics := eng.Metrics()
	k := &Keeper{
		engine: eng, log: eng.Log(), dir: dir, journal: journal{dir: dir, log: eng.Log()},
		saves:    metrics.Counter(engine.Metric{Name: "snapshot.saves", Help: "Snapshots written."}),
		failures: metrics.Counter(engine.Metric{Name: "snapshot.failures", Help: "Snapshots that could not be written."}),
		saved:    metrics.Gauge(engine.Metric{Name: "snapshot.saved_entries", Help: "Entries in the last snapshot written."}),
		restored: metrics.Gauge(engine.Metric{Name: "snapshot.restored_entries", Help: "Entries taken from the snapshot at start-up."}),
		savedAt:  metrics.Gauge(engine.Metric{Name: "snapshot.last_save_timestamp_seconds", Help: "When the last snapshot was written, in Unix time."}),
	}
	for _, protocol := range protocols {
		k.caches = append(k.caches, eng.Cache(protocol))
	}
	return k
}

// OnPurge has note called for each purge before that returns, even while saving is off, until Close.
// It must precede SetInterval.
func (k *Keeper) OnPurge(note func(protocol string) error) {
	k.onPurge.Store(&note)
	for _, cache := range k.caches { // modules may purge before the journal starts
		cache.SetJournal(func(engine.Purge) error { return note(cache.Name()) })
	}
}

// SetInterval sets the time between saves; 0 turns saving off. The first call
// restores the snapshot, unless it turns saving off, and must precede traffic.
func (k *Keeper) SetInterval(interval time.Duration) {
	k.journal.setIdle(interval == 0)
	k.start.Do(func() {
		k.restore(interval > 0)
		for _, cache := range k.caches {
			cache.SetJournal(func(purge engine.Purge) error { return k.record(cache.Name(), purge) })
		}
	})
	k.mu.Lock()
	defer k.mu.Unlock()
	if interval != k.interval {
		k.interval, k.hurried = interval, false
		k.schedule(interval)
	}
}

func (k *Keeper) record(protocol string, purge engine.Purge) error {
	k.notePurge(purge)
	crowded, err := k.journal.record(protocol, purge)
	if note := k.onPurge.Load(); note != nil {
		err = errors.Join(err, (*note)(protocol))
	}
	if crowded {
		k.mu.Lock()
		defer k.mu.Unlock()
		if !k.hurried && k.interval > earlySave {
			k.hurried = true
			k.schedule(earlySave)
		}
	}
	return err
}

// notePurge lets a purge of everything take the state that no module would clear.
func (k *Keeper) notePurge(purge engine.Purge) {
	if purge.Kind == engine.PurgeAll && !purge.Soft {
		k.unclaimed.cleared.Store(true)
	}
}

// schedule replaces the pending save. The lock is held.
func (k *Keeper) schedule(after time.Duration) {
	if k.timer != nil {
		k.timer.Stop()
	}
	if k.interval == 0 {
		return
	}
	k.timer = k.engine.Clock().AfterFunc(after, func() {
		_, _ = k.Save() // it logs its own failure
		k.mu.Lock()
		defer k.mu.Unlock()
		k.hurried = false
		k.schedule(k.interval)
	})
}

// Save writes a snapshot now, and returns the number of entries in it.
func (k *Keeper) Save() (int, error) {
	k.saving.Lock()
	defer k.saving.Unlock()
	return k.save()
}

func (k *Keeper) save() (entries int, err error) {
	k.mu.Lock()
	off := k.interval == 0
	k.mu.Unlock()
	if off {
		return 0, errors.New("cache.persist is off")
	}
	if err = k.blocked; err == nil {
		entries, err = k.write()
	}
	if k.failed = err != nil; k.failed {
		k.failures.Add(1)
		k.log.Error("cannot save the cache; the last snapshot stays", "cause", err)
		return 0, err
	}
	k.saved.Set(float64(entries))
	k.savedAt.Set(float64(k.engine.Clock().Wall().Unix()))
	k.saves.Add(1)
	return entries, nil
}

func (k *Keeper) write() (entries int, err error) {
	// A purge that went into an older journal has been carried out, so the
	// entries read after this point are free of it.
	c := contents{states: map[string][]byte{}}
	if c.generation, err = k.journal.rotate(k.failed); err != nil {
		return 0, err
	}
	for name, module := range k.statefulModules() {
		c.states[name] = module.SaveState()
	}
	clock := k.engine.Clock()
	c.savedAt = clock.Wall()
	now := clock.Now()
	k.unclaimed.carry(c.states, c.savedAt)
	err = replace(k.dir, snapshotName, snapshotName+".new", func(file *os.File) (err error) {
		entries, err = write(file, c, k.caches, now)
		return err
	})
	if err == nil {
		k.journal.prune(c.generation)
	}
	return entries, err
}

// Close saves once more, unless saving is off. The engine's modules must still be running.
func (k *Keeper) Close() {
	k.saving.Lock()
	defer k.saving.Unlock()
	_, _ = k.save() // it logs its own failure
	k.mu.Lock()
	k.interval = 0
	k.schedule(0)
	k.mu.Unlock()
	k.onPurge.Store(nil)
	k.journal.close()
}

func (k *Keeper) cache(protocol string) *engine.Cache {
	for _, cache := range k.caches {
		if cache.Name() == protocol {
			return cache
		}
	}
	return nil
}

func (k *Keeper) statefulModules() iter.Seq2[string, Stateful] {
	return func(yield func(string, Stateful) bool) {
		for _, slot := range k.engine.Modules().Slots() {
			if module, ok := slot.Module.(Stateful); ok && !yield(slot.Spec.Name, module) {
				return
			}
		}
	}
}
