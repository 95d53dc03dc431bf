package replay

import (
	"context"
	"fmt"
	"time"

	"github.com/hearthcache/hearth/cmd/internal/replay/requestlog"
	"github.com/hearthcache/hearth/engine"
)

// longestIdle is how much of a gap in the log the timers run through. The rest passes as if the machine slept.
const longestIdle = 8 * 24 * time.Hour

// run is one cache taking the whole log. All of it, the engine's background work too, happens on one goroutine.
type run struct {
	engine  *engine.Engine
	clock   *logClock
	cache   *engine.Cache
	origin  *origin
	batches chan []requestlog.Request
	close   func()

	// modules holds the settings of those that act on the protocol.
	modules    map[string]engine.Settings
	described  []string
	size       int64
	isTrace    bool
	seesWrites bool
	routeFor   func(url string) *engine.Route

	request engine.Request
	detail  detail
	result  Result
	notes   []string
}

func newRun(eng *engine.Engine, clock *logClock, protocol string, ttl, latency time.Duration) *run {
	r := &run{
		engine: eng, clock: clock, cache: eng.Cache(protocol), batches: make(chan []requestlog.Request, 4),
		modules: map[string]engine.Settings{}, seesWrites: true,
	}
	r.origin = &origin{run: r, ttl: ttl, latency: latency, pending: map[*engine.Fill]pendingPrefetch{}}
	r.cache.Attach(r.origin, engine.AdmitAll)
	return r
}

func (r *run) work() {
	start := r.clock.Now()
	for batch := range r.batches {
		for i := range batch {
			if at := batch[i].Time; !at.IsZero() {
				if change, changes := r.clock.zoneChange(at); changes {
					r.advanceTo(change, start)
					r.clock.setZone(at)
				}
				r.advanceTo(engine.Instant(at.UnixNano()), start)
			}
			r.serve(&batch[i])
			r.clock.Advance(0)
			r.result.byCount.upTo(r.result.Requests, r.figures)
		}
	}
	for fill := range r.origin.pending {
		r.origin.land(fill) // the origin has been asked, so they count
	}
	r.result.byTime.end(int64(r.clock.Now().Sub(start)/time.Second)+1, r.figures())
	r.result.byCount.end(r.result.Requests, r.figures())
	r.result.Figures = r.figures()
	r.result.Metrics = map[string]float64{}
	for _, sample := range r.engine.Metrics().Samples("") {
		if isWorthReporting(sample) {
			r.result.Metrics[sample.Name] = sample.Value
		}
	}
	if failed := r.metric("lua.hook_errors") + r.metric("lua.hook_timeouts"); failed > 0 {
		r.notes = append(r.notes, fmt.Sprintf("Lua hooks failed or overran %d times, and were skipped.", failed))
	}
}

// advanceTo stops at each point of the charts on the way.
func (r *run) advanceTo(at, start engine.Instant) {
	awake := min(at, r.clock.Now().Add(longestIdle))
	for timeline := &r.result.byTime; ; {
		point := start.Add(time.Duration(timeline.next()) * time.Second)
		stop := min(point, at)
		r.clock.Advance(min(stop, awake).Sub(r.clock.Now()))
		if stop > awake {
			r.clock.Suspend(max(stop.Sub(r.clock.Now()), 0))
		}
		if point > at {
			return
		}
		timeline.upTo(timeline.next(), r.figures)
	}
}

func (r *run) serve(logged *requestlog.Request) {
	req := &r.request
	r.prepare(req, &r.detail, logged)
	result := r.lookUp(context.Background(), req)
	req.Length, r.detail.answered = max(logged.WholeSize, 0), true
	if result.Status == engine.Join {
		r.origin.finishEarly(req, result.Fill)
		r.result.count(engine.OutcomeMiss, logged.Size)
		return
	}
	if result.Status == engine.Hit && req.FromTier() {
		r.result.DiskHits++
	}
	if result.Status == engine.Lead {
		r.origin.fill(req, result.Fill, logged, 0)
	}
	if logged.Use == requestlog.Write && r.seesWrites && result.Status == engine.Pass {
		r.invalidate(logged)
	}
	r.cache.Finish(req)
	r.result.count(req.Outcome, logged.Size)
}

// lookUp lets a paused request wait in place, while the clock stands still.
func (r *run) lookUp(ctx context.Context, req *engine.Request) engine.Result {
	result := r.cache.Lookup(req)
	if result.Status == engine.Paused {
		return r.cache.Resume(ctx, req)
	}
	return result
}

// prepare does for a logged request what a front end does for one on the wire.
func (r *run) prepare(req *engine.Request, d *detail, logged *requestlog.Request) {
	*d = detail{protocol: r.cache.Name(), logged: logged, request: req}
	req.Key, req.Client, req.Detail, req.Tags = append(req.Key[:0], logged.Key...), logged.Client, d, req.Tags[:0]
	if logged.Tags != nil {
		req.Detail = commandDetail{d}
	}
	for _, tag := range logged.Tags {
		req.Tags = append(req.Tags, []byte(tag))
	}
	if r.routeFor != nil {
		req.Route = r.routeFor(d.url())
	}
	switch use := logged.Use; {
	case use == requestlog.Cacheable, use == requestlog.Unstorable:
		req.Access = engine.ReadWrite
	case use == requestlog.LookupOnly:
		req.Access = engine.ReadOnly
	case use == requestlog.Write && d.protocol == "http":
		req.Access = engine.Observe
	default:
		req.Access = engine.NoAccess
	}
}

// invalidate ignores errors, which only purges by pattern have.
func (r *run) invalidate(write *requestlog.Request) {
	for _, tag := range write.Tags {
		_, _ = r.cache.Invalidate(engine.Purge{Kind: engine.PurgeTag, Text: tag, Cause: engine.ByWrite})
	}
	switch {
	case r.cache.Name() == "http":
		purge := engine.Purge{Kind: engine.PurgeKey, Text: string(r.request.Key), Cause: engine.ByWrite}
		_, _ = r.cache.Invalidate(purge)
		if disk := r.cache.Tier(); disk != nil {
			_, _ = disk.Purge(purge) // a model cannot fail
		}
	case write.Verb == "FLUSHALL", write.Verb == "FLUSHDB", write.Verb == "SWAPDB":
		_, _ = r.cache.Invalidate(engine.Purge{Kind: engine.PurgeAll, Cause: engine.ByWrite})
	}
}

func (r *run) metric(name string) int64 {
	value, _ := r.engine.Metrics().Get(name)
	return int64(value)
}

func (r *run) figures() Figures {
	f, prefix := r.result.Figures, r.cache.Name()+"."
	f.OriginFetches, f.Prefetches, f.Stores = r.metric(prefix+"origin_fetches"), r.metric(prefix+"prefetches"), r.metric(prefix+"stores")
	f.Prefetches -= f.PrefetchesLate
	f.Evictions, f.Entries = r.metric(prefix+"evictions.size"), int64(r.cache.Usage().Entries)
	f.DiskBytesWritten = r.metric("disk_cache.written_bytes")
	f.HitRatio = ratio(f.Hits, f.Requests)
	if f.ByteHitRatio = f.HitRatio; f.Bytes > 0 {
		f.ByteHitRatio = ratio(f.HitBytes, f.Bytes)
	}
	return f
}
