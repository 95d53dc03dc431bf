package engine

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// ErrNotShared tells those who joined a fill that it has nothing for them, though
// the origin did not fail. They Retry.
var ErrNotShared = errors.New("the shared fetch has no answer to share")

// Progress is a front end's own record of a response that is still arriving.
type Progress interface {
	// Received is the number of bytes so far.
	Received() int64
}

// Fill is one fetch for the cache. Its leader must end it with Complete,
// Uncacheable, Fail, Skip or Abandon; all calls after the first do nothing. It may
// outlive the request that opened it: the methods that run hooks take that
// request or a Clone of it.
type Fill struct {
	cache *Cache
	chain *chain
	key   []byte
	hash  uint64
	// purges is the store's count of purges when the fill began.
	purges uint64
	// previous is the entry that the fill renews, until the fill ends.
	previous *Entry
	job      *Job
	extras   *fillExtras
	// stripe is the leader's, as far as counters tell stripes apart.
	stripe uint8
	// askedTier is set once earnedTier says whether the response may be written to the tier.
	askedTier, earnedTier bool

	// Guarded by the shard's lock. older is the next fill of the shard's chain.
	listed, shared, voided, joined bool
	older                          *Fill
	// overtakenBy holds the variants that fills of the same key that began later have fetched.
	overtakenBy *[]variantID

	signals atomic.Pointer[signals]
	ended   atomic.Bool
	// Written before the end is signalled.
	stored, borrowed, skipped bool
	entry                     *Entry
	err                       error
}

// fillExtras is what the fill of a plain key does without. It never changes.
type fillExtras struct {
	// variant is what requests must have in common, beside the key, to share a fetch.
	variant            string
	splitLen           int
	tags, previousTags []string
}

func (f *Fill) more() fillExtras {
	if f.extras == nil {
		return fillExtras{}
	}
	return *f.extras
}

// newFill returns a fill for what the request has looked up.
func newFill(req *Request) *Fill {
	more := fillExtras{variant: string(req.variant), splitLen: len(req.splits)}
	if req.found != nil {
		more.previousTags = req.found.Tags()
	}
	for _, tag := range req.Tags {
		more.tags = append(more.tags, string(tag))
	}
	var f *Fill
	if len(more.variant)+more.splitLen+len(more.tags)+len(more.previousTags) == 0 {
		f = releasedFills.Get().(*Fill)
	} else {
		both := &struct {
			fill   Fill
			extras fillExtras
		}{extras: more}
		f, both.fill.extras = &both.fill, &both.extras
	}
	f.cache, f.chain, f.key, f.hash, f.stripe = req.cache, req.chain, append(f.key, req.key...), req.hash, uint8(req.stripe) // truncation is meant
	f.purges, f.previous, f.job = req.cache.store.purges.count.Load(), req.found, req.Job
	return f
}

var releasedFills = sync.Pool{New: func() any { return new(Fill) }}

// Release lets a fill that has ended be used for another miss, which halves the garbage that
// a miss makes. It is optional, and for a leader that has shown the fill to nobody. The
// leader must not touch the fill again.
func (f *Fill) Release() {
	// Those who joined, and hooks that were handed the fill, may still hold it.
	if f.ended.Load() && !f.joined && f.extras == nil && len(f.chain.borrow)+len(f.chain.settled) == 0 {
		*f = Fill{key: f.key[:0]}
		releasedFills.Put(f)
	}
}

// newGuard returns a fill that fetches nothing, and only notices the purges of the request's key.
func newGuard(req *Request) *Fill {
	guard := &Fill{key: slices.Clone(req.key), hash: req.hash, purges: req.cache.store.purges.count.Load(), borrowed: true}
	if len(req.splits) > 0 {
		guard.extras = &fillExtras{splitLen: len(req.splits)}
	}
	return guard
}

// Result returns, after Done, the response, ErrNotShared, or the origin's error.
// The entry may not have been stored, and may be another variant: see Matches.
func (f *Fill) Result() (*Entry, error) { return f.entry, f.err }

// Stored reports, after Done, whether the response entered the cache.
func (f *Fill) Stored() bool { return f.stored }

func (f *Fill) entryIfDone() *Entry {
	select {
	case <-f.Done():
		return f.entry
	default:
		return nil
	}
}

// CanBorrow reports whether Borrow has anyone to ask.
func (f *Fill) CanBorrow() bool { return len(f.chain.borrow) > 0 }

// Borrow asks a second tier for the response, and may block. The leader calls
// it before going to the origin. If it returns an entry, the fill has ended.
func (f *Fill) Borrow(ctx context.Context, req *Request) *Entry {
	for _, h := range f.chain.borrow {
		if draft, found := h.call(ctx, req, f); found {
			draft.reviewed, f.borrowed = true, true
			entry, _ := f.Complete(req, &draft)
			return entry
		}
	}
	return nil
}

// Key returns the request's key, with what hooks split it by.
func (f *Fill) Key() string { return string(f.key) }

// Accepts reports whether a second tier's draft would answer the request and,
// for a prefetch, outlast what it is to replace. It is for borrow hooks.
func (f *Fill) Accepts(req *Request, draft *Draft) bool {
	now := f.cache.engine.clock.Now()
	entry := newEntry(f.key, f.more().splitLen, f.hash, draft, now)
	until := now
	if f.job != nil {
		if until = max(until, f.job.FreshUntil); f.previous != nil {
			until = max(until, f.previous.expires)
		}
		// Two copies of one response do not expire at quite the same instant.
		until = until.Add(min(entry.Lifetime()/10, time.Second))
	}
	return entry.expires > until && entry.Matches(req) && (req.Usable == nil || req.Usable(entry, now))
}

// Review runs the store hooks ahead of Complete, when only the head of a
// response has arrived, and reports whether the draft is worth completing. If
// not, the request has the Refusal.
func (f *Fill) Review(req *Request, draft *Draft) bool {
	if !draft.reviewed {
		draft.reviewed = true
		draft.Tags = append(draft.Tags[:len(draft.Tags):len(draft.Tags)], f.more().tags...)
		for _, h := range f.chain.store {
			if draft.refusal.Reason != "" {
				break
			}
			if h.call(req, draft); draft.refusal.Reason != "" {
				draft.refusal.Module = h.module
			}
		}
	}
	if draft.lifetime()+draft.stale() <= clampLifetime(draft.Age) {
		draft.Refuse(ReasonNoLifetime)
	}
	largest := f.cache.store.largest.Load()
	if f.chain.tier != nil {
		_, inTier := f.chain.tier.Capacity()
		largest = max(largest, inTier)
	}
	if draft.Size() > largest && !draft.InParts {
		draft.Refuse(ReasonTooLarge)
	}
	req.refusal = draft.refusal
	return draft.refusal.Reason == ""
}

// Complete offers the response to the cache and hands it to those who joined,
// stored or not. It supersedes the entry that the lookup found.
func (f *Fill) Complete(req *Request, draft *Draft) (entry *Entry, stored bool) {
	c := f.cache
	wanted := f.Review(req, draft)
	now := c.engine.clock.Now()
	entry = f.newEntry(req, draft, now)
	if f.ended.Swap(true) {
		return entry, false
	}
	if f.job != nil {
		restIfFutile(entry, f.previous, now)
	}
	var buffer [4]departure
	gone := buffer[:0]
	if wanted {
		written := f.chain.tier != nil && f.writeThrough(req, entry)
		if gone, req.refusal.Reason = c.store.insert(gone, entry, f, now); written && req.refusal.Reason == ReasonTooLarge {
			gone, req.refusal.Reason = c.store.discard(gone, f.previous), ""
		}
		f.stored = req.refusal.Reason == ""
	}
	if f.stored {
		c.counters.stores.Count(req)
		if f.job != nil {
			c.watchPrefetch(entry, f.job)
		}
		c.used(req, entry)
	} else {
		f.supersedeUnstored(req, entry)
		gone = c.discard(gone, f.previous)
		c.noteRefusal(req)
	}
	f.end(entry, nil)
	c.departedOn(req.stripe, gone)
	return entry, f.stored
}

func (f *Fill) newEntry(req *Request, draft *Draft, now Instant) *Entry {
	if draft.Vary != "" {
		draft.Variant = string(req.variantFor(draft.Vary))
	}
	return newEntry(f.key, f.more().splitLen, f.hash, draft, now)
}

// WasUncacheable reports whether a recent fill of the key ended as Uncacheable.
func (f *Fill) WasUncacheable() bool {
	shard := f.cache.store.shard(f.hash)
	shard.mu.Lock()
	defer shard.mu.Unlock()
	return shard.isUnshared(f.hash, f.cache.engine.clock.Now())
}

// supersedeOlder keeps the slower fetches that began before this one from storing what
// its entry displaces. A second tier's copy may be older than theirs, so it stops none. The
// shard's lock is held.
func (f *Fill) supersedeOlder(entry *Entry) {
	for older := f.older; older != nil && !f.borrowed; older = older.older {
		if older.hash != f.hash || string(older.key) != string(f.key) {
			continue
		}
		if older.overtakenBy == nil {
			older.overtakenBy = new([]variantID)
		}
		if id, known := entry.variantID(), *older.overtakenBy; len(known) >= maxVariants {
			older.voided = true
		} else if !slices.Contains(known, id) {
			*older.overtakenBy = append(*older.overtakenBy, id)
		}
	}
}

// supersedeUnstored is for a response that is not stored. One that a forced reload got
// still shows that slower fetches are out of date. Other requests stop none, or a run of
// quick private responses would keep a slow public one out of the cache.
func (f *Fill) supersedeUnstored(req *Request, entry *Entry) {
	if req.Alone {
		shard := f.cache.store.shard(f.hash)
		shard.mu.Lock()
		defer shard.mu.Unlock()
		f.supersedeOlder(entry)
	}
}

// Uncacheable ends a fill whose response may be neither stored nor shared. It
// supersedes the entry that the lookup found, and for a while requests for the
// key do not wait for each other. An empty reason keeps the one from Review.
func (f *Fill) Uncacheable(req *Request, why Reason) {
	if f.ended.Swap(true) {
		return
	}
	c := f.cache
	if why != "" {
		req.refusal = Refusal{Reason: why}
	}
	c.noteRefusal(req)
	c.store.shard(f.hash).markUnshared(f.hash, c.engine.clock.Now())
	f.supersedeUnstored(req, &Entry{}) // an entry that does not vary displaces every variant
	gone := c.discard(nil, f.previous)
	f.end(nil, ErrNotShared)
	c.departed(gone)
}

// Fail ends a fill whose origin failed. Those who joined get err, and the entry
// that the lookup found stays.
func (f *Fill) Fail(req *Request, err error) {
	if f.ended.Swap(true) {
		return
	}
	f.cache.counters.failures.Count(req)
	for _, h := range f.chain.failure {
		h.call(req, err)
	}
	f.end(nil, err)
}

// Skip ends a fill whose origin was not asked, such as one known to be failing.
// Those who joined get err.
func (f *Fill) Skip(err error) {
	if !f.ended.Swap(true) {
		f.skipped = true
		f.end(nil, err)
	}
}

// Abandon ends a fill without learning anything about its key.
func (f *Fill) Abandon() {
	if !f.ended.Swap(true) {
		f.end(nil, ErrNotShared)
	}
}

func (f *Fill) end(entry *Entry, err error) {
	c := f.cache
	if f.listed { // only the leader changes it
		c.store.shard(f.hash).closeFill(f)
	}
	f.entry, f.err, f.previous = entry, err, nil
	if !f.borrowed && !f.skipped {
		c.counters.fetches.addOn(int(f.stripe), 1)
	}
	if f.job != nil && f.skipped {
		f.job.report(PrefetchSkipped)
	} else if f.job != nil {
		c.counters.prefetches.Add(1)
		if !f.stored {
			f.job.report(PrefetchFailed)
		}
	}
	f.signalEnd()
	for _, h := range f.chain.settled {
		h.call(f)
	}
}

// watchPrefetch makes sure that the job hears what became of its entry, once,
// and after it has heard that the entry was stored.
func (c *Cache) watchPrefetch(entry *Entry, job *Job) {
	job.report(PrefetchStored)
	if job.Report != nil && !c.store.watch(entry, job) {
		job.report(PrefetchWasted)
	}
}
