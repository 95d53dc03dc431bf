package stream

import (
	"runtime"
	"sync"
	"testing"
)

func TestBatcherWaitsOnlyWhileOthersWriteToo(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	const writes = 20_000
	var b Batcher
	waitsOf := func(writers int) int {
		before := b.joined.Load()
		var all sync.WaitGroup
		for range writers {
			all.Go(func() {
				for range writes / writers {
					b.Join()
				}
			})
		}
		all.Wait()
		return int(b.joined.Load() - before)
	}
	if waits := waitsOf(20); waits < writes/2 {
		t.Errorf("%d of %d writes waited for a batch among 20 writers", waits, writes)
	}
	if waits := waitsOf(1); waits > writes/50 {
		t.Errorf("%d of %d writes waited for a batch that cannot come", waits, writes)
	}
}
