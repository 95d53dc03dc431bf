package backend

import (
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// queueSize bounds the bytes that wait between two goroutines.
const queueSize = 64 << 10

// signal wakes one goroutine, now or at its next wait.
type signal chan struct{}

func newSignal() signal { return make(signal, 1) }

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// deadline may be moved while someone waits for it. The zero value is none.
type deadline struct{ at atomic.Pointer[time.Time] }

// await waits for the signal, which whoever moves the deadline must raise.
func (d *deadline) await(s signal) error {
	at := d.at.Load()
	if at == nil || at.IsZero() {
		<-s
		return nil
	}
	timer := time.NewTimer(time.Until(*at))
	defer timer.Stop()
	select {
	case <-s:
	case <-timer.C:
		if d.at.Load() == at {
			return os.ErrDeadlineExceeded
		}
	}
	return nil
}

// queue carries bytes from one writer to one reader. The reader never blocks on
// it but on a signal of its own, and so can follow several queues at once.
type queue struct {
	room       signal
	writeLimit deadline

	mu     sync.Mutex
	data   []byte
	err    error
	reader signal
}

func newQueue(reader signal) *queue { return &queue{room: newSignal(), reader: reader} }

// Write waits while the queue is full.
func (q *queue) Write(p []byte) (written int, err error) {
	for {
		q.mu.Lock()
		if q.err != nil {
			defer q.mu.Unlock()
			return written, q.err
		}
		n := min(len(p)-written, queueSize-len(q.data))
		q.data = append(q.data, p[written:written+n]...)
		reader := q.reader
		q.mu.Unlock()
		reader.raise()
		if written += n; written == len(p) {
			return written, nil
		}
		if err := q.writeLimit.await(q.room); err != nil {
			return written, err
		}
	}
}

// take returns all that is queued, and keeps spare to collect more in. It returns
// the reason for the queue's end only once the queue is empty.
func (q *queue) take(spare []byte) ([]byte, error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.data) == 0 {
		return spare[:0], q.err
	}
	data := q.data
	if q.data = spare[:0]; len(data) == queueSize {
		q.room.raise()
	}
	return data, nil
}

// state reports whether bytes are waiting, and why the queue has ended if it has.
func (q *queue) state() (waiting bool, err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.data) > 0, q.err
}

func (q *queue) hasRoom(size int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return len(q.data)+size <= queueSize
}

func (q *queue) setReader(reader signal) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.reader = reader
}

func (q *queue) end(reason error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.err == nil {
		q.err = reason
	}
	q.reader.raise()
	q.room.raise()
}
