package engine

import "sync"

// S3-FIFO (Yang and others, SOSP 2023): new entries wait in a small queue, and
// only those that are hit there, or come back soon after leaving it, reach the
// main queue. LRU uses the main queue alone.
const (
	maxUses = 3
	// smallShare is the divisor that gives the small queue's part of the cache.
	smallShare = 10
)

type queueID uint8

const (
	noQueue queueID = iota
	smallQueue
	mainQueue
)

type queue struct {
	oldest, newest *Entry
	entries        int
	bytes          int64
}

// evictionOrder decides what leaves next. It knows nothing of shards, whose locks come first.
type evictionOrder struct {
	// What a miss writes comes first, so that one cache line moves between cores.
	mu sync.Mutex
	// lastGhost is the stamp of the key that was last worth remembering.
	lastGhost   ghostStamp
	small, main queue
	limits      Limits
}

func (o *evictionOrder) queue(id queueID) *queue {
	if id == smallQueue {
		return &o.small
	}
	return &o.main
}

// victim is an entry that has left the order, and is still to be taken out of its shard.
type victim struct {
	entry *Entry
	stamp ghostStamp
	// later is likely to leave soon. Preloading it keeps the wait for its memory out of the lock.
	later *Entry
}

// preload brings e, which may be nil, into the processor's cache.
func (e *Entry) preload() {
	if e != nil {
		e.next.Load()
		e.prefetch.Load()
		e.tiered.Load()
	}
}

// admit gives e a place: that of the entry that it replaces among those displaced, or else a
// new one. ghost is the serial of its key's ghost, or 0. It appends those that must leave.
func (o *evictionOrder) admit(victims []victim, e *Entry, displaced []departure, ghost uint32) []victim {
	cost := e.cost()
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, d := range displaced {
		if d.entry.queue == noQueue {
			continue
		}
		if d.reason == EvictedReplaced && e.queue == noQueue {
			o.substitute(d.entry, e)
		}
		o.remove(d.entry)
	}
	if e.queue != noQueue {
		return o.makeRoom(victims, 0, 0)
	}
	proven := o.limits.Eviction == LRU || o.lastGhost.remembers(ghost)
	victims = o.makeRoom(victims, cost, 1)
	o.add(e, proven)
	return o.makeRoom(victims, 0, 0) // the limits may have shrunk since its size was checked
}

// withdraw takes out e, if it is still there. A key that was in demand gets a stamp
// when it expires, which lets it skip the small queue if it comes back.
func (o *evictionOrder) withdraw(e *Entry, reason EvictReason) (stamp ghostStamp) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if e.queue == noQueue {
		return stamp
	}
	if reason == EvictedExpired && (e.queue == mainQueue || e.uses.Load() > 0) {
		stamp = o.lastGhost.advance(o.entries())
	}
	o.remove(e)
	return stamp
}

// replace puts an entry of the same cost in the place of old, if that still has one.
func (o *evictionOrder) replace(old, e *Entry) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if old.queue == noQueue {
		return false
	}
	o.substitute(old, e)
	o.remove(old)
	return true
}

// touch records a hit under LRU.
func (o *evictionOrder) touch(e *Entry) {
	o.mu.Lock()
	o.makeNewest(e)
	o.mu.Unlock()
}

func (o *evictionOrder) fits(cost int64) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return !o.overfull(cost, 1)
}

// nextVictim returns the entry that would leave first to make room for one of that cost, or nil.
func (o *evictionOrder) nextVictim(cost int64) *Entry {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.entries() == 0 || !o.overfull(cost, 1) {
		return nil
	}
	return o.next()
}

func (o *evictionOrder) setLimits(limits Limits) []victim {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.limits = limits
	return o.makeRoom(nil, 0, 0)
}

func (o *evictionOrder) usage() Usage {
	o.mu.Lock()
	defer o.mu.Unlock()
	return Usage{Entries: o.entries(), Bytes: o.bytes(), Limits: o.limits}
}

// The methods from here on need the lock.

func (o *evictionOrder) overfull(moreBytes int64, moreEntries int) bool {
	return o.bytes()+moreBytes > o.limits.Bytes || o.limits.Entries > 0 && o.entries()+moreEntries > o.limits.Entries
}

func (o *evictionOrder) makeRoom(victims []victim, bytes int64, entries int) []victim {
	for o.entries() > 0 && o.overfull(bytes, entries) {
		v := victim{entry: o.next()}
		if v.entry.queue == smallQueue {
			v.stamp = o.lastGhost.advance(o.entries())
		}
		if next := v.entry.newer; next != nil {
			v.later = next.newer
		}
		o.remove(v.entry)
		victims = append(victims, v)
	}
	return victims
}

func (o *evictionOrder) entries() int { return o.small.entries + o.main.entries }

func (o *evictionOrder) bytes() int64 { return o.small.bytes + o.main.bytes }

func (o *evictionOrder) add(e *Entry, proven bool) {
	id := smallQueue
	if proven {
		id = mainQueue
	}
	o.insertAfter(o.queue(id).newest, e, id)
}

// insertAfter puts e just behind older, which is nil only in an empty queue.
func (o *evictionOrder) insertAfter(older, e *Entry, id queueID) {
	q := o.queue(id)
	q.link(older, e)
	e.queue = id
	q.entries++
	q.bytes += e.cost()
}

func (q *queue) link(older, e *Entry) {
	e.older, e.newer = older, nil
	if older == nil {
		q.oldest = e
	} else {
		e.newer, older.newer = older.newer, e
	}
	if e.newer == nil {
		q.newest = e
	} else {
		e.newer.older = e
	}
}

func (o *evictionOrder) remove(e *Entry) {
	q := o.queue(e.queue)
	q.unlink(e)
	q.entries--
	q.bytes -= e.cost()
	e.queue, e.older, e.newer = noQueue, nil, nil
}

func (q *queue) unlink(e *Entry) {
	if e.older == nil {
		q.oldest = e.newer
	} else {
		e.older.newer = e.newer
	}
	if e.newer == nil {
		q.newest = e.older
	} else {
		e.newer.older = e.older
	}
}

// substitute gives e the standing of old, which the caller then removes.
func (o *evictionOrder) substitute(old, e *Entry) {
	e.uses.Store(old.uses.Load())
	o.insertAfter(old, e, old.queue)
}

// makeNewest moves e, if it is still stored, to the young end of the main queue.
func (o *evictionOrder) makeNewest(e *Entry) {
	switch main := &o.main; {
	case e.queue == noQueue || main.newest == e:
	case e.queue == mainQueue: // an LRU hit, which must not pay for working out the cost
		main.unlink(e)
		main.link(main.newest, e)
	default:
		o.remove(e)
		o.add(e, true)
	}
}

// next returns the entry to leave next, moving on those that have earned
// another round. There must be an entry.
func (o *evictionOrder) next() *Entry {
	small, main, limits := &o.small, &o.main, &o.limits
	if limits.Eviction == LRU {
		if small.oldest != nil { // left from before a change of policy
			return small.oldest
		}
		return main.oldest
	}
	// Hits go on meanwhile and could keep every count up, so the search is bounded.
	for rounds := (maxUses + 1) * o.entries(); ; rounds-- {
		e := main.oldest
		if small.oldest != nil && (e == nil || small.bytes*smallShare >= limits.Bytes ||
			limits.Entries > 0 && small.entries*smallShare >= limits.Entries) {
			e = small.oldest
		}
		uses := e.uses.Load()
		if uses == 0 || rounds == 0 {
			return e
		}
		if e.queue == smallQueue {
			uses = 1
		}
		e.uses.Store(uses - 1)
		o.makeNewest(e)
	}
}
