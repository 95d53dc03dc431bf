package replay

import (
	"strings"
	"time"

	"github.com/hearthcache/hearth/cmd/internal/replay/requestlog"
	"github.com/hearthcache/hearth/engine"
)

// Report is the outcome of a replay. Its own figures are the config's.
type Report struct {
	Result
	Plain    Result             `json:"plain"`
	Sweep    []Result           `json:"sweep,omitempty"`
	Protocol string             `json:"protocol"`
	Log      requestlog.Summary `json:"log"`
	Setup    Setup              `json:"setup"`
	// Start is zero if the log has no times.
	Start   time.Time `json:"start,omitzero"`
	Seconds float64   `json:"seconds"`
	Notes   []string  `json:"notes"`
}

// Setup is what a replay was run with.
type Setup struct {
	// Config is the name of the file, or empty for the built-in config.
	Config string `json:"config"`
	// Modules holds, for each module that acted, its name and settings as Lua. Secrets are left out.
	Modules []string `json:"modules"`
	// TTL is in seconds, and nil if nothing expired.
	TTL     *float64 `json:"ttl"`
	Latency float64  `json:"latency_ms"`
	// Either Bytes or Entries bounded the cache.
	Bytes   int64 `json:"cache_bytes,omitempty"`
	Entries int   `json:"cache_entries,omitempty"`
}

// Result is what one cache made of the log.
type Result struct {
	Settings Variant `json:"settings,omitempty"`
	Figures
	// Metrics are those of the modules, at the end.
	Metrics map[string]float64 `json:"metrics,omitempty"`

	byTime, byCount timeline
}

// Figures are totals from the start of the log. Requests are Hits, Misses and Answered together.
type Figures struct {
	Requests int64 `json:"requests"`
	Hits     int64 `json:"hits"`
	// Misses waited for the origin. Bypassed is those of them that no cache could have answered, or a module sent past.
	Misses   int64 `json:"misses"`
	Bypassed int64 `json:"bypassed"`
	// Answered were answered or denied by a module.
	Answered       int64 `json:"answered"`
	OriginFetches  int64 `json:"origin_fetches"`
	Prefetches     int64 `json:"prefetches"`
	PrefetchesUsed int64 `json:"prefetches_used"`
	// PrefetchesLate had not landed when their client came. They count among Misses, and not among Prefetches.
	PrefetchesLate int64 `json:"prefetches_late"`
	Stores         int64 `json:"stores"`
	// DiskHits are among Hits.
	DiskHits         int64   `json:"disk_hits"`
	DiskBytesWritten int64   `json:"disk_bytes_written"`
	Evictions        int64   `json:"evictions"`
	Entries          int64   `json:"entries"`
	Bytes            int64   `json:"bytes"`
	HitBytes         int64   `json:"hit_bytes"`
	HitRatio         float64 `json:"hit_ratio"`
	ByteHitRatio     float64 `json:"byte_hit_ratio"`
}

func (f *Figures) count(outcome engine.Outcome, size int64) {
	f.Requests++
	f.Bytes += max(size, 0)
	switch outcome {
	case engine.OutcomeHit, engine.OutcomeStale:
		f.Hits++
		f.HitBytes += max(size, 0)
	case engine.OutcomeDenied, engine.OutcomeAnswered:
		f.Answered++
	case engine.OutcomeBypass:
		f.Bypassed++
		f.Misses++
	default:
		f.Misses++
	}
}

func ratio(part, whole int64) float64 {
	if whole == 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

// isWorthReporting leaves out the metrics of the engine, which the figures cover, and of the idle front ends.
func isWorthReporting(sample engine.Sample) bool {
	owner, _, _ := strings.Cut(sample.Name, ".")
	switch owner {
	case "dns", "resp", "http", "answer", "request", "query", "process", "admin":
		return false
	}
	return sample.Kind != engine.HistogramMetric
}

// mostPoints bounds a timeline. When it is full, every other point goes and the step doubles.
const mostPoints = 120

// timeline holds the totals at even steps, in seconds or in requests, of a log whose length is not known beforehand.
type timeline struct {
	doublings int
	points    []point
}

type point struct {
	at int64
	Figures
}

func (t *timeline) step() int64 { return 1 << t.doublings }

func (t *timeline) next() int64 { return int64(len(t.points)+1) * t.step() }

// upTo takes a point if at is where the next one belongs.
func (t *timeline) upTo(at int64, read func() Figures) {
	if at != t.next() {
		return
	}
	if t.points = append(t.points, point{at, read()}); len(t.points) == mostPoints {
		for i := range mostPoints / 2 {
			t.points[i] = t.points[2*i+1]
		}
		t.points = t.points[:mostPoints/2]
		t.doublings++
	}
}

func (t *timeline) end(at int64, figures Figures) {
	if n := len(t.points); n == 0 || t.points[n-1].at < at {
		t.points = append(t.points, point{at, figures})
	}
}
