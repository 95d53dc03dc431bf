package promote

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// The model is a plain list, oldest first.
func TestTrackerAgreesWithAModel(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		settings := tuning{hits: random.Int64N(6), bytes: random.Int64N(2) * 150, buckets: 10 + random.IntN(5)}
		tracker := newTracker(settings)
		var model []slot
		free := 0
		for step := range 2000 {
			hash, storable, length := random.Uint64N(25), random.IntN(4) > 0, random.Int64N(100)
			want, seen := sightedFirst, slot{hash: hash}
			switch i := slices.IndexFunc(model, func(s slot) bool { return s.hash == hash }); {
			case i >= 0:
				want, seen = sightedAgain, model[i]
				model = slices.Delete(model, i, i+1)
			case len(model) == settings.buckets:
				want, model = sightedDisplacer, model[1:]
			default:
				free = max(free-1, 0)
			}
			seen.count++
			if want == sightedAgain && storable && (seen.count >= settings.hits || settings.bytes > 0 && seen.bytes > settings.bytes) {
				want = sightedEnough
				free++
			} else {
				seen.bytes += length
				model = append(model, seen)
			}
			got := tracker.see(hash, storable)
			tracker.addBytes(hash, length)
			if gotTracked, gotFree := tracker.sizes(); got != want || gotTracked != len(model) || gotFree != free {
				t.Fatalf("seed %d, step %d: got %d with sizes %d, %d; want %d with %d, %d", seed, step, got, gotTracked, gotFree, want, len(model), free)
			}
		}
	}
}

func TestHugeLengthsDoNotOverflow(t *testing.T) {
	tracker := newTracker(tuning{hits: 100, bytes: 1000, buckets: 10})
	tracker.see(1, true)
	tracker.addBytes(1, math.MaxInt64)
	tracker.addBytes(1, math.MaxInt64)
	if got := tracker.see(1, true); got != sightedEnough {
		t.Errorf("got %d, want a promotion", got)
	}
}
