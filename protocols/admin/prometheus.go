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
}

func (page exposition) add(namespace string, samples []engine.Sample) {
	for _, sample := range samples {
		name := familyName(namespace, sample)
		for page[name] != nil && page[name].kind != sample.Kind {
			name += "_value"
		}
		if page[name] == nil {
			help := cmp.Or(strings.TrimSpace(sample.Help), "The statistic "+sample.Name+".")
			page[name] = &family{kind: sample.Kind, help: help, series: map[string]engine.Sample{}}
		}
		labels := ""
		for _, label := range sample.Labels {
			labels = withLabel(labels, identifier(label.Name), label.Value)
		}
		// Names that differ only in punctuation or letter case end up in one family.
		if _, taken := page[name].series[labels]; taken {
			labels = withLabel(labels, "stat", sample.Name)
		}
		page[name].series[labels] = sample
	}
}

func familyName(namespace string, sample engine.Sample) string {
	name := identifier(namespace + cmp.Or(sample.Family, sample.Name))
	if sample.Kind == engine.CounterMetric {
		return strings.TrimSuffix(name, "_total") + "_total"
	}
	// These endings promise a counter or a part of a histogram.
	for _, reserved := range []string{"_total", "_count", "_sum", "_bucket"} {
		if strings.HasSuffix(name, reserved) {
			return name + "_value"
		}
	}
	return name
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
		fmt.Fprintf(&out, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", name, escape(f.help), kind)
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
