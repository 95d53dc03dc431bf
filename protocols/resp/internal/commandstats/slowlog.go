package commandstats

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	// maxSlow is how many slow calls are kept.
	maxSlow = 128
	// MaxKey is the most bytes of a key that the log keeps.
	MaxKey = 128
	// slowAge is how long a call can keep faster ones out of a full log.
	slowAge = 10 * time.Minute
)

// SlowCall is an entry of the slow log. It holds no value and no password.
type SlowCall struct {
	At           time.Time
	Took         time.Duration
	Command, Key string
	User         string
	DB           int
	Client       netip.Addr
}

// slowLog is in the order of arrival.
type slowLog []SlowCall

// AddSlow logs a call. A full log drops its oldest call if that is old, and otherwise its fastest.
func (r *Registry) AddSlow(call SlowCall) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.slow = append(r.slow, call); len(r.slow) <= maxSlow {
		return
	}
	drop := 0
	if call.At.Sub(r.slow[0].At) < slowAge {
		for i := range r.slow {
			if r.slow[i].Took < r.slow[drop].Took {
				drop = i
			}
		}
	}
	r.slow = slices.Delete(r.slow, drop, drop+1)
}

// Slowest returns a record for each call in the log, the slowest first.
func (r *Registry) Slowest() []engine.Value {
	r.mu.Lock()
	calls := slices.Clone(r.slow)
	r.mu.Unlock()
	slices.SortStableFunc(calls, func(a, b SlowCall) int { return cmp.Compare(b.Took, a.Took) })
	rows := make([]engine.Value, len(calls))
	for i, call := range calls {
		client := "local"
		if call.Client.IsValid() {
			client = call.Client.String()
		}
		rows[i] = engine.Record(
			engine.Field{Name: "command", Value: displayName(call.Command)}, engine.Field{Name: "key", Value: engine.Text(call.Key)},
			milliseconds("ms", call.Took), engine.Field{Name: "at", Value: engine.Text(call.At.UTC().Format(time.RFC3339))},
			engine.Field{Name: "client", Value: engine.Text(client)}, engine.Field{Name: "user", Value: engine.Text(call.User)},
			engine.Field{Name: "db", Value: engine.Number(call.DB)},
		)
	}
	return rows
}
