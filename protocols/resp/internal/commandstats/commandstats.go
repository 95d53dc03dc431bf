// Package commandstats counts and times Redis commands by name, and keeps a log of the slow ones.
package commandstats

import (
	"cmp"
	"maps"
	"math/bits"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// stripes keeps busy cores from writing to the same counters.
	stripes = 8
	// Latency is counted in four buckets for each doubling of microseconds, up to an hour.
	buckets = 4 * 32
)

// Registry holds the statistics of one server. The zero value is ready for use,
// and its methods may run concurrently.
type Registry struct {
	mu sync.Mutex // held to change byName or slow
	// byName is replaced, never changed. Its names come from the command table, so clients cannot add any.
	byName atomic.Pointer[map[string]*Counters]
	slow   slowLog
}

// Counters are those of one command.
type Counters struct{ stripes [stripes]stripe }

type stripe struct {
	// Each call is counted in one of hits, untimed and latency.
	hits, untimed, errors atomic.Uint64
	total, longest        atomic.Int64
	latency               [buckets]atomic.Uint64
}

// Counters returns those of a command.
func (r *Registry) Counters(name string) *Counters {
	if c := r.all()[name]; c != nil {
		return c
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	next := map[string]*Counters{name: {}}
	maps.Copy(next, r.all())
	r.byName.Store(&next)
	return next[name]
}

func (r *Registry) all() map[string]*Counters {
	if all := r.byName.Load(); all != nil {
		return *all
	}
	return nil
}

// Hit counts a call that the cache answered. lane is any number that differs between cores.
func (c *Counters) Hit(lane int) { c.stripes[lane%stripes].hits.Add(1) }

// Untimed counts a call that Redis was not asked, or was free to hold.
func (c *Counters) Untimed(lane int) { c.stripes[lane%stripes].untimed.Add(1) }

// Error adds to a call that has been counted that its reply was an error.
func (c *Counters) Error(lane int) { c.stripes[lane%stripes].errors.Add(1) }

// Timed counts a call that went to Redis.
func (c *Counters) Timed(lane int, took time.Duration) {
	s := &c.stripes[lane%stripes]
	s.latency[bucketOf(took)].Add(1)
	s.total.Add(int64(took))
	for longest := s.longest.Load(); int64(took) > longest && !s.longest.CompareAndSwap(longest, int64(took)); {
		longest = s.longest.Load()
	}
}

func bucketOf(took time.Duration) int {
	microseconds := uint64(max(took.Microseconds(), 4))
	shift := bits.Len64(microseconds) - 3
	return min(4*shift+int(microseconds>>shift&3), buckets-1)
}

// bucketEnd is the least time that is too long for a bucket.
func bucketEnd(bucket int) time.Duration {
	return time.Duration(5+bucket%4) << (bucket / 4) * time.Microsecond
}

// Commands returns a record for each command that has been called, the most called first.
func (r *Registry) Commands() []engine.Value {
	var rows []engine.Value
	all := r.all()
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if row := all[name].record(name); row.Get("calls").Number() > 0 {
			rows = append(rows, row)
		}
	}
	slices.SortStableFunc(rows, func(a, b engine.Value) int { return cmp.Compare(b.Get("calls").Number(), a.Get("calls").Number()) })
	return rows
}

func (c *Counters) record(name string) engine.Value {
	var hits, untimed, timed, failures uint64
	var total, longest time.Duration
	var latency [buckets]uint64
	for i := range c.stripes {
		s := &c.stripes[i]
		hits, untimed, failures = hits+s.hits.Load(), untimed+s.untimed.Load(), failures+s.errors.Load()
		total, longest = total+time.Duration(s.total.Load()), max(longest, time.Duration(s.longest.Load()))
		for b := range latency {
			count := s.latency[b].Load()
			latency[b], timed = latency[b]+count, timed+count
		}
	}
	fields := []engine.Field{
		{Name: "command", Value: displayName(name)}, {Name: "calls", Value: engine.Number(hits + untimed + timed)},
		{Name: "hits", Value: engine.Number(hits)}, {Name: "errors", Value: engine.Number(failures)},
	}
	if timed == 0 {
		return engine.Record(fields...)
	}
	percentile := func(percent uint64) time.Duration {
		bucket := 0
		for seen := latency[0]; 100*seen < percent*timed; seen += latency[bucket] {
			bucket++
		}
		return min(bucketEnd(bucket), longest)
	}
	return engine.Record(append(fields,
		milliseconds("mean_ms", total/time.Duration(timed)), milliseconds("p50_ms", percentile(50)),
		milliseconds("p99_ms", percentile(99)), milliseconds("max_ms", longest))...)
}

func displayName(name string) engine.Value {
	return engine.Text(strings.ToUpper(strings.ReplaceAll(name, "|", " ")))
}

func milliseconds(name string, d time.Duration) engine.Field {
	return engine.Field{Name: name, Value: engine.Number(float64(d.Microseconds()) / 1000)}
}

// Reset starts the counts afresh, and empties the slow log.
func (r *Registry) Reset() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.slow = slowLog{}
	for _, c := range r.all() {
		for i := range c.stripes {
			s := &c.stripes[i]
			s.hits.Store(0)
			s.untimed.Store(0)
			s.errors.Store(0)
			s.total.Store(0)
			s.longest.Store(0)
			for b := range s.latency {
				s.latency[b].Store(0)
			}
		}
	}
}
