package engine

import (
	"math"
	"math/bits"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Metric names one series.
type Metric struct {
	// Name is the key in the stats table, such as "predict.queue".
	Name string
	Help string
	// Family is the Prometheus name, without "hearth_" and "_total". It defaults
	// to Name. Series that share a family differ in their labels.
	Family string
	Labels []Label
}

// Label is a Prometheus label. The value may be any text.
type Label struct{ Name, Value string }

// MetricKind is a Prometheus type.
type MetricKind uint8

// The kinds of metric.
const (
	CounterMetric MetricKind = iota
	GaugeMetric
	HistogramMetric
)

// Sample is a metric at one moment. A histogram's Value is its count.
type Sample struct {
	Metric
	Kind  MetricKind
	Value float64
	// Buckets are cumulative and omit +Inf; they and Sum are in seconds.
	Buckets []Bucket
	Sum     float64
}

// Bucket counts the observations up to a bound.
type Bucket struct {
	UpTo  float64
	Count uint64
}

// Metrics is the registry behind the stats table and the metrics page. Asking
// twice for one name and kind returns the same instrument.
type Metrics struct {
	mu     sync.RWMutex
	series map[string]*series
}

type series struct {
	metric    Metric
	kind      MetricKind
	read      func() float64
	fill      func(*Sample)
	counter   *Counter
	gauge     *Gauge
	histogram *Histogram
}

// Counter registers a count that only grows.
func (m *Metrics) Counter(metric Metric) *Counter {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s := m.series[metric.Name]; s != nil && s.counter != nil {
		return s.counter
	}
	c := &Counter{cells: make([]counterCell, stripeCount())}
	m.series[metric.Name] = &series{metric: metric, kind: CounterMetric, counter: c, read: func() float64 { return float64(c.Value()) }}
	return c
}

// Gauge registers a value that is set.
func (m *Metrics) Gauge(metric Metric) *Gauge {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s := m.series[metric.Name]; s != nil && s.gauge != nil {
		return s.gauge
	}
	g := &Gauge{}
	m.series[metric.Name] = &series{metric: metric, kind: GaugeMetric, gauge: g, read: g.Value}
	return g
}

// Histogram registers a distribution of durations.
func (m *Metrics) Histogram(metric Metric) *Histogram {
	m.mu.Lock()
	defer m.mu.Unlock()
	if s := m.series[metric.Name]; s != nil && s.histogram != nil {
		return s.histogram
	}
	h := &Histogram{bounds: latencyBounds(), cells: make([]histogramCell, stripeCount())}
	m.series[metric.Name] = &series{metric: metric, kind: HistogramMetric, histogram: h}
	return h
}

// Func registers a counter or gauge that is read on demand, with no lock held.
func (m *Metrics) Func(metric Metric, kind MetricKind, read func() float64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.series[metric.Name] = &series{metric: metric, kind: kind, read: read}
}

// SampleFunc is Func for a metric of any kind: read fills in its Value, and a histogram's Buckets and Sum.
func (m *Metrics) SampleFunc(metric Metric, kind MetricKind, read func(*Sample)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.series[metric.Name] = &series{metric: metric, kind: kind, fill: read}
}

// Remove forgets the named metrics.
func (m *Metrics) Remove(names ...string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, name := range names {
		delete(m.series, name)
	}
}

// Get returns the value of one metric.
func (m *Metrics) Get(name string) (float64, bool) {
	m.mu.RLock()
	s := m.series[name]
	m.mu.RUnlock()
	if s == nil {
		return 0, false
	}
	return s.sample().Value, true
}

// Samples reads the metrics whose name starts with prefix, sorted by name.
func (m *Metrics) Samples(prefix string) []Sample {
	var chosen []*series
	m.mu.RLock()
	for name, s := range m.series {
		if strings.HasPrefix(name, prefix) {
			chosen = append(chosen, s)
		}
	}
	m.mu.RUnlock()
	samples := make([]Sample, len(chosen))
	for i, s := range chosen {
		samples[i] = s.sample()
	}
	slices.SortFunc(samples, func(a, b Sample) int { return strings.Compare(a.Name, b.Name) })
	return samples
}

func (s *series) sample() Sample {
	sample := Sample{Metric: s.metric, Kind: s.kind}
	switch {
	case s.histogram != nil:
		s.histogram.read(&sample)
	case s.fill != nil:
		s.fill(&sample)
	default:
		sample.Value = s.read()
	}
	return sample
}

// stripeCount is a power of two. Instruments have that many cells, each on its
// own cache line, so that cores do not contend when they count.
func stripeCount() int {
	const mostStripes = 64
	return min(1<<bits.Len(uint(4*runtime.GOMAXPROCS(0)-1)), mostStripes) // at least 3
}

// Counter is a count that only grows.
type Counter struct{ cells []counterCell }

type counterCell struct {
	n atomic.Uint64
	_ [56]byte
}

// Add adds n. On the hit path use Count or AddFor.
func (c *Counter) Add(n uint64) { c.cells[0].n.Add(n) }

// Count adds one on behalf of req, without contending with other cores.
func (c *Counter) Count(req *Request) { c.AddFor(req, 1) }

// AddFor adds n on behalf of req, without contending with other cores.
func (c *Counter) AddFor(req *Request, n uint64) { c.addOn(req.Stripe(), n) }

func (c *Counter) addOn(stripe int, n uint64) { c.cells[stripe&(len(c.cells)-1)].n.Add(n) }

// Value returns the total.
func (c *Counter) Value() uint64 {
	var total uint64
	for i := range c.cells {
		total += c.cells[i].n.Load()
	}
	return total
}

// Gauge is a value that goes up and down.
type Gauge struct{ bits atomic.Uint64 }

// Set replaces the value.
func (g *Gauge) Set(v float64) { g.bits.Store(math.Float64bits(v)) }

// Add adds delta, which may be negative.
func (g *Gauge) Add(delta float64) {
	for {
		old := g.bits.Load()
		if g.bits.CompareAndSwap(old, math.Float64bits(math.Float64frombits(old)+delta)) {
			return
		}
	}
}

// Value returns the value.
func (g *Gauge) Value() float64 { return math.Float64frombits(g.bits.Load()) }

const latencyBuckets = 18

func latencyBounds() [latencyBuckets]time.Duration {
	const µs, ms = time.Microsecond, time.Millisecond
	return [...]time.Duration{
		10 * µs, 50 * µs, 100 * µs, 250 * µs, 500 * µs, ms, 2500 * µs, 5 * ms, 10 * ms,
		25 * ms, 50 * ms, 100 * ms, 250 * ms, 500 * ms, 1000 * ms, 1500 * ms, 5000 * ms, 30000 * ms,
	}
}

// Histogram is a distribution of durations.
type Histogram struct {
	bounds [latencyBuckets]time.Duration
	cells  []histogramCell
}

type histogramCell struct {
	nanos  atomic.Int64
	counts [latencyBuckets + 1]atomic.Uint64
	_      [32]byte
}

// Observe records one duration on behalf of req.
func (h *Histogram) Observe(req *Request, d time.Duration) {
	bucket := 0
	for bucket < latencyBuckets && d > h.bounds[bucket] {
		bucket++
	}
	cell := &h.cells[req.Stripe()&(len(h.cells)-1)]
	cell.counts[bucket].Add(1)
	cell.nanos.Add(int64(d))
}

func (h *Histogram) read(sample *Sample) {
	var count uint64
	for bucket := range latencyBuckets + 1 {
		for i := range h.cells {
			count += h.cells[i].counts[bucket].Load()
		}
		if bucket < latencyBuckets {
			sample.Buckets = append(sample.Buckets, Bucket{h.bounds[bucket].Seconds(), count})
		}
	}
	for i := range h.cells {
		sample.Sum += time.Duration(h.cells[i].nanos.Load()).Seconds()
	}
	sample.Value = float64(count)
}
