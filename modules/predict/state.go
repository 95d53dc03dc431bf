package predict

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"math"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// The saved state is a version byte, the Unix and the local time of saving, and then a section for each protocol up to
// the end. Whole numbers are varints, times are nanoseconds after the saving, and a text follows its length.
//
//	section: name, period, three sums of the budget, the odds, the count of records, the records oldest first
//	record:  key, extra, variant, lifetime, last, visit, demand (time and two counts), flags, interval,
//	         the rhythm if the interval is not 0, the count of slots, the slots
//	habit:   due, spread, turns
const stateVersion = 1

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

// lessons is what a planner has learnt beside its records.
type model struct {
	budget      budget
	steadyRates steadyRates
	habitRates  habitRates
}

// allOdds visits the odds in their saved order.
func (l *model) allRates() iter.Seq[*successRate] {
	var rows [][]successRate
	for i := range l.steadyRates {
		for j := range l.steadyRates[i] {
			rows = append(rows, l.steadyRates[i][j][:])
		}
	}
	for i := range l.habitRates.slots {
		rows = append(rows, l.habitRates.slots[i][:])
	}
	for i := range l.habitRates.intervals {
		rows = append(rows, l.habitRates.intervals[i][:])
	}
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
	for o := range p.allRates() {
		w.fraction(o.trials)
		w.fraction(o.successes)
	}
	w.number(int64(len(p.history.records)))
	for _, list := range p.history.tiers {
		for r := list.oldest; r != nil; r = r.newer {
			w.record(r)
		}
	}
}

func (w *stateWriter) record(r *record) {
	w.text(r.recipe.Key)
	w.text(r.recipe.Extra)
	w.text(r.variant)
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
	w.span(h.spread)
	w.number(int64(h.outcomes))
}

// RestoreState replaces what the module has learnt with a saved state, or changes nothing if that is not valid.
// Protocols that the module does not predict for now are left out.
func (m *module) RestoreState(state []byte) error {
	if len(state) == 0 {
		return errors.New("the history is empty")
	}
	if state[0] != stateVersion {
		return fmt.Errorf("the history has version %d, and this build reads version %d", state[0], stateVersion)
	}
	wall, now := m.engine.Clock().Wall(), m.engine.Clock().Now()
	r := &stateReader{rest: state[1:]}
	const latest = math.MaxInt64 / 2
	away := time.Duration(wall.UnixNano() - r.number("time", -latest, latest))
	awayLocally := localTime(wall) - time.Duration(r.number("time", -latest, latest))
	r.saved = now.Add(-min(max(away, 0), longestSpan))
	r.savedLocally = now.Add(-min(max(awayLocally, -longestSpan), longestSpan))
	sections := map[string]*section{}
	for len(r.rest) > 0 {
		name := r.text()
		sections[name] = r.section()
	}
	if r.err != nil {
		return r.err
	}
	for _, p := range m.planners {
		if s := sections[p.cache.Name()]; s != nil && p.cache.Name() != unsavedProtocol {
			p.restore(s)
		}
	}
	return nil
}

type section struct {
	period time.Duration
	model
	records []*record
}

func (p *planner) restore(s *section) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.timer == nil {
		return
	}
	p.readClock()
	p.history, p.model, p.watchedSince = history{}, s.model, p.ran
	for _, r := range s.records {
		if r.id = p.recordID(p.cache.Hash(r.recipe.Key), r.variant); p.history.records[r.id] != nil {
			continue
		}
		r.last, r.visit = min(r.last, p.ran), min(r.visit, p.ran)
		r.expires, r.demand.evaluated = r.last, true
		if entry := p.cached(r); entry != nil {
			r.expires, r.demand.evaluated = entry.Expires(), false
		}
		r.plainExpires = r.expires
		p.history.add(r)
	}
	p.changePeriod(s.period)
	p.followWallClock(0)
}

// stateReader returns the least allowed value, with nothing left to read, from the first error on.
type stateReader struct {
	rest []byte
	err  error
	// saved is the instant of the saving by the time that has passed, and savedLocally by the local time.
	saved, savedLocally engine.Instant
}

func (r *stateReader) fail(what string) {
	if r.err == nil {
		r.err = fmt.Errorf("the history is damaged: no valid %s at %d bytes from its end", what, len(r.rest))
	}
	r.rest = nil
}

func (r *stateReader) number(what string, least, most int64) int64 {
	n, size := binary.Varint(r.rest)
	if size <= 0 || n < least || n > most {
		r.fail(what)
		return least
	}
	r.rest = r.rest[size:]
	return n
}

func (r *stateReader) span(what string, least, most time.Duration) time.Duration {
	return time.Duration(r.number(what, int64(least), int64(most)))
}

func (r *stateReader) instant(from engine.Instant) engine.Instant {
	return from.Add(r.span("time", -longestSpan, longestSpan))
}

func (r *stateReader) fraction(most float32) float32 {
	if len(r.rest) >= 4 {
		if n := math.Float32frombits(binary.LittleEndian.Uint32(r.rest)); n >= 0 && n <= most {
			r.rest = r.rest[4:]
			return n
		}
	}
	r.fail("count")
	return 0
}

func (r *stateReader) text() string {
	length := int(r.number("length", 0, maxRecipeBytes))
	if length > len(r.rest) {
		r.fail("text")
		return ""
	}
	text := string(r.rest[:length])
	r.rest = r.rest[length:]
	return text
}

func (r *stateReader) section() *section {
	s := &section{period: r.span("period", shortestLifetime, longestPeriod)}
	for _, sum := range []*float64{&s.budget.plain, &s.budget.spent, &s.budget.refreshing} {
		*sum = float64(r.fraction(largestSum))
	}
	for o := range s.allRates() {
		o.trials = r.fraction(maxTrials)
		o.successes = r.fraction(o.trials)
	}
	for count := r.number("count of records", 0, int64(len(r.rest))); count > 0 && r.err == nil; count-- {
		s.records = append(s.records, r.record())
	}
	return s
}

func (r *stateReader) record() *record {
	read := &record{recipe: engine.Recipe{Key: r.text(), Extra: r.text()}, variant: r.text()}
	read.lifetime = r.span("lifetime", shortestLifetime, longestLifetime)
	read.last, read.visit, read.demand.at = r.instant(r.saved), r.instant(r.saved), r.instant(r.saved)
	read.demand.short, read.demand.long = r.fraction(largestSum), r.fraction(largestSum)
	flags := r.number("flags", 0, allFlags)
	read.returned, read.busy, read.countsDown = flags&flagReturned != 0, flags&flagBusy != 0, flags&flagCountsDown != 0
	if read.interval = r.span("interval", 0, longestSpan); read.interval != 0 {
		read.interval, read.intervalHabit = max(read.interval, shortestLifetime), r.habit(r.saved)
	}
	for range r.number("count of slots", 0, maxSlots) {
		read.slots = append(read.slots, r.habit(r.savedLocally))
	}
	return read
}

func (r *stateReader) habit(from engine.Instant) habit {
	return habit{
		due: r.instant(from), spread: r.span("spread", 0, longestSpan),
		outcomes: outcomes(r.number("turns", int64(noOutcomes), int64(outcomePatterns-1))), //nolint:gosec // just checked
	}
}
