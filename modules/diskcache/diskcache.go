// Package diskcache is the disk_cache module, which keeps HTTP responses on a disk behind memory.
//
// Responses are appended to a log of segment files (internal/segments) and found through an index
// in memory. Purges never touch them: they go to a journal (internal/journal), against which each
// response is checked when it is read.
package diskcache

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
	"github.com/hearthcache/hearth/modules/diskcache/internal/segments"
)

const (
	moduleName = "disk_cache"
	protocol   = "http"
	// openPatience is how long a start or a reload waits for the disk, which then goes on opening in the background.
	openPatience = 10 * time.Second
	// closePatience is how long a stop waits for the last writes.
	closePatience = 5 * time.Second
	// mostMissedPurges bounds the purges kept for a disk that is not open. With more, it opens empty.
	mostMissedPurges = 4096
)

var errNotOpen = errors.New("the disk cache is not open, so it may keep what was purged")

// Spec declares the module. It knows nothing of the purges of earlier runs, unlike that of Marks.
func Spec() *engine.ModuleSpec { return newSpec(nil, nil) }

func newSpec(intercept folder.Intercept, marks *Marks) *engine.ModuleSpec {
	spec, closed := describe(), &closedFolders{}
	spec.Probe = probe
	spec.New = func(e *engine.Engine) engine.Module {
		m := &module{engine: e, intercept: intercept, closed: closed, marks: marks, health: health{log: e.Log(), clock: e.Clock()}}
		m.metrics = newMetrics(e.Metrics(), &m.health, m.usage)
		return m
	}
	return spec
}

func describe() *engine.ModuleSpec {
	return &engine.ModuleSpec{
		Name: moduleName,
		Help: "Keeps HTTP responses on a disk, behind the cache in memory.",
		Home: []string{protocol},
		Options: engine.Options{
			{Name: "path", Type: engine.TextOption, Path: true, Help: "The folder, which is made if need be. Only one server can use it at a time."},
			{Name: "size", Type: engine.SizeOption, Min: 16 << 20, Default: engine.Number(1 << 30), Help: "The most that its files may take."},
		},
		Check: func(settings engine.Settings) error {
			for _, name := range settings.Texts("protocols") {
				if name != protocol {
					return errors.New("it keeps only HTTP responses, not those of " + name)
				}
			}
			return nil
		},
	}
}

// probe refuses only a folder that is in use. With any other fault the server runs without the disk.
func probe(running engine.Module, settings engine.Settings) error {
	path, own := settings.Text("path"), ""
	if m, ok := running.(*module); ok {
		m.mu.Lock()
		own = m.path
		m.mu.Unlock()
	}
	if path == "" || path == own {
		return nil
	}
	result := make(chan error, 1)
	go func() {
		if folder.InUse(path) && !sameFolder(path, own) {
			result <- fmt.Errorf("%s: %w", path, folder.ErrLocked)
		}
		close(result)
	}()
	select {
	case err := <-result:
		return err
	case <-time.After(segments.Patience):
		return nil
	}
}

func sameFolder(a, b string) bool {
	first, errA := os.Stat(a)
	second, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(first, second)
}

type module struct {
	engine    *engine.Engine
	intercept folder.Intercept
	closed    *closedFolders
	marks     *Marks
	health    health
	metrics   *metrics
	recent    recentReads
	buffers   bufferPool
	// disk is nil while none is open.
	disk atomic.Pointer[disk]
	size atomic.Int64
	// linked is set while the engine hands the module its purges. It changes under the engine's lock.
	linked atomic.Bool
	// unheardAtLink is the cache's PurgesWithoutTier when linked was set. The engine's lock guards it.
	unheardAtLink uint64

	mu   sync.Mutex
	path string
	// stopOpening ends the attempts to open path.
	stopOpening context.CancelFunc
	// missed are the purges made while path was not open.
	missed []engine.Purge
}

func (m *module) Configure(settings engine.Settings) {
	path, size := settings.Text("path"), settings.Int("size")
	if len(settings.Texts("protocols")) == 0 { // it would hear of no purge
		path = ""
		m.linked.Store(false)
	}
	m.mu.Lock()
	same := path == m.path
	m.size.Store(size)
	m.mu.Unlock()
	if d := m.disk.Load(); same && d != nil {
		d.resize(size)
	}
	if path == "" {
		m.engine.Log().Warn("disk_cache does nothing until it has a path and acts on http")
	}
	if same {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	if m.switchTo(path, stop); path == "" {
		return
	}
	m.emptyIfBehind(path)
	tried := make(chan struct{})
	go m.keepOpening(ctx, path, sync.OnceFunc(func() { close(tried) }))
	select {
	case <-tried:
	case <-time.After(openPatience):
		m.engine.Log().Warn("disk_cache is slow to open, so requests are served without it until it has", "path", path)
	}
}

// switchTo closes the disk that is in use, if one is.
func (m *module) switchTo(path string, stopOpening context.CancelFunc) {
	m.mu.Lock()
	if m.stopOpening != nil {
		m.stopOpening()
	}
	count := m.purgeCount()
	if len(m.missed) > 0 || m.missedSinceLink() {
		count = behind
	}
	m.closed.set(m.engine, m.path, count)
	d := m.disk.Swap(nil)
	m.path, m.stopOpening, m.missed = path, stopOpening, nil
	m.mu.Unlock()
	if d == nil {
		return
	}
	if m.marks.leave(d.name()); m.marks != nil && m.missedSinceLink() {
		if err := m.marks.NotePurge(protocol); err != nil {
			m.health.fault(err)
		}
	}
	select {
	case <-d.close():
	case <-time.After(closePatience):
		m.health.fault(segments.ErrHung)
	}
}

func (m *module) keepOpening(ctx context.Context, path string, tried func()) {
	defer tried()
	for {
		began, size := time.Now(), m.size.Load()
		d, err := m.open(path, size)
		if err == nil {
			m.emptyIfLeftBehind(d, path)
			if !m.adopt(ctx, d) {
				d.close()
				return
			}
			m.markInUse()
			if now := m.size.Load(); now != size {
				d.resize(now)
			}
			usage := d.log.Usage()
			m.engine.Log().Info("disk cache opened", "path", path, "objects", usage.Objects, "bytes", usage.Bytes, "took", time.Since(began).Round(time.Millisecond))
			return
		}
		m.health.fault(err)
		tried()
		select {
		case <-ctx.Done():
			return
		case <-time.After(segments.Rest):
		}
	}
}

// adopt puts a disk in use once it has caught up with the purges, unless it is no longer wanted.
func (m *module) adopt(ctx context.Context, d *disk) bool {
	for {
		m.mu.Lock()
		if ctx.Err() != nil {
			m.mu.Unlock()
			return false
		}
		missed := m.missed
		if m.missed = nil; len(missed) == 0 {
			m.disk.Store(d)
		}
		m.mu.Unlock()
		if len(missed) == 0 {
			return true
		}
		for _, purge := range missed {
			purge.Cause = engine.ByWrite // nobody waits for a sync
			_, _ = d.purge(purge)        // a fault has been logged
		}
	}
}

func (m *module) Hooks(cache *engine.Cache) engine.Hooks {
	m.mu.Lock()
	path := m.path
	m.mu.Unlock()
	if path == "" {
		m.linked.Store(false)
		return engine.Hooks{}
	}
	if !m.linked.Load() {
		m.emptyIfBehind(path) // purges went on while the folder was being opened
	}
	// Limits is the first hook that the engine calls once the module is its tier.
	return engine.Hooks{Tier: m, Limits: func(limits *engine.Limits) {
		m.confirmLink(cache, path)
		m.recent.window.Store(limits.Bytes)
	}}
}

func (m *module) Close() {
	m.switchTo("", nil)
	m.metrics.remove()
}

func (m *module) usage() usage {
	u := usage{limit: m.size.Load()}
	if d := m.disk.Load(); d != nil {
		u.Usage, u.purges, u.open = d.log.Usage(), d.journal.Len(), true
	}
	return u
}

// Read implements engine.Tier, as do the methods after it.
func (m *module) Read(ctx context.Context, query engine.TierQuery) engine.TierRead {
	if d := m.disk.Load(); d != nil {
		return d.read(ctx, query)
	}
	return engine.TierRead{}
}

func (m *module) Write(entry *engine.Entry) bool {
	d := m.disk.Load()
	return d != nil && d.write(entry)
}

func (m *module) Touch(entry *engine.Entry) bool {
	d := m.disk.Load()
	return d != nil && d.log.Touch(d.idOf(entry))
}

func (m *module) Remove(entry *engine.Entry) {
	if d := m.disk.Load(); d != nil {
		d.log.Delete(d.idOf(entry))
	}
}

func (m *module) Purge(purge engine.Purge) (bool, error) {
	if d := m.diskOrDefer(purge); d != nil {
		return d.purgeWithMemory(purge)
	}
	return false, errNotOpen
}

// diskOrDefer returns the open disk, or else keeps the purge for when it opens.
func (m *module) diskOrDefer(purge engine.Purge) *disk {
	m.mu.Lock()
	defer m.mu.Unlock()
	d := m.disk.Load()
	if d == nil && len(m.missed) < mostMissedPurges {
		m.missed = append(m.missed, purge)
	} else if d == nil {
		m.missed = []engine.Purge{{Kind: engine.PurgeAll}}
	}
	return d
}

func (m *module) Throttle(ctx context.Context) {
	// Half of the queue is left to responses that cannot wait.
	if d := m.disk.Load(); d != nil {
		d.log.Await(ctx, segments.MostQueued/2)
	}
}

func (m *module) Capacity() (size, largest int64) {
	if m.disk.Load() == nil {
		return 0, 0
	}
	return capacity(m.size.Load())
}
