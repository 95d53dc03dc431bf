package snapshot

import (
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// clockSlack is how far the clock may have gone back since a save before the
// age of the entries counts as unknown.
const clockSlack = 2 * time.Second

// restore loads the snapshot or, unless wanted, only looks after its journal.
func (k *Keeper) restore(wanted bool) {
	file, size, err := open(k.dir, snapshotName)
	if errors.Is(err, fs.ErrNotExist) {
		return
	}
	if err == nil {
		// The first pass only checks, so that nothing is taken from a damaged file.
		var saved contents
		if saved, err = read(file, size, nil); err == nil {
			purges, distrust := k.journal.resume(saved.generation)
			k.unclaimed.adopt(saved.states)
			for _, p := range purges {
				k.notePurge(p.purge)
			}
			if wanted {
				err = k.load(saved, purges, distrust, func(visit func(string, *engine.Packed)) error {
					_, err := read(file, size, visit)
					return err
				})
			}
		}
		_ = file.Close() // only read
	}
	if err != nil {
		k.reject(err)
	}
}

// load returns an error if the files hold something that the next save would lose.
func (k *Keeper) load(saved contents, purges []journaled, distrust error, entries func(func(string, *engine.Packed)) error) (err error) {
	elapsed := k.engine.Clock().Wall().Sub(saved.savedAt)
	switch {
	case errors.Is(distrust, errAbandoned):
		k.log.Warn("the saved entries are not used", "cause", distrust)
	case distrust != nil:
		err = distrust
	case elapsed < -clockSlack:
		k.log.Warn("the saved entries are not used: the clock is behind the snapshot, so their age is unknown", "saved", saved.savedAt)
	default:
		err = k.loadEntries(min(max(elapsed, 0), engine.Forever), purges, entries)
	}
	// Modules come last: one may have purges of its own for the entries.
	for name, module := range k.statefulModules() {
		if state, found := saved.states[name]; found {
			// The module may forget a name and then be unloaded. This copy must not bring the name back.
			delete(k.unclaimed.states, name)
			if failure := module.RestoreState(state); failure != nil {
				err = errors.Join(err, fmt.Errorf("the state of %s: %w", name, failure))
			}
		}
	}
	return err
}

func (k *Keeper) loadEntries(elapsed time.Duration, purges []journaled, entries func(func(string, *engine.Packed)) error) error {
	clock := k.engine.Clock()
	began := clock.Now()
	err := entries(func(protocol string, entry *engine.Packed) {
		if cache := k.cache(protocol); cache != nil {
			entry.Draft.Age += elapsed + clock.Now().Sub(began)
			cache.Restore(entry)
		}
	})
	for _, p := range joinDigests(purges) {
		if cache := k.cache(p.protocol); cache != nil {
			if _, err := cache.Invalidate(p.purge); err != nil {
				k.log.Warn("a recorded purge cannot be repeated, so the saved entries are not used", "protocol", p.protocol, "cause", err)
				_, _ = cache.Invalidate(engine.Purge{Kind: engine.PurgeAll}) // only a pattern can fail
			}
		}
	}
	var restored int
	for _, cache := range k.caches {
		restored += cache.Usage().Entries
	}
	k.restored.Set(float64(restored))
	k.log.Info("cache restored", "entries", restored, "age", elapsed.Round(time.Second))
	return err
}

// joinDigests makes one purge of each cache's digests, since each such purge reads
// every entry. The order of purges does not matter to entries that precede them all.
func joinDigests(purges []journaled) (joined []journaled) {
	texts := map[journaled][]byte{}
	for _, p := range purges {
		if text := p.purge.Text; p.purge.Kind == engine.PurgeDigests {
			p.purge.Text = ""
			texts[p] = append(texts[p], text...)
		} else {
			joined = append(joined, p)
		}
	}
	for p, text := range texts {
		p.purge.Text = string(text)
		joined = append(joined, p)
	}
	return joined
}

// reject moves the snapshot and its journals out of the way of the next save.
func (k *Keeper) reject(cause error) {
	k.journal.close()
	now := k.engine.Clock().Wall()
	aside, err := setAside(k.dir, snapshotName, now)
	if err != nil {
		k.blocked = fmt.Errorf("the snapshot can be neither read (%w) nor set aside (%w)", cause, err)
		k.log.Error("nothing will be saved", "cause", k.blocked)
		return
	}
	for _, generation := range k.journal.generations() {
		_, _ = setAside(k.dir, journalName(generation), now) // one that stays is older than the next snapshot
	}
	k.log.Warn("the snapshot cannot be used and was set aside", "as", aside, "cause", cause)
}
