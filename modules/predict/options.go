package predict

import (
	"math"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const longestPeriod = 366 * 24 * time.Hour

func options() engine.Options {
	return engine.Options{
		{
			Name: "window", Type: engine.DurationOption, Unit: time.Minute, Min: 0.01, Max: longestPeriod.Minutes(), Default: engine.Number(15),
			Help: "The length of a window. A habit may stray by half of it either way.",
		},
		{
			Name: "period", Type: engine.IntOption, Max: 1e6, Default: engine.Number(24),
			Help: "The number of windows after which habits repeat. With 0, only expiring entries are refreshed.",
		},
		{
			Name: "budget", Type: engine.RatioOption, Max: 100, Default: engine.Number(0.25),
			Help: "The extra origin fetches that prediction may cause, as a share of those that a plain cache would make.",
		},
		{
			Name: "memory", Type: engine.SizeOption, Min: 64 << 10, Max: 4 << 30, Default: engine.Number(16 << 20),
			Help: "The most bytes of history kept for each protocol.",
		},
		{
			Name: "learn_follows", Type: engine.BoolOption, Default: engine.Bool(true),
			Help: "Learns which request follows which, and fetches the second when a client makes the first.",
		},
	}
}

// config holds the settings in the units that the planner uses.
type config struct {
	// period is a whole number of windows, or 0.
	window, period time.Duration
	// share is the budget option.
	share        float64
	memory       int64
	learnFollows bool
}

func readConfig(settings engine.Settings) config {
	// Rounding makes a window of 5/60 exactly five seconds.
	window := time.Duration(math.Round(settings.Float("window")*60e6)) * time.Microsecond
	return config{
		window: window, period: window * time.Duration(settings.Int("period")),
		share: settings.Float("budget"), memory: settings.Int("memory"), learnFollows: settings.Bool("learn_follows"),
	}
}

// localTime returns what the wall clock shows, as the time since the local midnight that began 1970. It jumps when
// daylight saving starts or ends.
func localTime(wall time.Time) time.Duration {
	_, offset := wall.Zone()
	return time.Duration(wall.UnixNano()) + time.Duration(offset)*time.Second
}

func windowNumber(local, window time.Duration) int64 {
	n := local / window
	if local%window < 0 {
		n--
	}
	return int64(n)
}
