package predict

import (
	"slices"

	"github.com/hearthcache/hearth/engine"
)

// heapArity is four because that many children fit in one cache line.
const heapArity = 4

// wakeQueue is a min-heap of all records, ordered by when the planner must next look at each. It does not use
// container/heap, because the times have to lie in the heap itself: reading them from records scattered over memory
// costs more than the rest of planning.
type wakeQueue []wakeup

type wakeup struct {
	at     engine.Instant
	record *record
}

func (q wakeQueue) next() engine.Instant {
	if len(q) == 0 {
		return never
	}
	return q[0].at
}

// records returns every record. Unlike the order of a map, this order is the same in every replay of a log.
func (q wakeQueue) records() []*record {
	records := make([]*record, len(q))
	for i := range q {
		records[i] = q[i].record
	}
	return records
}

// before visits, in no particular order, the records in the subtree at i that wake before end.
func (q wakeQueue) before(end engine.Instant, i int, visit func(*record)) {
	if i < len(q) && q[i].at < end {
		visit(q[i].record)
		for child := range heapArity {
			q.before(end, heapArity*i+1+child, visit)
		}
	}
}

func (q *wakeQueue) add(r *record) {
	*q = append(*q, wakeup{})
	q.set(len(*q)-1, wakeup{never, r})
}

func (q *wakeQueue) remove(r *record) {
	end := len(*q) - 1
	last := (*q)[end]
	(*q)[end], *q = wakeup{}, (*q)[:end]
	if last.record != r {
		q.sift(int(r.queueIndex), last)
	}
	if end < cap(*q)/4 {
		*q = slices.Clone(*q)
	}
}

func (q wakeQueue) move(r *record, at engine.Instant) { q.sift(int(r.queueIndex), wakeup{at, r}) }

// sift puts moved at index i, whose old content is no longer needed, and moves it up or down until the heap is in
// order.
func (q wakeQueue) sift(i int, moved wakeup) {
	for parent := (i - 1) / heapArity; i > 0 && q[parent].at > moved.at; parent = (i - 1) / heapArity {
		q.set(i, q[parent])
		i = parent
	}
	for first := heapArity*i + 1; first < len(q); first = heapArity*i + 1 {
		earliest := first
		for child := first + 1; child < min(first+heapArity, len(q)); child++ {
			if q[child].at < q[earliest].at {
				earliest = child
			}
		}
		if q[earliest].at >= moved.at {
			break
		}
		q.set(i, q[earliest])
		i = earliest
	}
	q.set(i, moved)
}

func (q wakeQueue) set(i int, placed wakeup) {
	q[i] = placed
	placed.record.queueIndex = int32(i) //nolint:gosec // the memory option allows far fewer
}
