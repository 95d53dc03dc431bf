package predict

import (
	"encoding/binary"
	"iter"
	"math"
	"slices"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// The saved state is a version byte, the Unix and the local time of saving, and then a section for each protocol up to
// the end. Whole numbers are varints, times are nanoseconds after the saving, and a text follows its length.
//
//	section: name, period, three sums of the budget, the success rates, the count of records, the records
//	         oldest first, follows
//	record:  key, extra, variant, lifetime, last, visit, demand (time and two counts), flags, interval,
//	         its habit if the interval is not 0, the count of slots, the slots
//	habit:   due, spread, outcomes
//	follows: latency, the success rates, and for each record the count of its successors and the successors
//	successor: the index of its record, seen, followed
//
// Version 1 is the same without follows. Nothing about clients is saved.
const stateVersion = 2

const (
	// longestSpan bounds every saved duration and time, so that sums of them cannot overflow.
	longestSpan = 3 * longestPeriod
	// largestSum bounds every saved fraction.
	largestSum = 1e15
	// unsavedProtocol's keys are often secrets, and are kept off the disk as its entries are.
	unsavedProtocol = "resp"
)

const (
	flagReturned = 1 << iota
	flagBusy
	flagCountsDown
	allFlags = 1<<iota - 1
)

// model is what a planner has learnt about the traffic as a whole.
type model struct {
	budget      budget
	steadyRates steadyRates
	habitRates  habitRates
	followRates followRates
	// latency is how long a prefetch usually takes.
	latency time.Duration
}

// allRates visits the rates of steady demand and of habits, in their saved order.
func (m *model) allRates() iter.Seq[*successRate] {
	var rows [][]successRate
	for i := range m.steadyRates {
		for j := range m.steadyRates[i] {
			rows = append(rows, m.steadyRates[i][j][:])
		}
	}
	for i := range m.habitRates.slots {
		rows = append(rows, m.habitRates.slots[i][:])
	}
	for i := range m.habitRates.intervals {
		rows = append(rows, m.habitRates.intervals[i][:])
	}
	return ratesIn(rows)
}

// all visits the rates in their saved order.
func (f *followRates) all() iter.Seq[*successRate] {
	var rows [][]successRate
	for i := range f {
		for j := range f[i] {
			rows = append(rows, f[i][j][:])
		}
	}
	return ratesIn(rows)
}

func ratesIn(rows [][]successRate) iter.Seq[*successRate] {
	return func(yield func(*successRate) bool) {
		for _, row := range rows {
			for i := range row {
				if !yield(&row[i]) {
					return
				}
			}
		}
	}
}

// SaveState returns all that the module has learnt. It holds no lock that a request could wait for.
func (m *module) SaveState() []byte {
	wall := m.engine.Clock().Wall()
	w := &stateWriter{bytes: []byte{stateVersion}, now: m.engine.Clock().Now()}
	w.number(wall.UnixNano())
	w.number(int64(localTime(wall)))
	for _, p := range m.planners {
		if p.cache.Name() != unsavedProtocol {
			p.withCurrentState(func() { w.section(p) })
		}
	}
	return w.bytes
}

type stateWriter struct {
	bytes []byte
	now   engine.Instant
}

func (w *stateWriter) number(n int64)           { w.bytes = binary.AppendVarint(w.bytes, n) }
func (w *stateWriter) span(d time.Duration)     { w.number(int64(min(max(d, -longestSpan), longestSpan))) }
func (w *stateWriter) instant(i engine.Instant) { w.span(i.Sub(w.now)) }

func (w *stateWriter) fraction(n float32) {
	w.bytes = binary.LittleEndian.AppendUint32(w.bytes, math.Float32bits(n))
}

func (w *stateWriter) text(s string) {
	w.number(int64(len(s)))
	w.bytes = append(w.bytes, s...)
}

func (w *stateWriter) section(p *planner) {
	w.text(p.cache.Name())
	w.span(p.period)
	for _, sum := range []float64{p.budget.plain, p.budget.spent, p.budget.refreshing} {
		w.fraction(float32(sum))
	}
	w.rates(p.allRates())
	w.number(int64(len(p.history.records)))
	records := make([]*record, 0, len(p.history.records))
	for _, list := range p.history.tiers {
		for r := list.oldest; r != nil; r = r.newer {
			records = append(records, r)
			w.record(r)
		}
	}
	w.follows(p, records)
}

func (w *stateWriter) rates(all iter.Seq[*successRate]) {
	for rate := range all {
		w.fraction(rate.trials)
		w.fraction(rate.successes)
	}
}

// follows names successors by their index, because hashes differ in the next process. One with no record is left out.
func (w *stateWriter) follows(p *planner, records []*record) {
	w.span(p.latency)
	w.rates(p.followRates.all())
	indexes := make(map[uint64]int64, len(records))
	for i, r := range records {
		indexes[r.key] = int64(i)
	}
	var known []successor
	for _, r := range records {
		known = slices.DeleteFunc(append(known[:0], r.successors.list...), func(next successor) bool {
			_, found := indexes[next.key]
			return !found
		})
		w.number(int64(len(known)))
		for _, next := range known {
			w.number(indexes[next.key])
			w.number(int64(next.seen))
			w.number(int64(next.followed))
		}
	}
}

func (w *stateWriter) record(r *record) {
	w.text(r.recipe.Key)
	w.text(r.recipe.Extra)
	w.text(r.variant())
	w.span(r.lifetime)
	w.instant(r.last)
	w.instant(r.visit)
	w.instant(r.demand.at)
	w.fraction(r.demand.short)
	w.fraction(r.demand.long)
	var flags int64
	for bit, set := range [...]bool{r.returned, r.busy, r.countsDown} {
		if set {
			flags |= 1 << bit
		}
	}
	w.number(flags)
	if w.span(r.interval); r.interval != 0 {
		w.habit(r.intervalHabit)
	}
	w.number(int64(len(r.slots)))
	for _, slot := range r.slots {
		w.habit(slot)
	}
}

func (w *stateWriter) habit(h habit) {
	w.instant(h.due)
	w.span(time.Duration(h.spread))
	w.number(int64(h.outcomes))
}
