package admin

import (
	"maps"
	"strings"

	"github.com/hearthcache/hearth/engine"
)

// useKnotNames makes the DNS metrics answer the queries of dashboards that were built for Knot Resolver 5.
// There a counter has no _total of its own, and a histogram named latency is in milliseconds.
func (page exposition) useKnotNames(namespace string) {
	renamed := exposition{}
	for name, f := range page {
		sample := f.series[""]
		if group, _, _ := strings.Cut(sample.Name, "."); group == "answer" || group == "request" || group == "query" {
			if plain := identifier(namespace + sample.Name); page[plain] == nil && renamed[plain] == nil {
				renamed[plain] = f
				delete(page, name)
			}
		}
	}
	if f := page[identifier(namespace+"request_duration_seconds")]; f != nil && page[identifier(namespace+"latency")] == nil {
		seconds := f.series[withLabel("", "protocol", "dns")]
		latency := engine.Sample{Kind: engine.HistogramMetric, Value: seconds.Value, Sum: 1000 * seconds.Sum}
		for _, bucket := range seconds.Buckets {
			latency.Buckets = append(latency.Buckets, engine.Bucket{UpTo: rounded(1000 * bucket.UpTo), Count: bucket.Count})
		}
		renamed[identifier(namespace+"latency")] = &family{
			kind: engine.HistogramMetric, help: "Milliseconds from lookup to DNS answer.", series: map[string]engine.Sample{"": latency},
		}
	}
	maps.Copy(page, renamed)
}
