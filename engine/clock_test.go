package engine

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestSystemClockCountsSleepAndNeverRunsBackwards(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		clock := SystemClock().(*systemClock)
		began := clock.Now()
		// As if the machine had slept: the wall clock has moved on, and the monotonic one has not.
		clock.epoch, began = clock.epoch.Add(-time.Hour), began.Add(-time.Hour)
		clock.Wall()
		equal(t, "after an hour's sleep", clock.Now().Sub(began), time.Hour)
		clock.Wall()
		equal(t, "after another look", clock.Now().Sub(began), time.Hour)
		clock.epoch, began = clock.epoch.Add(2*time.Hour), began.Add(2*time.Hour)
		clock.Wall()
		equal(t, "after the wall clock was set back", clock.Now().Sub(began), time.Hour)
	})
}
