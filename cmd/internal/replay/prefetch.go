package replay

import (
	"context"

	"github.com/hearthcache/hearth/cmd/internal/replay/requestlog"
	"github.com/hearthcache/hearth/engine"
)

// pendingPrefetch is a prefetch that has started and has not landed.
type pendingPrefetch struct {
	request *engine.Request
	logged  *requestlog.Request
	started engine.Instant
}

// Repeat starts a prefetch, which lands after the latency.
func (o *origin) Repeat(ctx context.Context, job *engine.Job) error {
	report := job.Report
	job.Report = func(result engine.PrefetchResult) {
		if result == engine.PrefetchUsed && !o.isLate {
			o.run.result.PrefetchesUsed++
		}
		if report != nil {
			report(result)
		}
	}
	logged, req := o.recall(job.Recipe), &engine.Request{Job: job}
	o.run.prepare(req, &detail{}, logged)
	result := o.run.lookUp(ctx, req)
	if result.Status != engine.Lead {
		o.run.cache.Finish(req)
		return nil
	}
	o.pending[result.Fill] = pendingPrefetch{req, logged, o.run.clock.Now()}
	if o.latency == 0 {
		o.land(result.Fill)
	} else {
		o.run.clock.AfterFunc(o.latency, func() { o.land(result.Fill) })
	}
	return nil
}

// land completes a prefetch, unless it has landed already.
func (o *origin) land(fill *engine.Fill) {
	if p, pending := o.pending[fill]; pending {
		delete(o.pending, fill)
		// The lifetime counts from the start, as it does for a client's miss, so that latency gains a prefetch no time.
		o.fill(p.request, fill, p.logged, o.run.clock.Now().Sub(p.started))
		o.run.cache.Finish(p.request)
	}
}

// finishEarly ends a request that came before its prefetch had landed. The client had to wait, so the caller counts a
// miss. The fetch counts as that client's own, and like every miss it is stored at once: otherwise the next clients
// would miss too, where the plain cache has a hit.
func (o *origin) finishEarly(req *engine.Request, fill *engine.Fill) {
	o.isLate = true
	o.land(fill)
	o.run.cache.Finish(req)
	o.isLate = false
	o.run.result.PrefetchesLate++
}
