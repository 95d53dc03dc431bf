package diskcache

import (
	"math"
	"sync"

	"github.com/hearthcache/hearth/engine"
)

const startsEmpty = "disk_cache starts empty, because there were purges while its folder was not in use"

// behind is the count of a folder that had missed purges already when it was closed.
const behind = math.MaxUint64

// closedFolders outlives the module. It has the cache's count of purges at the time when each folder
// went out of use. One that has not been used yet has 0: modules start before the snapshot repeats its purges.
type closedFolders struct {
	mu     sync.Mutex
	counts map[closedFolder]uint64
}

type closedFolder struct {
	engine *engine.Engine
	path   string
}

func (c *closedFolders) set(e *engine.Engine, path string, count uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.counts == nil {
		c.counts = map[closedFolder]uint64{}
	}
	c.counts[closedFolder{e, path}] = count
}

func (c *closedFolders) get(e *engine.Engine, path string) uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.counts[closedFolder{e, path}]
}

func (m *module) purgeCount() uint64 {
	if cache := m.engine.Cache(protocol); cache != nil {
		return cache.Purges() + cache.PurgesWithoutTier() // the second is counted later, and so may come after Close
	}
	return 0
}

// confirmLink follows the engine's linking of the hooks. Purges went on between Hooks and that.
func (m *module) confirmLink(cache *engine.Cache, path string) {
	if !m.linked.Load() {
		m.unheardAtLink = cache.PurgesWithoutTier()
		m.emptyIfBehind(path)
		m.linked.Store(true)
		m.markInUse()
	}
}

// missedSinceLink reports whether there has been a purge since the engine let go of the module.
func (m *module) missedSinceLink() bool {
	return m.linked.Load() && m.engine.Cache(protocol).PurgesWithoutTier() != m.unheardAtLink
}

// emptyIfBehind empties a folder that is coming into use, if there has been a purge that it did not
// hear of. Nothing has kept what those purges named.
func (m *module) emptyIfBehind(path string) {
	count := m.purgeCount()
	if m.closed.get(m.engine, path) == count {
		return
	}
	m.closed.set(m.engine, path, count)
	m.engine.Log().Warn(startsEmpty, "path", path)
	all := engine.Purge{Kind: engine.PurgeAll}
	if d := m.diskOrDefer(all); d != nil {
		_, _ = d.purge(all) // a fault has been logged
	}
}

// emptyIfLeftBehind is emptyIfBehind for the purges of earlier runs, and a disk that has just been opened.
func (m *module) emptyIfLeftBehind(d *disk, path string) {
	if m.marks.leftBehind(d.name()) {
		m.engine.Log().Warn(startsEmpty, "path", path)
		_, _ = d.purge(engine.Purge{Kind: engine.PurgeAll}) // a fault has been logged
	}
}

// markInUse marks the disk as current, if it is open and hears of purges. If the purges that it has caught
// up with cannot be synced, it is not marked, and so stays behind or falls behind with the next.
func (m *module) markInUse() {
	d := m.disk.Load()
	if d == nil || !m.linked.Load() || d.journal.Add(true) != nil {
		return
	}
	if err := m.marks.use(d.name()); err != nil {
		m.engine.Log().Warn("disk_cache cannot mark its folder in RUNDIR, so a run without it may not notice that it misses purges", "cause", err)
	}
	if m.disk.Load() != d { // it was closed meanwhile
		m.marks.leave(d.name())
	}
}
