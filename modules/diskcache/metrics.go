package diskcache

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/diskcache/internal/segments"
)

const (
	// quietPeriod is how long the disk must go without a fault before the next is logged.
	quietPeriod = 10 * time.Minute
	// downPeriod is how long after a fault the disk counts as down. A lasting fault recurs within it.
	downPeriod = 3 * segments.Rest
)

// health logs the first of a run of faults.
type health struct {
	log   *slog.Logger
	clock engine.Clock

	mu     sync.Mutex
	faults int64
	last   engine.Instant
}

func (h *health) fault(err error) {
	h.mu.Lock()
	now := h.clock.Now()
	first := h.faults == 0 || now.Sub(h.last) >= quietPeriod
	h.faults, h.last = h.faults+1, now
	h.mu.Unlock()
	if first {
		h.log.Error("disk_cache has a fault, so memory and the origin serve what the disk cannot", "cause", err)
	}
}

func (h *health) read() (faults int64, well bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.faults, h.faults == 0 || h.clock.Now().Sub(h.last) >= downPeriod
}

type usage struct {
	segments.Usage
	limit  int64
	purges int
	open   bool
}

type metrics struct {
	log                     segments.Counters
	hits, misses, readBytes atomic.Int64

	registry *engine.Metrics
	names    []string
}

func newMetrics(registry *engine.Metrics, h *health, read func() usage) *metrics {
	m := &metrics{registry: registry}
	add := func(kind engine.MetricKind, name, help string, value func() int64) {
		m.names = append(m.names, moduleName+"."+name)
		registry.Func(engine.Metric{Name: moduleName + "." + name, Help: help}, kind, func() float64 { return float64(value()) })
	}
	const counter, gauge = engine.CounterMetric, engine.GaugeMetric
	add(counter, "hits", "Objects that memory lacked and the disk had. A slice is an object.", m.hits.Load)
	add(counter, "misses", "Objects that neither had.", m.misses.Load)
	add(counter, "read_bytes", "Bytes of the objects that were read.", m.readBytes.Load)
	add(counter, "writes", "Objects written.", m.log.Objects.Load)
	add(counter, "stored_bytes", "Bytes of the objects that were written.", m.log.Stored.Load)
	add(counter, "copied_bytes", "Bytes of the objects that were copied to give them a second chance.", m.log.Copied.Load)
	add(counter, "written_bytes", "All bytes written to segments.", m.log.Written.Load)
	add(counter, "skipped", "Objects not written, because they were too large or the disk was behind or failing.", m.log.Skipped.Load)
	add(counter, "damaged", "Objects that could not be read back.", m.log.Damaged.Load)
	add(counter, "faults", "Operations that failed or hung.", func() int64 {
		faults, _ := h.read()
		return faults
	})
	add(gauge, "objects", "Objects on the disk, with those purged or expired that nobody has asked for since.", func() int64 { return int64(read().Objects) })
	add(gauge, "bytes", "Bytes that the segments take.", func() int64 { return read().Bytes })
	add(gauge, "limit_bytes", "The size setting.", func() int64 { return read().limit })
	add(gauge, "queued_bytes", "Bytes that wait to be written.", func() int64 { return read().Queued })
	add(gauge, "purges", "Purges that the journal remembers.", func() int64 { return int64(read().purges) })
	add(gauge, "up", "Whether the disk is open and has had no fault for 30 seconds.", func() int64 {
		_, well := h.read()
		return int64(engine.Bool(well && read().open).Number())
	})
	return m
}

func (m *metrics) countRead(found bool, size int) {
	if !found {
		m.misses.Add(1)
		return
	}
	m.hits.Add(1)
	m.readBytes.Add(int64(size))
}

func (m *metrics) remove() { m.registry.Remove(m.names...) }
