package app

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"
)

const (
	// memoryMargin is for all that is not the cache: connections, rules and modules.
	memoryMargin = 32 << 20
	// Between two collections the heap may grow by a third, or by a sixth once it is over
	// its budget. leastHeadroom keeps a small heap from being collected all the time.
	leastHeadroom = 8 << 20
)

// memoryGovernor paces the garbage collector by the cache's size. Go's default
// lets the heap double between collections, which would double the cache; a fixed
// limit would collect without end once other things, such as a blocklist, fill it.
type memoryGovernor struct{ cacheSize atomic.Int64 }

// newMemoryGovernor leaves the collector alone if the environment tunes it.
func newMemoryGovernor() *memoryGovernor {
	g := &memoryGovernor{}
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		g.adjust()
	}
	return g
}

func (g *memoryGovernor) resized(bytes int64) { g.cacheSize.Store(bytes) }

// adjust runs after each collection.
func (g *memoryGovernor) adjust() {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	metrics.Read(samples)
	heap, scanned, stacks := int64(samples[0].Value.Uint64()), int64(samples[1].Value.Uint64()), int64(samples[2].Value.Uint64())
	// The collector takes its percentage of the heap and the stacks that it scanned.
	base := max(heap+scanned, 4<<20)
	debug.SetGCPercent(int(100 * headroom(g.cacheSize.Load(), heap, stacks) / base))
	runtime.AddCleanup(new([64]byte), (*memoryGovernor).adjust, g)
}

// headroom is how far the heap may grow before the next collection.
func headroom(cacheSize, heap, stacks int64) int64 {
	// The rest of the promised half is for what the allocator cannot use.
	budget := cacheSize + cacheSize/4 + memoryMargin
	return max(min(budget-heap-stacks, heap/3), heap/6, leastHeadroom)
}
