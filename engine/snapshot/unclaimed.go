package snapshot

import (
	"encoding/json"
	"maps"
	"sync/atomic"
	"time"
)

const (
	// unclaimedLife is how long the state of a module that is not loaded is kept.
	unclaimedLife = 7 * 24 * time.Hour
	// datesName is the name, which no module can have, under which the dates are saved.
	datesName = ""
)

// unclaimedStates carries the state of modules that are not loaded from one snapshot
// to the next, so that a start without a module does not cost what it has learnt.
// That state names what clients asked for, so it must not stay for ever.
type unclaimedStates struct {
	// cleared is set by a purge of everything. The keeper's saving lock guards the rest.
	cleared atomic.Bool
	states  map[string][]byte
	// since holds, in Unix seconds, when each state was first saved with no module for it.
	since map[string]int64
}

// adopt takes over the states of the snapshot that was found at start-up.
func (u *unclaimedStates) adopt(states map[string][]byte) {
	u.states = maps.Clone(states)
	_ = json.Unmarshal(states[datesName], &u.since) // without dates, the week starts now
	delete(u.states, datesName)
}

// carry adds the states that are still kept to those of the loaded modules.
func (u *unclaimedStates) carry(states map[string][]byte, now time.Time) {
	cleared, dates := u.cleared.Swap(false), map[string]int64{}
	for name, state := range u.states {
		since, dated := u.since[name]
		if !dated || since > now.Unix() {
			since = now.Unix()
		}
		if _, claimed := states[name]; claimed || cleared || now.Sub(time.Unix(since, 0)) >= unclaimedLife {
			delete(u.states, name)
			continue
		}
		states[name], dates[name] = state, since
	}
	if u.since = dates; len(dates) > 0 {
		states[datesName], _ = json.Marshal(dates) // cannot fail for this type
	}
}
