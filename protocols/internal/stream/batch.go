package stream

import (
	"math/rand/v2"
	"runtime"
	"sync/atomic"
)

const (
	// usefulBatch is the fewest writers for which waiting pays.
	usefulBatch = 4
	// patience is how many smaller batches in a row turn batching off.
	patience = 16
	// trialEvery is how seldom a write tries batching while it is off.
	trialEvery = 128
	// mostProcessors bounds the use of the scheduler's queue, which all processors share.
	mostProcessors = 8
)

// Batcher makes the goroutines of a busy server write one after another. A write runs much of
// the kernel, which evicts the server's code from the processor's caches, and it may have to wake
// the reader. Writes in a row share both costs. The zero value is ready for use.
type Batcher struct {
	// credit is positive while batching is on.
	credit atomic.Int32
	// joined and left count the calls of Join that have begun and ended their wait.
	joined, left atomic.Uint32
}

// Join comes just before a write. It lets the goroutines that are ready to run get as far, and
// waits for nothing else. Unless that has lately gathered a batch, it returns at once.
func (b *Batcher) Join() {
	if b.credit.Load() <= 0 {
		if rand.Uint32()%trialEvery != 0 || runtime.GOMAXPROCS(0) > mostProcessors { //nolint:gosec // nothing secret
			return
		}
		b.credit.Store(1)
	}
	before := b.left.Load()
	b.joined.Add(1)
	runtime.Gosched()
	b.left.Add(1)
	if size := b.joined.Load() - before; size < usefulBatch {
		b.credit.Add(-1)
	} else if b.credit.Load() != patience {
		b.credit.Store(patience)
	}
}
