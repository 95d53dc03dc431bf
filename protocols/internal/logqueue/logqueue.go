// Package logqueue writes records in the background, so that a slow file or
// collector holds up no request. What does not fit in the queue is dropped and counted.
package logqueue

import (
	"log/slog"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// MaxBytes is how far the destination may fall behind.
	MaxBytes = 4 << 20
	// delay lets records gather into one write.
	delay = 50 * time.Millisecond
	// closePatience is how long Close waits for a destination that is stuck.
	closePatience = 2 * time.Second
)

// Destination takes whole records. Its methods are called from one goroutine.
type Destination interface {
	Write(records []byte) error
	Close()
}

// Queue is the way to one destination.
type Queue struct {
	name    string
	log     *slog.Logger
	dropped *engine.Counter
	// filled has a token while there are records, closing is closed by Close, and closed follows.
	filled, closing, closed chan struct{}

	mu      sync.Mutex
	records []byte
	count   uint64
}

// New starts a queue. Its name says in the log what cannot be written.
func New(name string, to Destination, dropped *engine.Counter, log *slog.Logger) *Queue {
	q := &Queue{name: name, log: log, dropped: dropped, filled: make(chan struct{}, 1), closing: make(chan struct{}), closed: make(chan struct{})}
	go q.drain(to)
	return q
}

// Add copies a record, and never waits for the destination.
func (q *Queue) Add(record []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.records)+len(record) > MaxBytes {
		q.dropped.Add(1)
		return
	}
	if q.records, q.count = append(q.records, record...), q.count+1; q.count == 1 {
		select {
		case q.filled <- struct{}{}:
		default:
		}
	}
}

func (q *Queue) drain(to Destination) {
	defer close(q.closed)
	defer to.Close()
	var spare []byte
	for failing, last := false, false; !last; {
		last = q.wait()
		q.mu.Lock()
		records, count := q.records, q.count
		q.records, q.count = spare[:0], 0
		q.mu.Unlock()
		if spare = records; count == 0 {
			continue
		}
		err := to.Write(records)
		if err != nil {
			if q.dropped.Add(count); !failing {
				q.log.Error("cannot write " + q.name + ": " + err.Error())
			}
		}
		failing = err != nil
	}
}

// wait returns when it is time to write, and reports whether that is the last time.
func (q *Queue) wait() (last bool) {
	select {
	case <-q.closing:
		return true
	case <-q.filled:
	}
	select {
	case <-q.closing:
		return true
	case <-time.After(delay):
		return false
	}
}

// Close writes what is left and closes the destination. Later records are never written.
func (q *Queue) Close() {
	close(q.closing)
	select {
	case <-q.closed:
	case <-time.After(closePatience):
	}
}
