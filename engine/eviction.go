package engine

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

// evictionOrder decides what leaves next. The store's lock guards it.
type evictionOrder struct {
	queues [mainQueue + 1]queue
	ghosts ghostList
}

func (o *evictionOrder) entries() int {
	return o.queues[smallQueue].entries + o.queues[mainQueue].entries
}

func (o *evictionOrder) bytes() int64 { return o.queues[smallQueue].bytes + o.queues[mainQueue].bytes }

func (o *evictionOrder) add(e *Entry, proven bool) {
	id := smallQueue
	if proven {
		id = mainQueue
	}
	o.insertAfter(o.queues[id].newest, e, id)
}

// insertAfter puts e just behind older, which is nil only in an empty queue.
func (o *evictionOrder) insertAfter(older, e *Entry, id queueID) {
	q := &o.queues[id]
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
	q := &o.queues[e.queue]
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
	switch main := &o.queues[mainQueue]; {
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
func (o *evictionOrder) next(limits Limits) *Entry {
	small, main := &o.queues[smallQueue], &o.queues[mainQueue]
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

// evict returns the entry to leave, which the caller then removes.
func (o *evictionOrder) evict(limits Limits) *Entry {
	e := o.next(limits)
	if e.queue == smallQueue {
		o.ghosts.add(e.hash, o.entries())
	}
	return e
}

// rememberIfProven lets a key that was in demand skip the small queue when it
// comes back after expiring.
func (o *evictionOrder) rememberIfProven(e *Entry) {
	if e.queue == mainQueue || e.uses.Load() > 0 {
		o.ghosts.add(e.hash, o.entries())
	}
}
