package stats

import (
	"slices"
	"sync"
	"time"

	"github.com/hearthcache/hearth/engine"
)

const (
	maxRows = 5000
	// maxRowBytes keeps a table of the longest keys small.
	maxRowBytes = 2048
	// maxStanding is how many passes of the hand a row outlasts without being asked for.
	maxStanding = 15
	// maxReplacements bounds the newcomers that a full table considers in a second, and so the cost of a flood.
	maxReplacements = 1024
	// patience is how many tidyings wait for a module that has been draining the table.
	patience = 3
)

// table is one cache's table of demand.
type table struct {
	sightings ring

	mu sync.Mutex
	// counted is the ring's position up to which the rows are current.
	counted uint64
	waits   int
	rows    []row
	index   map[uint64]int // by hash, into rows
	hand    int
	// replacements counts the newcomers since replacedSince.
	replacements  int
	replacedSince engine.Instant
}

type row struct {
	hash     uint64
	recipe   engine.Recipe
	count    uint64
	last     engine.Instant
	standing uint8
}

func (t *table) drain(visit func(*engine.Entry, engine.Instant)) (complete bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.waits = patience
	end := t.sightings.read(t.sightings.removed.Load(), visit)
	t.catchUp()
	t.sightings.release(end)
	return !t.sightings.overflowed.Swap(false)
}

// tidy keeps the ring moving, and lets go of its entries, when nobody drains it.
func (t *table) tidy() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.waits > 0 {
		t.waits--
		return
	}
	t.catchUp()
	t.sightings.release(t.counted)
}

func (t *table) snapshot() []row {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.catchUp()
	return slices.Clone(t.rows)
}

func (t *table) clear() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.catchUp()
	t.rows, t.index, t.hand = nil, nil, 0
}

func (t *table) catchUp() { t.counted = t.sightings.read(t.counted, t.count) }

// count gives a newcomer to a full table the row under the hand only if that row has no standing left, so that names
// seen once displace each other and not the frequent ones.
func (t *table) count(entry *engine.Entry, at engine.Instant) {
	if i, known := t.index[entry.Hash()]; known {
		r := &t.rows[i]
		r.count, r.last, r.standing = r.count+1, max(r.last, at), min(r.standing+1, maxStanding)
		return
	}
	place := len(t.rows)
	if place == maxRows {
		if at.Sub(t.replacedSince) >= time.Second {
			t.replacements, t.replacedSince = 0, at
		}
		if t.replacements++; t.replacements > maxReplacements {
			return
		}
		place, t.hand = t.hand, (t.hand+1)%maxRows
		if t.rows[place].standing > 0 {
			t.rows[place].standing--
			return
		}
	}
	recipe := entry.Recipe()
	if len(recipe.Key)+len(recipe.Extra) > maxRowBytes {
		return
	}
	if t.index == nil {
		t.index = map[uint64]int{}
	}
	if place == len(t.rows) {
		t.rows = append(t.rows, row{})
	} else {
		delete(t.index, t.rows[place].hash)
	}
	t.rows[place], t.index[entry.Hash()] = row{hash: entry.Hash(), recipe: recipe, count: 1, last: at}, place
}
