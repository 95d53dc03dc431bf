package lib

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"

	glua "github.com/yuin/gopher-lua"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/lua/internal/core"
	"github.com/hearthcache/hearth/lua/internal/vm"
)

const (
	maxFamilies   = 1000
	maxSeries     = 1000 // of one family; further ones are counted together
	maxLabels     = 8
	maxLabelBytes = 200
	maxBuckets    = 64
	overflowLabel = "other"
)

// family is a metric of a script, with a series for each set of label values.
// Its declaration never changes.
type family struct {
	name, help string
	kind       engine.MetricKind
	labels     []string
	bounds     []float64

	mu     sync.Mutex
	series map[string]*series // by name
}

type series struct {
	value  float64  // a histogram's sum
	counts []uint64 // for each bound, and one for the rest
}

func metricsLibrary(libs *Libraries) *core.Class {
	counter, gauge, histogram := newClass[*family](libs, "Counter", "counter"), newClass[*family](libs, "Gauge", "gauge"), newClass[*family](libs, "Histogram", "histogram")
	add := func(f *family, L *glua.LState) int {
		amount := checkFinite(L)
		if amount < 0 && f.kind == engine.CounterMetric {
			core.Raisef(L, "counter %s cannot go down; use a gauge", f.name)
		}
		return libs.update(L, f, 3, func(s *series) { s.value += amount })
	}
	const labels = " The labels' values follow, in order or as a table."
	counter.method(core.Member{Name: "inc", Usage: "(...)", Help: "Adds 1." + labels}, func(f *family, L *glua.LState) int {
		return libs.update(L, f, 2, func(s *series) { s.value++ })
	})
	counter.method(core.Member{Name: "add", Usage: "(amount, ...)", Help: "Adds an amount of at least 0." + labels}, add)
	gauge.method(core.Member{Name: "add", Usage: "(amount, ...)", Help: "Adds an amount, which may be negative." + labels}, add)
	gauge.method(core.Member{Name: "set", Usage: "(value, ...)", Help: "Sets the value." + labels}, func(f *family, L *glua.LState) int {
		value := checkFinite(L)
		return libs.update(L, f, 3, func(s *series) { s.value = value })
	})
	histogram.method(core.Member{Name: "observe", Usage: "(value, ...)", Help: "Counts a value in its bucket." + labels}, func(f *family, L *glua.LState) int {
		value := checkFinite(L)
		bucket, _ := slices.BinarySearch(f.bounds, value)
		return libs.update(L, f, 3, func(s *series) { s.value, s.counts[bucket] = s.value+value, s.counts[bucket]+1 })
	})
	library := &core.Class{Name: "hearth.metrics", Help: "Metrics of your own, with labels, for /metrics and stats. Their values survive a reload."}
	for kind, class := range []class[*family]{engine.CounterMetric: counter, engine.GaugeMetric: gauge, engine.HistogramMetric: histogram} {
		options := metricOptions(engine.MetricKind(kind))
		library.Parts = append(library.Parts, class.Class)
		library.Members = append(library.Members, core.Member{
			Name: class.Name, Usage: "(name, options)", Type: class.Type, Options: options, Help: "Declares a " + class.Name + ", and returns it.",
			Call: func(L *glua.LState) int {
				f := newFamily(L, engine.MetricKind(kind), libs.settings(L, "metrics."+class.Name, options, L.Get(2)))
				if err := libs.Shared.checkName(libs.Engine.Metrics(), f.name); err != nil {
					core.Raisef(L, "metrics.%s: %w", class.Name, err)
				}
				f = libs.declare(L, f)
				return core.Results(L, class.wrap(f))
			},
		})
	}
	return library
}

func metricOptions(kind engine.MetricKind) engine.Options {
	options := engine.Options{
		{Name: "help", Type: engine.TextOption, Default: engine.Text("Set by a Lua script."), Help: "What it measures."},
		{Name: "labels", Type: engine.ListOption, Check: checkLabelNames, Help: "The names of its labels."},
	}
	if kind == engine.HistogramMetric {
		options = append(options, engine.Option{
			Name: "buckets", Type: engine.ListOption, Help: "The buckets' upper bounds, ascending.",
			Default: engine.Texts("0.001", "0.005", "0.01", "0.025", "0.05", "0.1", "0.25", "0.5", "1", "2.5", "5", "10"),
		})
	}
	return options
}

func checkLabelNames(list engine.Value) error {
	valid, seen := regexp.MustCompile(`^[a-z][a-z0-9_]{0,99}$`), map[string]bool{"le": true}
	for _, name := range list.Items() {
		if !valid.MatchString(name.Text()) || seen[name.Text()] {
			return fmt.Errorf("%s cannot name a label: use a-z, 0-9 and _, each name once, and not 'le'", name)
		}
		seen[name.Text()] = true
	}
	if len(list.Items()) > maxLabels {
		return fmt.Errorf("a metric has at most %d labels", maxLabels)
	}
	return nil
}

func newFamily(L *glua.LState, kind engine.MetricKind, settings engine.Settings) *family {
	f := &family{name: vm.CheckText(L, 1), help: settings.Text("help"), kind: kind, labels: settings.Texts("labels"), series: map[string]*series{}}
	if kind != engine.HistogramMetric {
		return f
	}
	for i, text := range settings.Texts("buckets") {
		bound, err := strconv.ParseFloat(text, 64)
		if err != nil || math.IsNaN(bound) || math.IsInf(bound, 0) || i >= maxBuckets || i > 0 && bound <= f.bounds[i-1] {
			core.Raisef(L, "metrics.histogram: buckets must be up to %d finite numbers, ascending", maxBuckets)
		}
		f.bounds = append(f.bounds, bound)
	}
	return f
}

func (f *family) sameShape(other *family) bool {
	return other != nil && f.kind == other.kind && slices.Equal(f.labels, other.labels) && slices.Equal(f.bounds, other.bounds)
}

func checkFinite(L *glua.LState) float64 {
	value, isNumber := vm.ToNumber(L.Get(2))
	if !isNumber || math.IsNaN(value) || math.IsInf(value, 0) {
		core.Raisef(L, "a metric takes a finite number first, not %s", engine.Text(L.Get(2).String()))
	}
	return value
}

// labelValues reads the arguments from first on. A missing value is the empty text.
func (f *family) labelValues(L *glua.LState, first int) []engine.Label {
	table, byName := L.Get(first).(*glua.LTable)
	if !byName && L.GetTop()-first+1 != len(f.labels) {
		core.Raisef(L, "metric %s takes a value for each of its labels, %s", f.name, engine.Texts(f.labels...))
	}
	if byName {
		table.ForEach(func(name, _ glua.LValue) {
			if !slices.Contains(f.labels, name.String()) {
				core.Raisef(L, "metric %s has no label %s, only %s", f.name, engine.Text(name.String()), engine.Texts(f.labels...))
			}
		})
	}
	labels := make([]engine.Label, len(f.labels))
	for i, name := range f.labels {
		value := L.Get(first + i)
		if byName {
			value = table.RawGetString(name)
		}
		if labels[i].Name = name; value != glua.LNil {
			text := vm.ToString(L, value)
			labels[i].Value = strings.Clone(strings.ToValidUTF8(text[:min(len(text), maxLabelBytes)], "\ufffd"))
		}
	}
	return labels
}

// seriesName is the key in stats: name, or name{label="value"}.
func (f *family) seriesName(labels []engine.Label) string {
	if len(labels) == 0 {
		return f.name
	}
	name := append([]byte(f.name), '{')
	for _, label := range labels {
		name = append(strconv.AppendQuote(append(append(name, label.Name...), '='), label.Value), ',')
	}
	name[len(name)-1] = '}'
	return string(name)
}

func (libs *Libraries) update(L *glua.LState, f *family, firstLabel int, change func(*series)) int {
	labels := f.labelValues(L, firstLabel)
	libs.WhenLive(func() { f.update(libs.Engine.Metrics(), labels, change) })
	return 0
}

func (f *family) update(metrics *engine.Metrics, labels []engine.Label, change func(*series)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.series == nil { // a newer config has declared it in another shape
		return
	}
	name := f.seriesName(labels)
	if f.series[name] == nil && len(f.series) >= maxSeries {
		for i := range labels {
			labels[i].Value = overflowLabel
		}
		name = f.seriesName(labels)
	}
	s := f.series[name]
	if s == nil {
		s = &series{counts: make([]uint64, len(f.bounds)+1)}
		f.series[name] = s
		metrics.SampleFunc(engine.Metric{Name: name, Family: f.name, Help: f.help, Labels: labels}, f.kind, func(sample *engine.Sample) { f.read(s, sample) })
	}
	change(s)
}

func (f *family) read(s *series, sample *engine.Sample) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.kind != engine.HistogramMetric {
		sample.Value = s.value
		return
	}
	var count uint64
	for i, n := range s.counts {
		if count += n; i < len(f.bounds) {
			sample.Buckets = append(sample.Buckets, engine.Bucket{UpTo: f.bounds[i], Count: count})
		}
	}
	sample.Value, sample.Sum = float64(count), s.value
}

// declare returns the family to use, which is an earlier one if that has the same shape.
func (libs *Libraries) declare(L *glua.LState, f *family) *family {
	if own := libs.families[f.name]; own != nil {
		if !f.sameShape(own) {
			core.Raisef(L, "metric %s has been declared with another kind, or other labels or buckets", f.name)
		}
		return own
	}
	if len(libs.families) >= maxFamilies {
		core.Raisef(L, "a config may declare at most %d metrics", maxFamilies)
	}
	if earlier := libs.Shared.family(f.name); f.sameShape(earlier) {
		f = earlier
	}
	libs.families[f.name] = f
	libs.WhenLive(func() { libs.Shared.publish(libs.Engine.Metrics(), f) })
	return f
}

func (s *Shared) family(name string) *family {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.families[name]
}

func (s *Shared) checkName(metrics *engine.Metrics, name string) error {
	if s.family(name) != nil {
		return nil
	}
	if !regexp.MustCompile(`^[a-z][a-z0-9_.]{0,199}$`).MatchString(name) {
		return errors.New("a name is up to 200 of a-z, 0-9, _ and dots, and starts with a letter")
	}
	exported := func(name string) string { return strings.TrimSuffix(strings.ReplaceAll(name, ".", "_"), "_total") }
	for _, sample := range metrics.Samples("") {
		if exported(sample.Name) == exported(name) || exported(sample.Family) == exported(name) {
			return fmt.Errorf("the name %s is taken", engine.Text(name))
		}
	}
	return nil
}

// publish replaces a family of the same name and another shape.
func (s *Shared) publish(metrics *engine.Metrics, f *family) {
	s.mu.Lock()
	old := s.families[f.name]
	s.families[f.name] = f
	s.mu.Unlock()
	if old != nil && old != f {
		old.mu.Lock()
		for name := range old.series {
			metrics.Remove(name)
		}
		old.series = nil
		old.mu.Unlock()
	}
	if len(f.labels) == 0 {
		f.update(metrics, nil, func(*series) {})
	}
}
