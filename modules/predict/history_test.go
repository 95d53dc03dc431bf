package predict

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/hearthcache/hearth/engine"
)

func checkHistory(t *rapid.T, p *planner) {
	h := &p.history
	for i, a := range h.wakeQueue {
		if int(a.record.queueIndex) != i || !h.contains(a.record) || a.at < h.wakeQueue[max(i-1, 0)/heapArity].at || a.at == never {
			t.Fatalf("wakeup %d is out of place: %+v", i, a)
		}
	}
	var listed int
	for listedTier, list := range h.tiers {
		bytes := list.bytes
		for r := list.oldest; r != nil; r = r.newer {
			if listed, bytes = listed+1, bytes-int64(r.size()); int(r.tier()) != listedTier || len(r.slots) > maxSlots {
				t.Fatalf("%+v is in tier %d", r, listedTier)
			}
		}
		if bytes != 0 {
			t.Fatalf("tier %d is miscounted by %d bytes", listedTier, bytes)
		}
	}
	if listed != len(h.records) || listed != len(h.wakeQueue) {
		t.Fatalf("%d records, %d listed, %d in the wake queue", len(h.records), listed, len(h.wakeQueue))
	}
}

func TestBookkeepingHoldsWhateverHappens(t *testing.T) {
	rapid.Check(t, func(check *rapid.T) {
		r := newRig(t, time.Second, "window", 0.1, "period", 3, "memory", 64<<10)
		seconds := func(least, most int) time.Duration {
			return time.Duration(rapid.IntRange(10*least, 10*most).Draw(check, "tenths")) * time.Second / 10
		}
		check.Repeat(map[string]func(*rapid.T){
			"ask": func(*rapid.T) {
				for key := range rapid.IntRange(1, 200).Draw(check, "keys") {
					r.ask(fmt.Sprint(key))
				}
			},
			"wait":     func(*rapid.T) { r.clock.Advance(seconds(0, 20)) },
			"sleep":    func(*rapid.T) { r.clock.Suspend(seconds(0, 100)) },
			"set time": func(*rapid.T) { r.clock.ShiftWall(seconds(-100, 100)) },
			"ttl": func(*rapid.T) {
				r.ttl = rapid.SampledFrom([]time.Duration{1, time.Second, time.Minute, engine.Forever}).Draw(check, "ttl")
			},
			"period": func(*rapid.T) { r.configure("period", rapid.IntRange(0, 4).Draw(check, "period")) },
			"restore": func(*rapid.T) {
				if err := r.module().RestoreState(r.module().SaveState()); err != nil {
					check.Fatal(err)
				}
			},
			"": func(*rapid.T) {
				if r.metric("memory_bytes") > 64<<10 || r.metric("used")+r.metric("wasted") > r.metric("prefetched") {
					check.Fatalf("metrics: %v", r.engine.Metrics().Samples("predict."))
				}
				checkHistory(check, r.module().planners[0])
			},
		})
		r.engine.Close()
	})
}

func TestCountedMemoryIsRealMemory(t *testing.T) {
	const memory = 4 << 20
	r := newRig(t, time.Second, "memory", memory)
	for i := range 40_000 {
		r.at(time.Duration(i) * time.Millisecond).ask(fmt.Sprintf("host-%d.example.com.", i))
	}
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	r.at(time.Minute)
	full := heap()
	r.module().planners[0].reset()
	if held := full - heap(); held > memory || held < memory/2 {
		t.Errorf("a full history of %d bytes held %d", memory, held)
	}
}
