package admin

import (
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/VictoriaMetrics/metrics"

	"github.com/hearthcache/hearth/engine"
)

// newMetricSet returns what /metrics serves and a push sends. The engine's counters are
// striped so that cores do not contend on a hit, so they join the set as a writer.
// added names the labels that the library will put on every series.
func newMetricSet(e *engine.Engine, added ...string) *metrics.Set {
	set := metrics.NewSet()
	set.RegisterMetricsWriter(func(w io.Writer) {
		// One page for both kinds, so that a script's statistic cannot repeat a name of the library's.
		page, settings := processMetrics(), currentSettings(e)
		samples := append(e.Metrics().Samples(""), upstreamSamples(e)...)
		for i := range samples {
			samples[i].Labels = renameTaken(samples[i].Labels, added)
		}
		page.add(settings.namespace, samples)
		if settings.knotNames {
			page.useKnotNames(settings.namespace)
		}
		_, _ = w.Write(page.text())
	})
	return set
}

// renameTaken does what Prometheus does when a series has one of its target's labels. A
// script may choose any name, and a collector refuses a page that has a label twice.
func renameTaken(labels []engine.Label, taken []string) []engine.Label {
	labels = slices.Clone(labels)
	for i := range labels {
		for slices.Contains(taken, identifier(labels[i].Name)) {
			labels[i].Name = "exported_" + labels[i].Name
		}
	}
	return labels
}

func (s *Server) serveMetrics(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
	s.metrics.WritePrometheus(w)
}

// processMetrics holds all that the library reports of the process, the Go runtime and
// its own pushes. It writes no help texts, and Prometheus's tools want one for each name.
func processMetrics() exposition {
	var text strings.Builder
	metrics.WriteProcessMetrics(&text)
	metrics.WriteFDMetrics(&text)
	page := exposition{}
	for line := range strings.Lines(text.String()) {
		end := strings.IndexAny(line, "{ ")
		if end < 0 || line[0] == '#' {
			continue
		}
		name := line[:end]
		if page[name] == nil {
			page[name] = &family{kind: engine.GaugeMetric, help: processHelp(name)}
			if strings.HasSuffix(name, "_total") {
				page[name].kind = engine.CounterMetric
			} else {
				// Parts of the library's histograms and summaries pass as they are only without a type.
				page[name].untyped = hasReservedEnding(name) || strings.Contains(line, "{")
			}
		}
		page[name].lines = append(page[name].lines, line)
	}
	return page
}

func processHelp(name string) string {
	switch name {
	case "go_goroutines":
		return "Goroutines that exist."
	case "process_cpu_seconds_total":
		return "User and system CPU time spent."
	case "process_resident_memory_bytes":
		return "Resident memory."
	case "process_start_time_seconds":
		return "When the process started, in Unix time."
	case "process_open_fds":
		return "Open file descriptors."
	case "process_max_fds":
		return "The limit on open file descriptors."
	}
	switch source, _, _ := strings.Cut(name, "_"); source {
	case "go":
		return "Reported by the Go runtime."
	case "metrics":
		return "About the pushes of net.metrics_push."
	}
	return "Reported by the operating system."
}
