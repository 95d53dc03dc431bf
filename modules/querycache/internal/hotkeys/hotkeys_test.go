package hotkeys

import (
	"fmt"
	"math"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const start = engine.Instant(1_700_000_000_123_456_789)

// ask sends evenly spaced requests, and returns the time of the last and how many found the key hot.
func ask(d *Detector, name string, from engine.Instant, rate, seconds int) (now engine.Instant, hot int) {
	for i := 1; i <= rate*seconds; i++ {
		now = from.Add(time.Duration(i) * time.Second / time.Duration(rate))
		if d.Observe(0, []byte(name), now) {
			hot++
		}
	}
	return now, hot
}

func TestTwiceTheThresholdIsHotWithinASecondAndHalfNever(t *testing.T) {
	// Every cold key is new: a million of them at the default threshold.
	for threshold, coldPerSecond := range map[int]int{100: 100_000, 5000: 500_000, 50_000: 200_000} {
		const seconds = 2
		d, cold := New(threshold), make([]byte, 0, 16)
		var hotAfter time.Duration
		for i := range coldPerSecond * seconds {
			elapsed := time.Duration(i) * time.Second / time.Duration(coldPerSecond)
			now := start.Add(elapsed)
			if d.Observe(0, strconv.AppendInt(cold, int64(i), 10), now) {
				t.Fatalf("threshold %d: cold key %d is hot", threshold, i)
			}
			if i%(coldPerSecond/(threshold/2)) == 0 && d.Observe(0, []byte("half"), now) {
				t.Fatalf("threshold %d: the key at half is hot after %v", threshold, elapsed)
			}
			// The busy key arrives when the sketch is already full.
			if elapsed >= time.Second && i%(coldPerSecond/(threshold*2)) == 0 && d.Observe(0, []byte("twice"), now) && hotAfter == 0 {
				hotAfter = elapsed - time.Second
			}
		}
		if hotAfter == 0 {
			t.Errorf("threshold %d: the key at twice is not hot within a second", threshold)
		}
		t.Logf("threshold %d: hot after %v", threshold, hotAfter)
	}
}

func TestBurstsAtHalfTheThresholdStayCold(t *testing.T) {
	for _, threshold := range []int{2, 10, 5000} {
		d := New(threshold)
		for second := range 100 {
			for range threshold / 2 {
				if d.Observe(0, []byte("k"), start.Add(time.Duration(second)*time.Second)) {
					t.Fatalf("threshold %d: hot in second %d", threshold, second)
				}
			}
		}
	}
}

func TestAKeyCoolsOnlyWellBelowTheThreshold(t *testing.T) {
	d := New(5000)
	now, _ := ask(d, "k", start, 10_000, 1)
	now, hot := ask(d, "k", now, 4500, 10)
	if hot != 45_000 {
		t.Errorf("just under the threshold, %d of 45000 requests found the key hot", hot)
	}
	now, _ = ask(d, "k", now, 2500, 4)
	if now, hot = ask(d, "k", now, 2500, 5); hot != 0 || d.IsHot(0, []byte("k"), now) {
		t.Errorf("at half the threshold, %d requests found the key hot", hot)
	}
}

func TestHotListsRatesAndForgetsIdleKeys(t *testing.T) {
	d, long := New(1000), strings.Repeat("x", 2*MaxName)
	var now engine.Instant
	for i := range 150_000 {
		now = start.Add(time.Duration(i) * time.Second / 50_000)
		d.Observe(3, []byte("k"), now)
		if i%10 == 0 {
			d.Observe(0, []byte(long), now)
		}
	}
	list := d.Hot(now)
	want := []Key{{3, "k", 50_000}, {0, long[:MaxName], 5000}}
	if len(list) != len(want) {
		t.Fatalf("got %v", list)
	}
	for i, key := range list {
		if key.Space != want[i].Space || key.Name != want[i].Name || math.Abs(key.Rate/want[i].Rate-1) > 0.15 {
			t.Errorf("got %v, want %v", key, want[i])
		}
	}
	if d.IsHot(0, []byte("k"), now) || d.IsHot(0, []byte(long+"y"), now) {
		t.Error("a key is hot through a namesake")
	}
	if list = d.Hot(now.Add(time.Minute)); len(list) != 0 {
		t.Errorf("after an idle minute: %v", list)
	}
}

func TestAFullSetStaysUnderTwoMegabytesAndAdmitsABusierKey(t *testing.T) {
	heap := func() uint64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return stats.HeapAlloc
	}
	before, d := heap(), New(2)
	for i := range 2 * MaxHot {
		for range 3 {
			d.Observe(0, fmt.Appendf(nil, "%01000d", i), start)
		}
	}
	if used := heap() - before; used >= 2_000_000 {
		t.Errorf("uses %d bytes", used)
	} else {
		t.Logf("uses %d bytes", used)
	}
	for range 100 {
		d.Observe(0, []byte("busy"), start)
	}
	if list := d.Hot(start); len(list) != MaxHot || list[0].Name != "busy" {
		t.Errorf("%d keys, led by %v", len(list), list[0])
	}
}

func TestObserveDoesNotAllocate(t *testing.T) {
	d, cold, i := New(100), make([]byte, 0, 16), int64(0)
	now, _ := ask(d, "hot", start, 1000, 1)
	allocations := testing.AllocsPerRun(1, func() {
		for range 10_000 {
			i, now = i+1, now.Add(time.Millisecond)
			d.Observe(0, []byte("hot"), now)
			d.Observe(0, strconv.AppendInt(cold, i, 10), now)
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations", allocations)
	}
}

func TestConcurrentRequestsAreAllCounted(t *testing.T) {
	d := New(10)
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			for range 1000 {
				d.Observe(0, []byte("k"), start)
			}
		})
	}
	group.Wait()
	if list := d.Hot(start.Add(time.Second)); len(list) != 1 || list[0].Rate < 3980 || list[0].Rate > 4000 {
		t.Errorf("got %v", list)
	}
}

func BenchmarkOneHotKey(b *testing.B) {
	d := New(5000)
	now, _ := ask(d, "key:000000000001", start, 500_000, 3)
	b.RunParallel(func(pb *testing.PB) {
		for name := []byte("key:000000000001"); pb.Next(); {
			d.Observe(0, name, now)
		}
	})
}
