package stream

import (
	"errors"
	"os"
	"time"
)

// A connection keeps a goroutine once it has been active busyAfter times with
// no quietTime between, and until it has been quiet for that long.
const (
	busyAfter = 8
	quietTime = time.Second
)

// errIdle says that a connection has nothing to read just now.
var errIdle = errors.New("no input")

// background is a Reader's state after Start.
type background struct {
	handle Handler
	done   func(error)
	// ticket is the reader's place in the watcher, or 0. The reader's lock guards it.
	ticket   int32
	parkedAt time.Time
	streak   int
}

// Start is Run in the background, followed by done. On the fast path a quiet
// connection has no goroutine, whose stack would be most of its cost. The reader
// owns the read deadline, and a Close from elsewhere must be followed by Wake.
func (r *Reader) Start(handle Handler, done func(error)) {
	if r.socket == nil {
		go func() { done(r.Run(handle)) }()
		return
	}
	r.handle, r.done = handle, done
	if !r.park() {
		go r.resume()
	}
}

func (r *Reader) resume() {
	if r.streak++; time.Since(r.parkedAt) > quietTime {
		r.streak = 0
	}
	for linger := r.streak >= busyAfter; ; {
		if r.beginTurn(linger) && r.offer(r.handle) == Stop {
			r.done(nil)
			return
		}
		reads := r.reads
		err := r.socket.run(r, r.handle, linger)
		switch {
		case errors.Is(err, os.ErrDeadlineExceeded):
			if r.reads == reads && !r.isWoken() {
				linger, r.streak = false, 0
			}
		case !errors.Is(err, errIdle):
			r.done(err)
			return
		case r.park():
			return
		default:
			linger = !r.isWoken() // there is no watcher, perhaps for want of descriptors
		}
	}
}

// beginTurn sets the read deadline, and reports whether Wake had been called.
func (r *Reader) beginTurn(linger bool) (woken bool) {
	var deadline time.Time
	if linger {
		deadline = time.Now().Add(quietTime)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	woken, r.woken = r.woken, false
	_ = r.conn.SetReadDeadline(deadline) // on a closed connection the read fails
	return woken
}

func (r *Reader) isWoken() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.woken
}

// park reports whether the watcher has taken over the waiting.
func (r *Reader) park() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.woken {
		r.parkedAt, r.ticket = time.Now(), r.pool.watcher.add(r)
	}
	return r.ticket != 0
}

// unpark needs the reader's lock.
func (r *Reader) unpark() {
	if r.ticket != 0 {
		r.pool.watcher.remove(r)
		r.ticket = 0
		go r.resume()
	}
}
