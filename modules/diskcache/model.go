package diskcache

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/modules/diskcache/internal/segments"
)

// ModelSpec declares a module with the name, options and metrics of Spec that touches no file. It
// keeps and drops what a disk would, by the same rules, for replaying a log or testing a config. It
// holds on to the bodies that it is given, and takes a key to have one variant.
func ModelSpec() *engine.ModuleSpec {
	spec := describe()
	spec.New = func(e *engine.Engine) engine.Module {
		m := &model{clock: e.Clock(), objects: map[string]*modelObject{}}
		m.metrics = newMetrics(e.Metrics(), &health{clock: e.Clock()}, m.usage)
		return m
	}
	return spec
}

type model struct {
	clock   engine.Clock
	metrics *metrics
	recent  recentReads

	mu         sync.Mutex
	size, used int64
	objects    map[string]*modelObject
	segments   []*modelSegment
	allowance  segments.Allowance
	count      uint64
}

type modelSegment struct {
	objects  []*modelObject
	size     int64
	reviewed bool
}

type modelObject struct {
	segments.Record
	key, plainKey string
	tags          []string
	written       engine.Instant
	// expired is when a soft purge came, or 0.
	expired engine.Instant
	reads   uint8
}

func (o *modelObject) payload() int { return len(o.Head) + len(o.Body) }

func (m *model) Configure(settings engine.Settings) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.size = settings.Int("size")
	m.makeRoom(0)
}

func (m *model) Hooks(*engine.Cache) engine.Hooks {
	return engine.Hooks{Tier: m, Limits: func(limits *engine.Limits) { m.recent.window.Store(limits.Bytes) }}
}

func (m *model) Close() { m.metrics.remove() }

func (m *model) usage() usage {
	m.mu.Lock()
	defer m.mu.Unlock()
	return usage{Usage: segments.Usage{Objects: len(m.objects), Bytes: m.used}, limit: m.size, open: true}
}

// unpack returns nil once the object's time is up.
func (m *model) unpack(o *modelObject) *engine.Packed {
	p, err := engine.Unpack(o.Head[timeSize:])
	draft := &p.Draft
	if o.expired != 0 {
		draft.Lifetime = min(draft.Lifetime, draft.Age+o.expired.Sub(o.written))
	}
	draft.Body, draft.Age = o.Body, draft.Age+m.clock.Now().Sub(o.written)
	if err != nil || draft.Age >= draft.Lifetime+draft.Stale {
		return nil
	}
	return &p
}

func (m *model) Read(_ context.Context, query engine.TierQuery) (result engine.TierRead) {
	m.mu.Lock()
	defer m.mu.Unlock()
	o := m.objects[string(query.Key)]
	if o != nil {
		result.Entry = m.unpack(o)
	}
	if result.Entry == nil {
		delete(m.objects, string(query.Key))
		m.metrics.countRead(false, 0)
		return result
	}
	o.reads, result.Hot = min(o.reads+1, segments.MostReads), m.recent.hot(o.ID, o.payload())
	m.recent.add(o.ID, o.payload())
	m.metrics.countRead(true, o.payload())
	return result
}

func (m *model) Write(entry *engine.Entry) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.count++
	o := &modelObject{
		Record: segments.Record{ID: m.count, Head: encodeHead(entry, m.clock), Body: entry.Body()},
		key:    string(entry.FullKey()), tags: entry.Tags(), written: m.clock.Now(),
	}
	o.plainKey = o.key[:len(entry.Key())]
	delete(m.objects, o.key)
	m.add(o)
	m.metrics.log.Objects.Add(1)
	m.metrics.log.Stored.Add(int64(o.payload()))
	return true
}

// add writes a new object in pieces, as the slices of a large one are.
func (m *model) add(o *modelObject) {
	_, largest := capacity(m.size)
	piece := segments.Cost(&o.Record)
	if piece > min(largest, usualMaxObject) {
		piece = sliceSize
	}
	for left, first := segments.Cost(&o.Record), true; left > 0; left, first = left-piece, false {
		piece = min(piece, left)
		m.giveSecondChances(piece)
		if s := m.reserve(piece); first { // the object is lost with its start
			s.objects, m.objects[o.key] = append(s.objects, o), o
		}
		m.allowance.Earn(piece, logLimit(m.size))
	}
}

// What HTTP does with a large body, unless it is told otherwise.
const usualMaxObject, sliceSize = 16 << 20, 1 << 20

func (m *model) reserve(cost int64) *modelSegment {
	m.makeRoom(cost)
	if n := len(m.segments); n == 0 || m.segments[n-1].size >= segments.SegmentSize(logLimit(m.size)) {
		m.segments = append(m.segments, &modelSegment{})
	}
	s := m.segments[len(m.segments)-1]
	s.size, m.used = s.size+cost, m.used+cost
	m.metrics.log.Written.Add(cost)
	return s
}

func (m *model) makeRoom(bytes int64) {
	for len(m.segments) > 0 && m.used+bytes > logLimit(m.size) {
		for _, o := range m.segments[0].objects {
			if m.objects[o.key] == o {
				delete(m.objects, o.key)
			}
		}
		m.used -= m.segments[0].size
		m.segments = slices.Delete(m.segments, 0, 1)
	}
}

func (m *model) giveSecondChances(incoming int64) {
	room := logLimit(m.size) - m.used - incoming
	if len(m.segments) < 2 || m.segments[0].reviewed || room >= m.segments[0].size+incoming {
		return
	}
	oldest := m.segments[0]
	oldest.reviewed = true
	var candidates []segments.Candidate
	for i, o := range oldest.objects {
		if o.reads > 0 && m.objects[o.key] == o {
			candidates = append(candidates, segments.Candidate{ID: uint64(i), Size: segments.Cost(&o.Record), Reads: o.reads})
		}
	}
	for _, c := range m.allowance.Choose(candidates, room) {
		if twin := *oldest.objects[c.ID]; m.unpack(&twin) != nil {
			s := m.reserve(c.Size)
			twin.reads, s.objects, m.objects[twin.key] = 0, append(s.objects, &twin), &twin
			m.metrics.log.Copied.Add(int64(twin.payload()))
		}
	}
}

func (m *model) Touch(entry *engine.Entry) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	o := m.objects[string(entry.FullKey())]
	if o != nil {
		o.reads = min(o.reads+1, segments.MostReads)
	}
	return o != nil
}

func (m *model) Remove(entry *engine.Entry) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.objects, string(entry.FullKey()))
}

// Purge of a key takes no entry that was split from it, which would need a scan for every write in a log.
func (m *model) Purge(purge engine.Purge) (found bool, _ error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	chosen := maps.Values(m.objects)
	if purge.Kind == engine.PurgeKey {
		chosen = slices.Values([]*modelObject{m.objects[purge.Text]})
	}
	for o := range chosen {
		switch {
		case o == nil,
			purge.Kind == engine.PurgeTag && !slices.Contains(o.tags, purge.Text),
			purge.Kind == engine.PurgePattern && !strings.HasPrefix(o.plainKey, purge.Text):
			continue
		case purge.Soft:
			o.expired = m.clock.Now().Add(-time.Nanosecond)
		default:
			delete(m.objects, o.key)
		}
		found = true
	}
	return found, nil
}

func (*model) Throttle(context.Context) {}

// Capacity lets one entry stand for a body and all its slices.
func (m *model) Capacity() (size, largest int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.size, m.size / 2
}
