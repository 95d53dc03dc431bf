package engine

// maxKeySize is the longest key; a request with a longer one bypasses the cache.
const maxKeySize = 64 << 10

// Status tells a front end what to do with a request.
type Status uint8

// The statuses.
const (
	// Hit: answer from Entry.
	Hit Status = iota
	// Lead: fetch from the origin, then end the Fill in one of its ways.
	Lead
	// Join: another request is fetching; wait on its Fill.
	Join
	// Pass: relay the request to the origin and store nothing.
	Pass
	// Denied: refuse the request.
	Denied
	// Answered: send the answer that a hook left in the Detail.
	Answered
	// Paused: a hook or a read from the tier must wait. Move the request off the reader and call Resume.
	Paused
)

// Result is the answer to a lookup. Unless the status is Hit, Entry is what was
// found but could not be used, if anything: something to revalidate or fall back on.
type Result struct {
	Status Status
	Entry  *Entry
	Fill   *Fill
}

// Lookup starts a request, and never waits. Finish must follow.
func (c *Cache) Lookup(req *Request) Result {
	c.begin(req, c.engine.clock.Now())
	return c.start(req)
}

// LookupNext is Lookup for a client's Request that has been through Finish just
// before, with no wait in between, as in a pipeline. It saves reading the clock.
func (c *Cache) LookupNext(req *Request) Result {
	if req.chain == nil || len(req.chain.finish) > 0 { // those may have taken any time
		return c.Lookup(req)
	}
	c.begin(req, req.began)
	return c.start(req)
}

// start runs the request hooks, then searches the store without a lock.
func (c *Cache) start(req *Request) Result {
	if len(req.chain.request) > 0 && !req.runHooks(req.chain.request, (*Cache).start) {
		return Result{Status: Paused}
	}
	if req.decision != undecided {
		return c.decided(req)
	}
	if req.Access == NoAccess || len(req.Key)+len(req.splits) > maxKeySize {
		req.refusal.Reason = ReasonNotStorable
		return c.pass(req, OutcomeBypass)
	}
	req.fixKey()
	if req.found, _ = c.store.shard(req.hash).find(req); req.canUseFound() {
		return c.hit(req)
	}
	if req.readsTier() {
		return c.missInMemory(req)
	}
	return c.miss(req, true)
}

// Settle takes the place of Lookup for a request that the front end's own rules
// have Denied or Answered. Request hooks see it, and may overrule an answer,
// for which they may pause it.
func (c *Cache) Settle(req *Request, status Status) Result {
	c.begin(req, c.engine.clock.Now())
	req.ruling = status
	return c.settle(req)
}

func (c *Cache) settle(req *Request) Result {
	if !req.runHooks(req.chain.request, (*Cache).settle) {
		return Result{Status: Paused}
	}
	if req.ruling == Denied {
		req.Deny("denied by a rule")
	}
	req.decide(decidedAnswer, "answered by a rule")
	return c.decided(req)
}

func (c *Cache) begin(req *Request, now Instant) {
	if req.stripe == 0 {
		req.stripe = int(c.engine.readers.Add(1))
	}
	req.lookupState = lookupState{cache: c, chain: c.chain.Load(), now: now}
	req.began, req.splits, req.Length = req.now, req.splits[:0], 0
}

// Retry looks up again a request whose shared fetch gave it nothing to use. It
// does not run request and miss hooks again. Await calls it, and bounds the tries.
func (c *Cache) Retry(req *Request) Result {
	req.now, req.joined, req.refusal = c.engine.clock.Now(), nil, Refusal{}
	if req.chain.tier != nil {
		c.reload(req)
	}
	return c.miss(req, false)
}

// Finish ends a request, once its answer is known.
func (c *Cache) Finish(req *Request) {
	if fill := req.joined; fill != nil && req.Outcome == OutcomeHit {
		c.counters.collapsed.Count(req)
		if entry := fill.entryIfDone(); entry != nil {
			for _, h := range req.chain.hit {
				h.call(req, entry)
			}
			if req.chain.tier != nil && fill.stored {
				c.keepInTier(req, entry)
			}
			c.used(req, entry)
		}
	}
	if !req.IsInternal() {
		c.counters.requests[req.Outcome].Count(req)
		now := c.engine.clock.Now()
		c.counters.latency.Observe(req, now.Sub(req.began))
		req.began = now // for LookupNext
	}
	for _, h := range req.chain.finish {
		h.call(req)
	}
	// An idle reader must not keep an evicted entry alive.
	req.found, req.loaded, req.joined, req.script = nil, nil, nil, nil
}

func (r *Request) canUseFound() bool {
	switch {
	case r.found == nil || r.Job != nil || r.Access == Observe:
		return false
	case r.Usable != nil:
		return r.Usable(r.found, r.now)
	}
	return r.now < r.found.expires
}

func (c *Cache) hit(req *Request) Result {
	entry := req.found
	req.Outcome = OutcomeHit
	if req.now >= entry.expires {
		req.Outcome = OutcomeStale
	}
	for _, h := range req.chain.hit {
		h.call(req, entry)
		if req.decision > decidedStale {
			req.credit(h.module)
			return c.decided(req)
		}
	}
	if c.store.touch(entry); req.chain.tier != nil {
		c.keepInTier(req, entry)
	}
	c.used(req, entry)
	return Result{Status: Hit, Entry: entry}
}

// used notes that a client wanted the entry. For a hot entry it only reads.
func (c *Cache) used(req *Request, entry *Entry) {
	if req.IsInternal() {
		return
	}
	if job := entry.prefetch.Load(); job != nil && req.now >= job.usefulFrom && entry.prefetch.CompareAndSwap(job, nil) {
		job.report(PrefetchUsed)
	}
	if len(req.chain.demand) == 0 || entry.once || entry.drops <= req.now {
		return
	}
	if last, second := entry.demanded.Load(), req.now.second(); last < second && entry.demanded.CompareAndSwap(last, second) {
		for _, h := range req.chain.demand {
			h.call(entry, req.now)
		}
	}
}

// decided carries out what a hook has made of the request.
func (c *Cache) decided(req *Request) Result {
	if req.decision == decidedStale {
		req.decision, req.refusal = undecided, Refusal{}
		return c.hit(req)
	}
	c.noteRefusal(req)
	switch req.decision {
	case decidedDeny:
		req.Outcome = OutcomeDenied
		return Result{Status: Denied}
	case decidedAnswer:
		req.Outcome = OutcomeAnswered
		return Result{Status: Answered}
	default:
		return c.pass(req, OutcomeBypass)
	}
}

func (c *Cache) pass(req *Request, outcome Outcome) Result {
	req.Outcome = outcome
	if req.Job == nil && !req.Unsent {
		c.counters.fetches.Count(req)
	}
	return Result{Status: Pass, Entry: req.found}
}

func (c *Cache) noteRefusal(req *Request) {
	if req.Access == ReadWrite && req.Job == nil {
		req.fixKey()
		c.store.shard(req.hash).noteRefusal(req.hash, req.refusal, req.now)
	}
}

// miss handles a request that the lock-free search could not answer.
func (c *Cache) miss(req *Request, first bool) Result {
	if c.needsNoAdmission(req) {
		return c.lead(req)
	}
	// Joining comes before admission: a module that admits a key once, and then
	// forgets it, must not turn away those who ask while it is fetched.
	fill, _ := c.store.claim(req, false)
	switch {
	case req.canUseFound():
		return c.hit(req)
	case req.Job != nil && (fill != nil || req.Job.needless(req.found, req.now)):
		req.refusal.Reason = ReasonFresh
		return c.pass(req, OutcomeBypass)
	case req.Access == Observe && req.found != nil:
		req.refusal.Reason = ReasonNotStorable
		return c.pass(req, OutcomeBypass)
	}
	// Those who would join also get their chance of a stale answer.
	if first && (fill == nil || req.found != nil) {
		if !req.runHooks(req.chain.miss, (*Cache).resumeMiss) {
			return Result{Status: Paused}
		}
		if req.decision != undecided {
			return c.decided(req)
		}
	}
	if fill != nil {
		return joined(req, fill)
	}
	if req.found == nil || req.Access == ReadWrite {
		c.admit(req)
	}
	switch {
	case req.decision != undecided:
		return c.decided(req)
	case req.refusal.Reason != "":
		c.noteRefusal(req)
		return c.pass(req, OutcomeMiss)
	case req.Access != ReadWrite:
		req.refusal.Reason = ReasonNotStorable
		return c.pass(req, OutcomeMiss)
	}
	return c.lead(req)
}

// needsNoAdmission reports whether nothing could keep the miss from being stored. It then
// takes the shard's lock once, not both before and after the hooks.
func (c *Cache) needsNoAdmission(req *Request) bool {
	return len(req.chain.miss)+len(req.chain.admit) == 0 && req.Access == ReadWrite && req.Job == nil && c.Admission() == AdmitAll
}

// resumeMiss goes on after a miss hook has waited. The entry that the lookup found
// may have been purged or replaced meanwhile.
func (c *Cache) resumeMiss(req *Request) Result {
	if c.reload(req); req.found == nil {
		if req.mayBeStale = false; req.decision == decidedStale {
			req.decision, req.refusal = undecided, Refusal{}
		}
	}
	if !req.runHooks(req.chain.miss, (*Cache).resumeMiss) {
		return Result{Status: Paused}
	}
	if req.decision != undecided {
		return c.decided(req)
	}
	return c.miss(req, false)
}

// admit leaves a refusal on a request that is not admitted.
func (c *Cache) admit(req *Request) {
	invited := req.Job != nil || req.Renewal() || c.Admission() == AdmitAll
	for _, h := range req.chain.admit {
		vote := h.call(req)
		if req.credit(h.module); req.decision != undecided {
			return
		}
		if vote.reject != "" {
			req.refusal = Refusal{vote.reject, h.module}
			return
		}
		invited = invited || vote.accept
	}
	if !invited {
		req.refusal.Reason = ReasonNotInvited
	}
}

// lead opens a fill, unless another request got there while the hooks ran.
func (c *Cache) lead(req *Request) Result {
	fill, opened := c.store.claim(req, true)
	switch {
	case fill == nil:
		return c.hit(req)
	case !opened && req.Job != nil:
		req.refusal.Reason = ReasonFresh
		return c.pass(req, OutcomeBypass)
	case !opened:
		return joined(req, fill)
	case req.Job != nil:
		req.Job.led = true
		if req.found != nil {
			req.Job.usefulFrom = req.found.expires
		}
	}
	req.Outcome = OutcomeMiss
	return Result{Status: Lead, Entry: req.found, Fill: fill}
}

func joined(req *Request, fill *Fill) Result {
	req.Outcome, req.joined, req.purges = OutcomeHit, fill, req.cache.store.purges.count.Load()
	return Result{Status: Join, Entry: req.found, Fill: fill}
}
