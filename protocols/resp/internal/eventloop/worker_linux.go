//go:build !386 && !s390x

package eventloop

import "time"

const (
	// A batch ends with this many connections or bytes of input. Its first reply waits
	// for its last, and a larger one would gain little.
	batchConns = 16
	batchBytes = 8 << 10
	// enoughHashes is how many are worth preloading together.
	enoughHashes = 16
	// stallCheck is how often a busy loop is checked for a callback that has not returned.
	stallCheck = 5 * time.Millisecond
)

// work runs the loop until it ends, or until a callback is so slow that another
// goroutine takes over. The connections of a batch are all read, then all handled,
// then all flushed: the kernel's code and ours push each other out of the
// processor's caches, and a client that is woken finds several replies.
func (l *loop) work() {
	for owner := true; owner; {
		switch {
		case l.handled < l.previewed:
			owner = l.handleNext()
		case l.previewed < l.read:
			l.previewSome()
		case l.flushed < len(l.unflushed):
			owner = l.flushNext()
		case l.read < len(l.ready):
			l.readBatch()
		case !l.gather():
			l.poller.close()
			close(l.stopped)
			return
		}
	}
}

func (l *loop) readBatch() {
	l.unflushed, l.flushed = l.unflushed[:0], 0
	for size := 0; l.read < len(l.ready) && l.read-l.handled < batchConns && size < batchBytes; l.read++ {
		size += l.ready[l.read].fill()
	}
}

// previewSome looks only a little ahead, so that what is preloaded is still at hand when it is used.
func (l *loop) previewSome() {
	for l.hashes = l.hashes[:0]; l.previewed < l.read && len(l.hashes) < enoughHashes; l.previewed++ {
		if c := l.ready[l.previewed]; c.due && c.batching.Preview != nil {
			l.hashes = c.batching.Preview(l.hashes, c.Rest())
		}
	}
	if len(l.hashes) > 1 {
		l.preload(l.hashes)
	}
}

// handleNext and flushNext report whether the caller still runs the loop.
func (l *loop) handleNext() bool {
	c := l.ready[l.handled]
	l.ready[l.handled] = nil
	l.handled++
	step := l.step.Add(1)
	flush := c.serve(step)
	if !l.endStep(step) {
		if flush != nil {
			flush()
		}
		return false
	}
	if flush != nil {
		l.unflushed = append(l.unflushed, flush)
	}
	return true
}

func (l *loop) flushNext() bool {
	flush := l.unflushed[l.flushed]
	l.unflushed[l.flushed] = nil
	l.flushed++
	step := l.step.Add(1)
	flush()
	return l.endStep(step)
}

// endStep reports whether the caller is the first to end the step, and so has the loop.
func (l *loop) endStep(step uint64) bool { return l.step.CompareAndSwap(step, step+1) }

// replaceWorker gives the loop to a new goroutine if its worker is still in that step.
func (l *loop) replaceWorker(step uint64) {
	if step%2 == 1 && l.endStep(step) {
		go l.work()
	}
}

// watchForStalls needs the lock.
func (l *loop) watchForStalls() {
	if !l.watched {
		l.watched = true
		l.watchdog.Reset(stallCheck)
	}
}

// checkStall replaces a worker that has been in one callback since the last check,
// such as a slow hook. The checks end while the loop is idle.
func (l *loop) checkStall() {
	l.mu.Lock()
	defer l.mu.Unlock()
	step := l.step.Load()
	if step == l.checkedStep {
		l.replaceWorker(step)
	}
	if l.checkedStep, l.watched = step, !l.parked && !l.closing; l.watched {
		l.watchdog.Reset(stallCheck)
	}
}
