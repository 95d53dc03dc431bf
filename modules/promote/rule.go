package promote

import (
	"math/rand/v2"
	"sync/atomic"

	"github.com/hearthcache/hearth/engine"
)

const (
	reasonNotSampled  engine.Reason = "not in the sample of misses considered for promotion"
	reasonNotPromoted engine.Reason = "not asked for often enough to be promoted"
	reasonOutweighed  engine.Reason = "asked for less, for its size, than the entry it would replace"
)

// rule is one policy at work, for one route or for several that share it. It never changes.
type rule struct {
	tuning
	*memory
	name   string
	sample float64 // from 0 to 1
	stats  counters
}

// memory is what a rule hands on to its like in the next plan.
type memory struct {
	tracker           *tracker // nil unless the policy is lru
	sketch            *sketch  // nil unless the policy is frequency
	promoted, refused atomic.Uint64
}

func (r *rule) covers(req *engine.Request) bool { return r != nil && (r.internal || !req.IsInternal()) }

// admit abstains on a promotion, so that promotion alone never makes anything cacheable.
func (r *rule) admit(req *engine.Request) engine.Vote {
	if r.sketch != nil {
		r.sketch.add(req.Hash())
	}
	if r.sample < 1 && rand.Float64() >= r.sample {
		return r.refuse(reasonNotSampled)
	}
	if r.tracker != nil && !r.earned(req) {
		return r.refuse(reasonNotPromoted)
	}
	if r.sketch == nil {
		r.promote(req)
	}
	return engine.Abstain()
}

// store is where the frequency policy decides, because it needs the response's size. A renewal has its place already.
func (r *rule) store(req *engine.Request, draft *engine.Draft) {
	switch {
	case r.sketch == nil || req.Found() != nil:
	case r.sketch.outweighs(req, draft.Size()):
		r.promote(req)
	default:
		r.refused.Add(1)
		draft.Refuse(reasonOutweighed)
	}
}

func (r *rule) promote(req *engine.Request) {
	r.promoted.Add(1)
	r.stats.count(statPromoted, req)
}

func (r *rule) refuse(why engine.Reason) engine.Vote {
	r.refused.Add(1)
	return engine.Reject(why)
}

func (r *rule) earned(req *engine.Request) bool {
	sighting := r.tracker.see(req.Hash(), req.Access == engine.ReadWrite)
	switch sighting {
	case sightedDisplacer:
		r.stats.count(statLRUVacated, req)
		r.stats.count(statLRUMiss, req)
	case sightedFirst:
		r.stats.count(statLRUMiss, req)
	case sightedAgain, sightedEnough:
		r.stats.count(statLRUHit, req)
	}
	return sighting == sightedEnough
}

func (r *rule) finish(req *engine.Request) {
	if r.bytes > 0 && req.Length > 0 && req.Refusal().Reason == reasonNotPromoted {
		r.tracker.addBytes(req.Hash(), req.Length)
	}
	if req.Found() != nil || req.Joined() {
		r.stats.count(statCacheHits, req)
		if r.sketch != nil {
			r.sketch.add(req.Hash())
		}
	}
	r.stats.count(statTotalRequests, req)
}
