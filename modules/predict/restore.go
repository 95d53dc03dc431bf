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

// RestoreState replaces what the module has learnt with a saved state, or changes nothing if that is not valid.
// Protocols that the module does not predict for now are left out.
func (m *module) RestoreState(state []byte) error {
	if len(state) == 0 {
		return errors.New("the history is empty")
	}
	if state[0] < 1 || state[0] > stateVersion {
		return fmt.Errorf("the history has version %d, and this build reads versions 1 to %d", state[0], stateVersion)
	}
	wall, now := m.engine.Clock().Wall(), m.engine.Clock().Now()
	r := &stateReader{version: state[0], rest: state[1:]}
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
	// Until restore, the key of a successor is the index of its record.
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
		r.key = p.cache.Hash(r.recipe.Key)
	}
	for _, r := range s.records {
		if r.id = r.key ^ variantHash(p.cache, r.variant()); p.history.records[r.id] != nil {
			continue
		}
		if !p.learnFollows {
			r.successors.list = nil
		}
		for i, next := range r.successors.list {
			r.successors.list[i].key = s.records[next.key].key
		}
		r.last, r.visit = min(r.last, p.ran), min(r.visit, p.ran)
		r.expires, r.renewalEvaluated = r.last, true
		if entry := p.cached(r); entry != nil {
			r.expires, r.renewalEvaluated = entry.Expires(), false
		}
		r.plainExpires = r.expires
		p.history.add(r)
		if r.variant() != "" && len(r.successors.list) > 0 {
			p.history.varied[r.key] = r
		}
	}
	p.changePeriod(s.period)
	p.followWallClock(0)
}

// stateReader returns the least allowed value, with nothing left to read, from the first error on.
type stateReader struct {
	version byte
	rest    []byte
	err     error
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
	r.rates(s.allRates())
	for count := r.number("count of records", 0, int64(len(r.rest))); count > 0 && r.err == nil; count-- {
		s.records = append(s.records, r.record())
	}
	if r.version >= 2 {
		r.follows(s)
	}
	return s
}

func (r *stateReader) rates(all iter.Seq[*successRate]) {
	for rate := range all {
		rate.trials = r.fraction(maxTrials)
		rate.successes = r.fraction(rate.trials)
	}
}

func (r *stateReader) follows(s *section) {
	s.latency = r.span("latency", 0, followWindow)
	r.rates(s.followRates.all())
	for _, read := range s.records {
		read.successors.list = make([]successor, r.number("count of successors", 0, maxSuccessors))
		for i := range read.successors.list {
			index, seen := r.number("successor", 0, int64(len(s.records)-1)), r.number("count", 1, maxCount)
			followed := r.number("count", 1, seen)
			read.successors.list[i] = successor{key: uint64(index), seen: uint8(seen), followed: uint8(followed)} //nolint:gosec // just checked
		}
	}
}

func (r *stateReader) record() *record {
	read := newRecord(engine.Recipe{Key: r.text(), Extra: r.text()}, r.text())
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
		due: r.instant(from), spread: float32(r.span("spread", 0, longestSpan)),
		outcomes: outcomes(r.number("turns", int64(noOutcomes), int64(outcomePatterns-1))), //nolint:gosec // just checked
	}
}
