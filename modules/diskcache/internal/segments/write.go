package segments

import (
	"errors"
	"slices"
	"time"

	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
)

const (
	// blockSize is what a file system rounds a file up to.
	blockSize = 4096
	// largestJoined is the largest body that is copied, to be written with its head in one call.
	largestJoined = 16 << 10
	// mostSegments bounds the open files. Each restart ends a segment, however small.
	mostSegments = 4096
)

var errNoRoom = errors.New("the record is larger than the log")

// writer is what only the writing goroutine uses.
type writer struct {
	// active is the segment being written, or nil, and listings is its footer so far.
	active   *segment
	listings []byte
	// next is the number of the next segment.
	next      uint32
	allowance Allowance
	scratch   []byte
}

func (l *Log) keepWriting() {
	defer close(l.stopped)
	var watchdog *time.Timer
	watchdog = time.AfterFunc(Rest, func() {
		rest(&l.writesRestUntil)
		l.config.Fault(ErrHung)
		// The rest must last as long as the write does, or every slice would wait for room in vain.
		l.mu.Lock()
		defer l.mu.Unlock()
		if len(l.queue) > 0 {
			watchdog.Reset(Rest / 2)
		}
	})
	for {
		watchdog.Stop()
		w := l.nextWrite()
		if w == nil {
			break
		}
		watchdog.Reset(Rest)
		l.finish(w, l.carryOut(w))
	}
	if err := l.seal(); err != nil {
		l.config.Fault(err)
	}
	l.closeFiles()
}

func (l *Log) closeFiles() {
	for _, s := range l.segments {
		s.file.Close()
	}
}

// nextWrite returns nil once the log is closed and the queue is empty.
func (l *Log) nextWrite() *write {
	for ; ; <-l.wake {
		l.mu.Lock()
		queue, closed := l.queue, l.closed
		l.mu.Unlock()
		if len(queue) > 0 {
			return queue[0]
		} else if closed {
			return nil
		}
	}
}

// carryOut reports whether the record was written.
func (l *Log) carryOut(w *write) bool {
	var err error
	switch {
	case w.kind == 0:
		err = w.task()
	case resting(&l.writesRestUntil):
		return false
	default:
		if err = l.giveSecondChances(Cost(&w.Record)); err == nil {
			err = l.append(w)
		}
	}
	if err == nil || errors.Is(err, errNoRoom) { // the limit was lowered while the record waited
		return err == nil
	}
	rest(&l.writesRestUntil)
	l.config.Fault(err)
	// With a limit above what the device has, the log goes on in the room that there is.
	if folder.IsFull(err) && len(l.segments) > 1 {
		_ = l.dropOldest() // the next write meets the same fault
	}
	l.active = nil // it may end in part of a record; the next start seals it
	return false
}

// finish takes a record off the queue. One that was not written still replaces what the log had.
func (l *Log) finish(w *write, written bool) {
	counters := l.config.Counters
	if w.kind == kindObject && written {
		counters.Objects.Add(1)
		counters.Stored.Add(int64(len(w.Head) + len(w.Body)))
		l.allowance.Earn(int64(len(w.Head)+len(w.Body)), l.limit.Load())
	} else if w.kind == kindObject {
		counters.Skipped.Add(1)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if s, found := l.index.get(w.ID); found && !written && w.kind != 0 {
		l.index.bury(w.ID, s)
	}
	for _, m := range append(slices.Clip(w.Markers), Marker{ID: w.ID}) {
		if l.pending[m.ID] == w {
			delete(l.pending, m.ID)
		}
	}
	l.queue[0] = nil
	l.queue, l.queued = l.queue[1:], l.queued-Cost(&w.Record)
	if l.progress != nil {
		close(l.progress)
		l.progress = nil
	}
}

// append writes a record after its markers, and files them all.
func (l *Log) append(w *write) error {
	s, err := l.reserve(Cost(&w.Record))
	if err != nil {
		return err
	}
	var listed []listing
	out := l.scratch[:0]
	add := func(k kind, r *Record, text []byte) {
		start := len(out)
		out = l.sums.appendRecord(out, k, r)
		listed = append(listed, listing{id: r.ID, kind: k, text: text, offset: uint32(s.size) + uint32(start), size: uint32(len(out) - start + len(r.Body))})
	}
	for _, m := range w.Markers {
		add(kindMarker, &Record{ID: m.ID, Head: []byte(m.Text)}, []byte(m.Text))
	}
	add(w.kind, &w.Record, nil)
	body := w.Body
	if len(body) <= largestJoined {
		out, body = append(out, body...), nil
	}
	l.scratch = out
	if err := l.extend(s, out); err != nil {
		return err
	}
	if err := l.extend(s, body); err != nil {
		return err
	}
	l.mu.Lock()
	for _, entry := range listed {
		l.listings = appendListing(l.listings, entry)
		l.index.add(s.number, entry)
	}
	if w.kind == kindObject {
		s.stamps.add(w.Stamp)
	}
	l.mu.Unlock()
	return nil
}

func (l *Log) extend(s *segment, data []byte) error {
	if len(data) == 0 {
		return nil
	}
	if err := s.file.WriteAt(data, s.size); err != nil {
		return err
	}
	s.size += int64(len(data))
	l.config.Counters.Written.Add(int64(len(data)))
	return nil
}

// emptyCharge is what a segment counts for before it has any record.
const emptyCharge = preambleSize + footerFixed + blockSize

// reserve returns the segment to write to, with cost more bytes charged to it. Room is made first,
// so the limit holds at every moment.
func (l *Log) reserve(cost int64) (*segment, error) {
	if l.active != nil && l.active.size >= SegmentSize(l.limit.Load()) {
		if err := l.seal(); err != nil {
			return nil, err
		}
	}
	if err := l.makeRoom(cost + emptyCharge); err != nil {
		return nil, err
	}
	if l.active == nil {
		if err := l.startSegment(); err != nil {
			return nil, err
		}
	}
	l.active.charged += cost
	l.used.Add(cost)
	return l.active, nil
}

func (l *Log) startSegment() error {
	file, err := l.config.Folder.Create(fileName(l.next))
	if err != nil {
		return err
	}
	s := &segment{number: l.next, file: file, stamps: noStamps(), charged: emptyCharge}
	if err := l.extend(s, []byte(magic)); err != nil {
		file.Close() // the next try takes the same name
		return err
	}
	l.mu.Lock()
	l.segments = append(l.segments, s)
	l.mu.Unlock()
	l.used.Add(s.charged)
	l.active, l.listings, l.next = s, l.listings[:0], l.next+1
	return nil
}

// seal ends the active segment with its footer. It does not sync: after a power cut, checksums
// turn what was lost into misses.
func (l *Log) seal() error {
	s := l.active
	if s == nil {
		return nil
	}
	l.active = nil
	return l.extend(s, l.sums.appendFooter(nil, s.size, s.stamps, l.listings))
}

func (l *Log) makeRoom(bytes int64) error {
	for l.used.Load()+bytes > l.limit.Load() || len(l.segments) > mostSegments {
		if len(l.segments) == 0 {
			return errNoRoom
		}
		if err := l.dropOldest(); err != nil {
			return err
		}
	}
	return nil
}

func (l *Log) dropAll() (err error) {
	for len(l.segments) > 0 && err == nil {
		err = l.dropOldest()
	}
	return err
}

// dropOldest keeps the slots of a segment that it cannot remove, since Knows must be true of its records.
func (l *Log) dropOldest() error {
	s := l.segments[0]
	if s == l.active {
		l.active = nil
	}
	s.file.Close() // Windows removes no open file
	if err := l.config.Folder.Remove(fileName(s.number)); err != nil {
		return err
	}
	l.used.Add(-s.charged)
	l.mu.Lock()
	l.segments = slices.Delete(l.segments, 0, 1)
	l.index.drop(s.number)
	l.mu.Unlock()
	// The whole index is swept by the time that a thirty-second of the segments has gone.
	for range min(indexShards, 32*indexShards/(len(l.segments)+1)+1) {
		l.mu.Lock()
		l.index.sweep()
		l.mu.Unlock()
	}
	return nil
}

// giveSecondChances copies what was read in the oldest segment, just before the room for that runs out.
func (l *Log) giveSecondChances(incoming int64) error {
	if len(l.segments) < 2 {
		return nil
	}
	oldest, room := l.segments[0], l.limit.Load()-l.used.Load()-incoming-2*emptyCharge
	if oldest.reviewed || room >= oldest.charged+incoming {
		return nil
	}
	oldest.reviewed = true
	_, listings, _ := l.readFooter(oldest.file, oldest.size) // without a footer, nothing is copied
	var candidates []Candidate
	places := map[uint64]slot{}
	eachListing(listings, func(entry listing) {
		l.mu.Lock()
		defer l.mu.Unlock()
		if s, _ := l.index.get(entry.id); s.kind == kindObject && s.reads > 0 && s.segment == oldest.number && s.offset == entry.offset {
			candidates, places[entry.id] = append(candidates, Candidate{entry.id, int64(s.size) + listingSize, s.reads}), s
		}
	})
	for _, c := range l.allowance.Choose(candidates, room) {
		r, found := l.readObject(c.ID, oldest.file, places[c.ID])
		if found {
			r, found = l.config.Renew(r)
		}
		if !found || !l.isCurrent(&r) {
			continue
		}
		if err := l.append(&write{Record: r, kind: kindObject}); err != nil {
			return err
		}
		l.config.Counters.Copied.Add(int64(len(r.Head) + len(r.Body)))
	}
	return nil
}

// isCurrent reports whether writing a record again would change nothing that the log holds. What is
// queued from now on is written after it, and so still replaces it.
func (l *Log) isCurrent(r *Record) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	state, _ := l.find(r.ID)
	return state == Object && l.pending[r.ID] == nil && !slices.ContainsFunc(r.Markers, func(m Marker) bool {
		state, text := l.find(m.ID)
		return state != Marked || text != m.Text
	})
}
