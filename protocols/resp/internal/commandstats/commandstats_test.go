package commandstats

import (
	"testing"
	"time"
)

func TestPercentilesAreAtMostAQuarterTooHigh(t *testing.T) {
	for took := 4 * time.Microsecond; took < time.Hour; took += took/7 + time.Microsecond {
		if end := bucketEnd(bucketOf(took)); end <= took || end > took+took/4 {
			t.Fatalf("%v is counted as %v", took, end)
		}
	}
	var r Registry
	c := r.Counters("client|list")
	for i := range 100 {
		c.Timed(i, time.Duration(i+1)*time.Millisecond)
	}
	c.Hit(1)
	c.Untimed(2)
	c.Error(3)
	const want = "{ command = 'CLIENT LIST', calls = 102, hits = 1, errors = 1, mean_ms = 50.5, p50_ms = 57.344, p99_ms = 100, max_ms = 100 }"
	if got := r.Commands()[0].String(); got != want {
		t.Errorf("got %s", got)
	}
	if r.Reset(); len(r.Commands()) != 0 {
		t.Errorf("after Reset: %v", r.Commands())
	}
}

func TestSlowLogKeepsTheSlowestUntilTheyAreOld(t *testing.T) {
	var r Registry
	start := time.Unix(1e9, 0)
	fill := func(at time.Time) {
		for range 2 * maxSlow {
			r.AddSlow(SlowCall{At: at, Took: time.Millisecond, Command: "get"})
		}
	}
	r.AddSlow(SlowCall{At: start, Took: time.Second, Command: "keys"})
	fill(start.Add(time.Minute))
	if rows := r.Slowest(); len(rows) != maxSlow || rows[0].Get("command").Text() != "KEYS" {
		t.Errorf("%d rows, starting with %s", len(rows), rows[0])
	}
	fill(start.Add(slowAge))
	if first := r.Slowest()[0]; first.Get("command").Text() != "GET" {
		t.Errorf("an old call is still there: %s", first)
	}
}
