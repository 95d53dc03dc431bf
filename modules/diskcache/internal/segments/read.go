package segments

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/hearthcache/hearth/modules/diskcache/internal/folder"
)

const (
	// mostReaders bounds the reads that wait for the device, each of which holds a thread.
	mostReaders = 64
	// largestQuickRead bounds the time that ReadCached takes.
	largestQuickRead = 256 << 10
)

// read is one wait for the device, which all who want the object share.
type read struct {
	where slot
	done  chan struct{}
	// Written before done is closed.
	record Record
	found  bool
}

// locate counts a read. It returns the queued record, or else the file to read; neither if there is no object.
func (l *Log) locate(id uint64, largest uint32) (*write, *folder.File, slot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if w := l.pending[id]; w != nil {
		if w.kind != kindObject || w.ID != id {
			w = nil
		}
		return w, nil, slot{}
	}
	s, _ := l.index.get(id)
	if s.kind != kindObject || s.size > largest {
		return nil, nil, s
	}
	l.index.noteRead(id, s)
	return nil, l.fileOf(s), s
}

// fileOf needs the lock.
func (l *Log) fileOf(s slot) *folder.File {
	i, found := slices.BinarySearchFunc(l.segments, s.segment, func(s *segment, number uint32) int { return cmp.Compare(s.number, number) })
	if !found {
		return nil
	}
	return l.segments[i].file
}

// Marked returns the ID of the object that a marker was last written with. It waits for Patience at most.
func (l *Log) Marked(marker uint64) (id uint64, found bool) {
	l.mu.Lock()
	w := l.pending[marker]
	s, _ := l.index.get(marker)
	file := l.fileOf(s)
	l.mu.Unlock()
	if w != nil {
		return w.ID, w.kind == kindObject
	}
	if s.kind != kindMarker || file == nil || resting(&l.readsRestUntil) {
		return 0, false
	}
	result := make(chan uint64, 1)
	go func() {
		defer close(result)
		header := make([]byte, headerSize)
		for offset := int64(s.offset); file.ReadAt(header, offset) == nil; offset += recordSize(header) {
			if kind(header[4]) != kindMarker {
				result <- recordID(header)
				return
			}
		}
	}()
	select {
	case id, found = <-result:
	case <-time.After(Patience):
		l.readHung()
	}
	return id, found
}

// ReadCached returns an object if that takes no wait for the device. It reads into what buffer
// returns. If it reports false, Read may still succeed.
func (l *Log) ReadCached(id uint64, buffer func(size int) []byte) (Record, bool) {
	w, file, s := l.locate(id, largestQuickRead)
	if w != nil {
		return w.Record, true
	}
	if file == nil || l.mightBlock(file, s) {
		return Record{}, false
	}
	data := buffer(int(s.size))
	if !file.ReadCached(data, int64(s.offset)) {
		return Record{}, false
	}
	k, r, sound := l.sums.parseRecord(data)
	return r, sound && k == kindObject && r.ID == id // Read reports the damage
}

// mightBlock reports whether trying the page cache could add a request to a device that is not answering.
// Its queue would fill, and the next try would wait. While no read is under way, the check is spared.
func (l *Log) mightBlock(file *folder.File, s slot) bool {
	if len(l.readers) == 0 {
		return false
	}
	if whole, known := file.IsCached(int64(s.offset), int64(s.size)); known {
		return !whole
	}
	return len(l.readers) == mostReaders || resting(&l.readsRestUntil)
}

// Read returns an object. It waits for Patience at most.
func (l *Log) Read(ctx context.Context, id uint64) (Record, bool) {
	w, file, s := l.locate(id, longestFile)
	if w != nil {
		return w.Record, true
	}
	if file == nil || resting(&l.readsRestUntil) {
		return Record{}, false
	}
	l.mu.Lock()
	r := l.reading[id]
	if r == nil || r.where.segment != s.segment || r.where.offset != s.offset {
		r = &read{where: s, done: make(chan struct{})}
		l.reading[id] = r
		go l.runRead(id, file, r)
	}
	l.mu.Unlock()
	timeout := time.NewTimer(Patience)
	defer timeout.Stop()
	select {
	case <-r.done:
		return r.record, r.found
	case <-timeout.C:
		l.readHung()
	case <-ctx.Done():
	}
	return Record{}, false
}

func (l *Log) readHung() {
	rest(&l.readsRestUntil)
	l.config.Fault(ErrHung)
}

func (l *Log) runRead(id uint64, file *folder.File, r *read) {
	timeout := time.NewTimer(Patience)
	select {
	case l.readers <- struct{}{}:
		r.record, r.found = l.readObject(id, file, r.where)
		<-l.readers
	case <-timeout.C:
		l.readHung()
	}
	timeout.Stop()
	l.mu.Lock()
	if l.reading[id] == r {
		delete(l.reading, id)
	}
	l.mu.Unlock()
	close(r.done)
}

// readObject takes an object that cannot be read out of the index.
func (l *Log) readObject(id uint64, file *folder.File, s slot) (Record, bool) {
	data := make([]byte, s.size)
	err := file.ReadAt(data, int64(s.offset))
	if errors.Is(err, os.ErrClosed) { // the segment has just been dropped
		return Record{}, false
	}
	if k, r, sound := l.sums.parseRecord(data); err == nil && sound && k == kindObject && r.ID == id {
		return r, true
	}
	if err == nil || errors.Is(err, io.EOF) {
		err = fmt.Errorf("%s is damaged at byte %d", fileName(s.segment), s.offset)
	}
	l.mu.Lock()
	l.index.bury(id, s)
	l.mu.Unlock()
	l.config.Counters.Damaged.Add(1)
	l.config.Fault(err)
	return Record{}, false
}
