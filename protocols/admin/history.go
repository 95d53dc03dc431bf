package admin

import (
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	readingInterval = time.Second
	readingsKept    = 180
	// smoothing is how many intervals each point of a chart averages over.
	smoothing = 3
)

// history keeps the recent readings of each protocol, so that a dashboard opens with its charts filled.
type history struct {
	engine *engine.Engine

	mu       sync.Mutex
	readings map[string][]reading // by protocol, oldest first; nil before start
	timer    engine.Timer
	stopped  bool
}

// reading holds a protocol's running totals at one moment.
type reading struct {
	at                              engine.Instant
	requests, hits, errors, fetches float64
	latency                         engine.Sample
}

// point is one step of the charts. Rates are per second; times are in seconds.
type point struct {
	Age      float64  `json:"age"`
	Requests float64  `json:"requests"`
	Errors   float64  `json:"errors,omitempty"`
	Origin   float64  `json:"origin"`
	HitRatio *float64 `json:"hit_ratio,omitempty"`
	P50      *float64 `json:"p50,omitempty"`
	P99      *float64 `json:"p99,omitempty"`
}

func (h *history) start() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.readings == nil {
		h.readings = map[string][]reading{}
		h.record()
	}
}

func (h *history) stop() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.stopped = true; h.timer != nil {
		h.timer.Stop()
	}
}

// record takes a reading and schedules the next. The lock is held.
func (h *history) record() {
	if h.stopped {
		return
	}
	for _, cache := range h.engine.Caches() {
		readings := h.readings[cache.Name()]
		readings = append(readings, read(h.engine, cache.Name()))
		h.readings[cache.Name()] = slices.Delete(readings, 0, max(len(readings)-readingsKept-smoothing, 0))
	}
	h.timer = h.engine.Clock().AfterFunc(readingInterval, func() {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.record()
	})
}

func read(e *engine.Engine, protocol string) reading {
	r := reading{at: e.Clock().Now()}
	r.fetches, _ = e.Metrics().Get(protocol + ".origin_fetches")
	for _, sample := range e.Metrics().Samples(protocol + ".request") {
		switch sample.Family {
		case "request_duration_seconds":
			r.latency = sample
		case "requests":
			r.requests += sample.Value
			switch sample.Labels[len(sample.Labels)-1].Value {
			case engine.OutcomeHit.String(), engine.OutcomeStale.String():
				r.hits += sample.Value
			case engine.OutcomeError.String():
				r.errors += sample.Value
			}
		}
	}
	return r
}

func (h *history) points(protocol string) []point {
	h.mu.Lock()
	defer h.mu.Unlock()
	readings, points := h.readings[protocol], []point{}
	for i := max(1, len(readings)-readingsKept); i < len(readings); i++ {
		p := between(readings[max(i-smoothing, 0)], readings[i])
		p.Age = rounded(readings[len(readings)-1].at.Sub(readings[i].at).Seconds())
		points = append(points, p)
	}
	return points
}

func between(from, to reading) point {
	seconds, requests := to.at.Sub(from.at).Seconds(), to.requests-from.requests
	p := point{
		Requests: rounded(requests / seconds),
		Errors:   rounded((to.errors - from.errors) / seconds),
		Origin:   rounded((to.fetches - from.fetches) / seconds),
	}
	if requests > 0 {
		p.HitRatio = new(rounded((to.hits - from.hits) / requests))
	}
	if to.latency.Value > from.latency.Value {
		p.P50, p.P99 = new(quantile(0.5, from.latency, to.latency)), new(quantile(0.99, from.latency, to.latency))
	}
	return p
}

// quantile estimates from what a histogram gained, taking each bucket to be evenly filled. It stops at the last bound.
func quantile(q float64, from, to engine.Sample) float64 {
	rank := q * (to.Value - from.Value)
	var floor, below float64
	for i, bucket := range to.Buckets {
		upTo := float64(bucket.Count - from.Buckets[i].Count)
		if upTo >= rank {
			return rounded(floor + (bucket.UpTo-floor)*(rank-below)/(upTo-below))
		}
		floor, below = bucket.UpTo, upTo
	}
	return floor
}

// rounded keeps four digits, which halves the size of the overview.
func rounded(value float64) float64 {
	short, _ := strconv.ParseFloat(strconv.FormatFloat(value, 'g', 4, 64), 64) // it parses what it formats
	return short
}
