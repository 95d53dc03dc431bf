package promote

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/hearthcache/hearth/engine"
)

func TestFrequencyMakesLargeResponsesEarnTheirRoom(t *testing.T) {
	b := newBench(t, "policy=frequency stats_enable_with_id=x")
	b.engine.Resize(engine.Sizing{Limits: engine.Limits{Bytes: 100_000, Eviction: engine.LRU}, Shares: map[string]float64{"http": 1}})
	send := func(key string, size, times int) string {
		var pattern strings.Builder
		for range times {
			pattern.WriteString(b.sendSized(engine.Request{Key: []byte(key)}, size))
		}
		return pattern.String()
	}
	if got := send("first", 1000, 1) + send("large", 40_000, 1); got != "SS" {
		t.Errorf("with room to spare: got %s", got)
	}
	for i := range 200 {
		if got := send(fmt.Sprint(i), 1000, 2); got != "SH" {
			t.Fatalf("a response of ordinary size: got %s", got)
		}
	}
	// Entries cost about 1,200 bytes, so 5,500 bytes are earned by the fifth request.
	if got := send("download", 5500, 6); got != "OOOOSH" {
		t.Errorf("a large response in a full cache: got %s", got)
	}
	b.expectStats("x", 408, 201, 203)
}

func TestSketchCountsSaturatesAndAges(t *testing.T) {
	s, random := &sketch{}, rand.New(rand.NewPCG(1, 2))
	counts := map[uint64]uint64{}
	for i := range uint64(5000) {
		hash := random.Uint64()
		counts[hash] = min(i%20, mostCount)
		for range i % 20 {
			s.add(hash)
		}
	}
	expect := func(divisor uint64) {
		t.Helper()
		for hash, count := range counts {
			if got := s.estimate(hash); got != count/divisor {
				t.Fatalf("estimated %d, want %d", got, count/divisor)
			}
		}
	}
	s.age(1_000_000)
	expect(1)
	s.age(100)
	s.age(100)
	expect(2)
}
