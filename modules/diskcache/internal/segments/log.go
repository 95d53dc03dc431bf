// Package segments is a bounded log of records in segment files, with its index in memory. The
// oldest segment goes first, and what was read from it may be copied to the newest. It knows
// nothing of responses or purges.
//
// One goroutine does all the writing, and no lock is held during a system call, so a disk that
// hangs holds up only those who choose to wait.
package segments

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
)

const (
	// MostQueued bounds the bytes that wait to be written. One record may exceed it.
	MostQueued = 32 << 20
	// Patience is how long anyone waits for the disk.
	Patience = 2 * time.Second
	// Rest is how long reads or writes are left out after one has failed.
	Rest = 10 * time.Second
)

// ErrHung is the fault of a disk that does not answer.
var ErrHung = errors.New("the disk does not answer")

// Record is one object. Its slices must not change.
type Record struct {
	// ID names the object; a newer record replaces an older.
	ID uint64
	// Stamp is the owner's. The log knows the least and the greatest.
	Stamp      uint64
	Head, Body []byte
	// Markers are written just before the record, so the log never holds it without them. They are not read back.
	Markers []Marker
}

// Marker is a short text under an ID of its own, which is kept in memory.
type Marker struct {
	ID   uint64
	Text string
}

// Config describes a log.
type Config struct {
	Folder *folder.Folder
	// Limit bounds the bytes of all segments together.
	Limit int64
	// Seed starts every checksum. Segments written with another are dropped.
	Seed uint32
	// Renew returns what to write for an object that gets a second chance, or false to let it go.
	Renew func(Record) (Record, bool)
	// Fault hears of each failure, with no lock held.
	Fault func(error)
	// Counters must be set. They may outlive the log.
	Counters *Counters
}

// Counters are totals of a log's work.
type Counters struct {
	// Written is all bytes written. Stored is the heads and bodies of new records among them, and Copied those of second chances.
	Written, Stored, Copied atomic.Int64
	// Objects were written, Skipped could not be, and Damaged could not be read back.
	Objects, Skipped, Damaged atomic.Int64
}

// Log is an open log.
type Log struct {
	config Config
	sums   checksummer
	limit  atomic.Int64

	mu       sync.Mutex
	index    *index
	segments []*segment // oldest first; only the writer changes the list
	// pending overlays the index with what waits in queue.
	pending map[uint64]*write
	queue   []*write
	queued  int64
	// progress is closed when the writer has finished something. It exists only while someone waits.
	progress chan struct{}
	reading  map[uint64]*read
	clear    *write
	closed   bool

	used                            atomic.Int64
	readsRestUntil, writesRestUntil atomic.Int64
	readers                         chan struct{}
	wake, stopped                   chan struct{}
	writer
}

type segment struct {
	number uint32
	file   *folder.File
	stamps stamps // guarded by the log's lock
	// The rest is the writer's.
	size int64
	// charged is what the segment counts for against the limit, with the footer that it will have.
	charged  int64
	reviewed bool
}

// write is a record on its way to the disk or, with no kind, a task for the writer.
type write struct {
	Record
	kind kind
	task func() error
}

// State is what the log holds under an ID.
type State uint8

// The states.
const (
	Absent State = iota
	Object
	Marked
)

// Find says what the log holds under an ID, with the text if it is a marker. It uses only memory.
func (l *Log) Find(id uint64) (State, string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.find(id)
}

func (l *Log) find(id uint64) (State, string) {
	if w := l.pending[id]; w != nil {
		if i := slices.IndexFunc(w.Markers, func(m Marker) bool { return m.ID == id }); i >= 0 {
			return Marked, w.Markers[i].Text
		} else if w.kind == kindObject {
			return Object, ""
		}
		return Absent, ""
	}
	switch s, _ := l.index.get(id); s.kind {
	case kindObject:
		return Object, ""
	case kindMarker:
		return Marked, l.index.texts[s.text]
	}
	return Absent, ""
}

// Knows reports whether any segment may have a record with the ID, even a replaced one, which
// damage to a newer segment could bring back.
func (l *Log) Knows(id uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, found := l.index.get(id)
	return found || l.pending[id] != nil
}

// Touch counts a read of an object that was made elsewhere, and reports whether the log has it.
func (l *Log) Touch(id uint64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if s, _ := l.index.get(id); s.kind == kindObject {
		l.index.noteRead(id, s)
	}
	state, _ := l.find(id)
	return state == Object
}

// Put queues a record, and never waits. If it reports false, the log has no object with that ID any more.
func (l *Log) Put(r Record) bool {
	cost := Cost(&r)
	l.mu.Lock()
	defer l.mu.Unlock()
	fits := !l.closed && l.queued < MostQueued && cost <= Largest(l.limit.Load()) && !resting(&l.writesRestUntil)
	for _, m := range r.Markers {
		if fits {
			_, fits = l.index.intern(m.Text)
		}
	}
	if !fits {
		l.config.Counters.Skipped.Add(1)
		l.delete(r.ID)
		return false
	}
	l.enqueue(&write{Record: r, kind: kindObject})
	return true
}

// Delete takes away what the log holds under an ID, and never waits.
func (l *Log) Delete(id uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.delete(id)
}

// delete ignores the bound on the queue: each object needs one tombstone at most.
func (l *Log) delete(id uint64) {
	if state, _ := l.find(id); state != Absent {
		l.enqueue(&write{Record: Record{ID: id}, kind: kindTombstone})
	}
}

func (l *Log) enqueue(w *write) {
	if w.kind != 0 {
		l.pending[w.ID] = w
	}
	for _, m := range w.Markers {
		l.pending[m.ID] = w
	}
	l.queue, l.queued = append(l.queue, w), l.queued+Cost(&w.Record)
	l.wakeWriter()
}

func (l *Log) wakeWriter() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// Resize sets the limit. The writer drops what no longer fits.
func (l *Log) Resize(limit int64) {
	l.limit.Store(limit)
	l.mu.Lock()
	defer l.mu.Unlock()
	l.enqueue(&write{task: func() error { return l.makeRoom(0) }})
}

// Clear has the writer remove all that was put so far.
func (l *Log) Clear() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.queue) < 2 || l.queue[len(l.queue)-1] != l.clear {
		l.enqueue(l.clear)
	}
}

// Await waits until at most backlog bytes are queued. It reports false if the disk has stopped
// making progress, or ctx has ended.
func (l *Log) Await(ctx context.Context, backlog int64) bool {
	for {
		l.mu.Lock()
		if l.queued <= backlog {
			l.mu.Unlock()
			return true
		}
		if l.progress == nil {
			l.progress = make(chan struct{})
		}
		progress := l.progress
		l.mu.Unlock()
		if resting(&l.writesRestUntil) {
			return false
		}
		select {
		case <-progress:
		case <-ctx.Done():
			return false
		case <-time.After(Patience):
			return false
		}
	}
}

// Usage is how full a log is.
type Usage struct {
	Objects       int
	Bytes, Queued int64
}

// Usage returns how full the log is.
func (l *Log) Usage() Usage {
	l.mu.Lock()
	defer l.mu.Unlock()
	usage := Usage{Bytes: l.used.Load(), Queued: l.queued}
	for _, count := range l.index.objects {
		usage.Objects += count
	}
	return usage
}

// Stamps returns the least and the greatest stamp of the objects, queued ones included. With no
// objects, the least is the greater.
func (l *Log) Stamps() (least, most uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	span := noStamps()
	for _, s := range l.segments {
		span.least, span.most = min(span.least, s.stamps.least), max(span.most, s.stamps.most)
	}
	for _, w := range l.queue {
		if w.kind == kindObject {
			span.add(w.Stamp)
		}
	}
	return span.least, span.most
}

// Close has the queue written and the files closed. The channel is closed when that is done,
// which on a disk that hangs may be never.
func (l *Log) Close() <-chan struct{} {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	l.wakeWriter()
	return l.stopped
}

// Waits for the disk take real time, whatever clock the cache runs on.
func resting(until *atomic.Int64) bool {
	end := until.Load()
	if end == 0 {
		return false
	}
	// The second test ends the rest if the wall clock has been set back.
	if left := end - time.Now().UnixNano(); left > 0 && left <= int64(Rest) {
		return true
	}
	until.CompareAndSwap(end, 0)
	return false
}

func rest(until *atomic.Int64) { until.Store(time.Now().Add(Rest).UnixNano()) }
