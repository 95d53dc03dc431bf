package admin

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/hearthcache/hearth/engine"
)

// exposition is a page in Prometheus's text format, by family name. Scripts choose names freely,
// and one malformed or repeated line would cost the whole scrape, so every name is made safe here.
type exposition map[string]*family

type family struct {
	kind   engine.MetricKind
	help   string
	series map[string]engine.Sample // by label text
	// lines take the place of series in a family that the metrics library has written.
	lines   []string
	untyped bool
}

// add puts a metric whose name turns out to be taken, such as a.b beside a_b, under the name "custom" instead.
func (page exposition) add(namespace string, samples []engine.Sample) {
	slices.SortStableFunc(samples, func(a, b engine.Sample) int { return cmp.Compare(claim(b), claim(a)) })
	custom := identifier(namespace + "custom")
	for _, s := range samples {
		name := familyName(namespace, s)
		if f := page[name]; name == custom || f != nil && (len(s.Labels) == 0 || f.kind != s.Kind || f.lines != nil) {
			name = custom
			s = sample(engine.GaugeMetric, name, "Metrics whose own name is taken.", s.Value, engine.Label{Name: "name", Value: s.Name})
		}
		if page[name] == nil {
			help := cmp.Or(strings.TrimSpace(s.Help), "The statistic "+s.Name+".")
			page[name] = &family{kind: s.Kind, help: help, series: map[string]engine.Sample{}}
		}
		labels := ""
		for _, label := range s.Labels {
			labels = withLabel(labels, identifier(label.Name), label.Value)
		}
		page[name].series[labels] = s
	}
}

// claim ranks a metric's right to its name. Hearth's own have labels, or are spelt in lower case with dots.
func claim(s engine.Sample) int {
	switch {
	case len(s.Labels) > 0:
		return 2
	case identifier(s.Name) == strings.ReplaceAll(s.Name, ".", "_"):
		return 1
	}
	return 0
}

func familyName(namespace string, sample engine.Sample) string {
	name := identifier(namespace + cmp.Or(sample.Family, sample.Name))
	if sample.Kind == engine.CounterMetric {
		return strings.TrimSuffix(name, "_total") + "_total"
	}
	if hasReservedEnding(name) {
		return name + "_value"
	}
	return name
}

// hasReservedEnding reports whether the name promises a counter or a part of a histogram.
func hasReservedEnding(name string) bool {
	return slices.ContainsFunc([]string{"_total", "_count", "_sum", "_bucket"}, func(ending string) bool { return strings.HasSuffix(name, ending) })
}

func identifier(text string) string {
	name := strings.Map(func(r rune) rune {
		if 'a' <= r && r <= 'z' || '0' <= r && r <= '9' {
			return r
		}
		return '_'
	}, strings.ToLower(text))
	if name == "" || name[0] <= '9' {
		return "_" + name
	}
	return name
}

func withLabel(labels, name, value string) string {
	if labels != "" {
		labels += ","
	}
	return labels + name + `="` + strings.ReplaceAll(escape(value), `"`, `\"`) + `"`
}

func escape(text string) string {
	if !utf8.ValidString(text) {
		text = strconv.Quote(text)
	}
	return strings.ReplaceAll(strings.ReplaceAll(text, `\`, `\\`), "\n", `\n`)
}

func (page exposition) text() []byte {
	var out bytes.Buffer
	line := func(name, labels string, value float64) {
		if labels != "" {
			name += "{" + labels + "}"
		}
		fmt.Fprintln(&out, name, formatFloat(value))
	}
	for _, name := range slices.Sorted(maps.Keys(page)) {
		f := page[name]
		kind := [...]string{engine.CounterMetric: "counter", engine.GaugeMetric: "gauge", engine.HistogramMetric: "histogram"}[f.kind]
		if f.untyped {
			kind = "untyped"
		}
		fmt.Fprintf(&out, "# HELP %s %s\n# TYPE %[1]s %[3]s\n%s", name, escape(f.help), kind, strings.Join(f.lines, ""))
		for _, labels := range slices.Sorted(maps.Keys(f.series)) {
			sample := f.series[labels]
			if f.kind != engine.HistogramMetric {
				line(name, labels, sample.Value)
				continue
			}
			for _, bucket := range sample.Buckets {
				line(name+"_bucket", withLabel(labels, "le", formatFloat(bucket.UpTo)), float64(bucket.Count))
			}
			line(name+"_bucket", withLabel(labels, "le", "+Inf"), sample.Value)
			line(name+"_sum", labels, sample.Sum)
			line(name+"_count", labels, sample.Value)
		}
	}
	return out.Bytes()
}

func formatFloat(value float64) string {
	if value == math.Trunc(value) && math.Abs(value) < 1e18 {
		return strconv.FormatInt(int64(value), 10)
	}
	return strconv.FormatFloat(value, 'g', -1, 64)
}
