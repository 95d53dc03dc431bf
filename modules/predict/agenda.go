package predict

import (
	"slices"

	"github.com/hearthcache/hearth/engine"
)

// agendaWidth children share a cache line.
const agendaWidth = 4

// agenda is a heap of records by when they next need attention. The times lie in the heap itself, because reading them
// through container/heap from scattered records was the planner's largest cost.
type agenda []appointment

type appointment struct {
	at     engine.Instant
	record *record
}

func (a agenda) next() engine.Instant {
	if len(a) == 0 {
		return never
	}
	return a[0].at
}

// records returns all of them, in an order that depends only on what has happened.
func (a agenda) records() []*record {
	records := make([]*record, len(a))
	for i := range a {
		records[i] = a[i].record
	}
	return records
}

// before visits the records that wake before end, from position i down, in no order.
func (a agenda) before(end engine.Instant, i int, visit func(*record)) {
	if i < len(a) && a[i].at < end {
		visit(a[i].record)
		for child := range agendaWidth {
			a.before(end, agendaWidth*i+1+child, visit)
		}
	}
}

func (a *agenda) add(r *record) {
	*a = append(*a, appointment{})
	a.set(len(*a)-1, appointment{never, r})
}

func (a *agenda) remove(r *record) {
	end := len(*a) - 1
	last := (*a)[end]
	(*a)[end], *a = appointment{}, (*a)[:end]
	if last.record != r {
		a.settle(int(r.agendaIndex), last)
	}
	if end < cap(*a)/4 {
		*a = slices.Clone(*a)
	}
}

func (a agenda) move(r *record, at engine.Instant) { a.settle(int(r.agendaIndex), appointment{at, r}) }

// settle puts moved into the hole at i, or as far up or down as it belongs.
func (a agenda) settle(i int, moved appointment) {
	for parent := (i - 1) / agendaWidth; i > 0 && a[parent].at > moved.at; parent = (i - 1) / agendaWidth {
		a.set(i, a[parent])
		i = parent
	}
	for first := agendaWidth*i + 1; first < len(a); first = agendaWidth*i + 1 {
		earliest := first
		for child := first + 1; child < min(first+agendaWidth, len(a)); child++ {
			if a[child].at < a[earliest].at {
				earliest = child
			}
		}
		if a[earliest].at >= moved.at {
			break
		}
		a.set(i, a[earliest])
		i = earliest
	}
	a.set(i, moved)
}

func (a agenda) set(i int, placed appointment) {
	a[i] = placed
	placed.record.agendaIndex = int32(i) //nolint:gosec // the memory option allows far fewer
}
