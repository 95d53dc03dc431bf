// Package transfer holds a body while it arrives, for the cache and for every client that waits for it.
package transfer

import (
	"context"
	"slices"
	"sync"
)

const (
	firstSegment   = 4 << 10
	largestSegment = 64 << 10
	// window is how far the origin may run ahead of the slowest reader of a body that will not be stored.
	window = 256 << 10
)

type segment struct {
	data []byte
	next *segment
}

// Transfer is a body that one goroutine receives while any number of clients read it. If it
// outgrows what can be stored, it takes no new readers and keeps only what they have yet to read.
type Transfer struct {
	length  int64 // -1 if unknown
	largest int64
	budget  Budget

	// Only the receiving goroutine writes what follows, apart from readers, pinned and changed.
	mu          sync.Mutex
	first, last *segment // first is nil once the transfer has outgrown the cache
	received    int64
	reserved    int64
	// left is what was reserved at the end, and pinned is how much of that readers still hold.
	left, pinned int64
	err          error // io.EOF at the end
	readers      map[*Reader]struct{}
	// changed is closed when there is more to read or to make room for. It exists only while someone waits.
	changed chan struct{}
}

// Start begins a body of a length, or -1 if that is unknown, which can be stored if it has at most
// largest bytes. It returns nil if the budget has no room.
func Start(length, largest int64, budget Budget) *Transfer {
	t := &Transfer{length: length, largest: largest, budget: budget}
	if t.reserved = t.length; t.length < 0 {
		t.reserved = firstSegment
	}
	if !t.budget.take(0, t.reserved) {
		return nil
	}
	t.first = &segment{data: slices.Grow([]byte(nil), int(t.reserved))} // the capacity shows the true allocation
	t.last, t.readers = t.first, map[*Reader]struct{}{}
	return t
}

// Received implements engine.Progress.
func (t *Transfer) Received() int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.received
}

// Room returns where the next bytes go, and whether the body can still be stored.
func (t *Transfer) Room() (room []byte, fits bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.received > t.largest {
		t.first = nil
	}
	if full := t.last.data; len(full) == cap(full) {
		size := min(2*cap(full), largestSegment)
		t.last.next = &segment{data: make([]byte, 0, size)}
		if t.last = t.last.next; t.first != nil && t.budget.take(t.reserved, int64(size)) {
			t.reserved += int64(size)
		} else {
			t.first = nil
		}
	}
	return t.last.data[len(t.last.data):cap(t.last.data)], t.first != nil
}

// Whole returns the body, of which the last n bytes are in room but not yet published.
func (t *Transfer) Whole(n int) []byte {
	tail := t.last.data[:len(t.last.data)+n]
	if t.length >= 0 {
		return tail
	}
	body := slices.Grow([]byte(nil), int(t.received)+n)
	for s := t.first; s != t.last; s = s.next {
		body = append(body, s.data...)
	}
	return append(body, tail...)
}

// Outgrow has the transfer take no new readers, and keep only what they have yet to read.
func (t *Transfer) Outgrow() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.first = nil
}

// Publish lets readers have n more bytes of room. An error, io.EOF included, ends the transfer.
func (t *Transfer) Publish(n int, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.last.data, t.received, t.err = t.last.data[:len(t.last.data)+n], t.received+int64(n), err
	if err != nil {
		t.left = t.reserved
		t.countPinned()
		t.release()
	}
	t.announce()
}

// countPinned follows a change of readers, or the end.
func (t *Transfer) countPinned() {
	var pinned int64
	if len(t.readers) > 0 && t.left > SmallBody {
		pinned = t.left
	}
	if pinned != t.pinned {
		t.budget.Pins.Bytes.Add(pinned - t.pinned)
		t.pinned = pinned
	}
}

func (t *Transfer) release() {
	t.budget.Used.Add(-t.reserved)
	t.reserved = 0
}

// AwaitReaders waits until every reader is within the window, and reports whether there are any.
// A reader that stalls is closed by its client's timeout.
func (t *Transfer) AwaitReaders() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.lagging() {
		t.wait(context.Background())
	}
	t.release()
	return len(t.readers) > 0
}

// CloseIfUnread reports whether the transfer has no readers. If so, it takes no more.
func (t *Transfer) CloseIfUnread() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.readers) == 0 {
		t.first = nil
	}
	return len(t.readers) == 0
}

func (t *Transfer) lagging() bool {
	for r := range t.readers {
		if t.received-r.position > window {
			return true
		}
	}
	return false
}

func (t *Transfer) announce() {
	if t.changed != nil {
		close(t.changed)
		t.changed = nil
	}
}

// wait gives up the lock until something has changed or ctx ends.
func (t *Transfer) wait(ctx context.Context) {
	if t.changed == nil {
		t.changed = make(chan struct{})
	}
	changed := t.changed
	t.mu.Unlock()
	defer t.mu.Lock()
	select {
	case <-changed:
	case <-ctx.Done():
	}
}

// Reader is one client's place in a transfer.
type Reader struct {
	transfer *Transfer
	segment  *segment
	offset   int
	position int64
}

// NewReader returns nil if the start of the body is gone.
func (t *Transfer) NewReader() *Reader {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.first == nil {
		return nil
	}
	r := &Reader{transfer: t, segment: t.first}
	t.readers[r] = struct{}{}
	t.countPinned()
	return r
}

// Ready reports whether Next is sure not to wait.
func (r *Reader) Ready() bool {
	t := r.transfer
	t.mu.Lock()
	defer t.mu.Unlock()
	return r.position < t.received || t.err != nil
}

// Next returns more bytes. At the end its error is io.EOF.
func (r *Reader) Next(ctx context.Context, _ []byte) ([]byte, error) {
	t := r.transfer
	t.mu.Lock()
	defer t.mu.Unlock()
	for r.position == t.received {
		if t.err != nil {
			return nil, t.err
		}
		if t.wait(ctx); ctx.Err() != nil {
			return nil, ctx.Err()
		}
	}
	if r.offset == len(r.segment.data) {
		r.segment, r.offset = r.segment.next, 0
	}
	data := r.segment.data[r.offset:]
	r.offset, r.position = r.offset+len(data), r.position+int64(len(data))
	if t.first == nil {
		t.announce()
	}
	return data, nil
}

// Close lets go of what the reader has not read.
func (r *Reader) Close() {
	t := r.transfer
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.readers, r)
	t.countPinned()
	if t.first == nil {
		t.announce()
	}
}
