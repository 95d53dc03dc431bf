package engine

import "sync/atomic"

const ghostWays = 8

// ghostStamp numbers the keys that leave a cache. A ghost lives for span later ones,
// which is as many as the cache holds. The serial 0 stands for no ghost.
type ghostStamp struct{ serial, span uint32 }

// advance returns the stamp of a key that is leaving a cache of so many entries.
func (s *ghostStamp) advance(entries int) ghostStamp {
	s.serial, s.span = max(s.serial+1, 1), uint32(entries) // far fewer than 2^32 fit in memory
	return *s
}

func (s *ghostStamp) remembers(serial uint32) bool { return serial != 0 && s.serial-serial < s.span }

// ghostList remembers the keys that left a shard most recently, in a table of
// fingerprints with no pointers. The shard's lock guards it.
type ghostList struct{ sets [][ghostWays]ghost }

type ghost struct{ fingerprint, serial uint32 }

func fingerprint(hash uint64) uint32 { return uint32(hash>>16) | 1<<31 } // truncation is meant

func (g *ghostList) set(fingerprint uint32) *[ghostWays]ghost {
	return &g.sets[int(fingerprint&^(1<<31))&(len(g.sets)-1)]
}

// preload brings the key's set into the processor's cache. The compiler would drop a plain read.
func (g *ghostList) preload(hash uint64) {
	if len(g.sets) > 0 {
		atomic.LoadUint32(&g.set(fingerprint(hash))[0].serial)
	}
}

// add remembers a key, if it has a stamp.
func (g *ghostList) add(hash uint64, stamp ghostStamp) {
	if stamp.serial == 0 {
		return
	}
	for 2*len(g.sets)*ghostWays*shardCount < 3*int(stamp.span) {
		g.grow()
	}
	g.put(ghost{fingerprint(hash), stamp.serial})
}

// put takes an empty way, or else the oldest.
func (g *ghostList) put(added ghost) {
	set := g.set(added.fingerprint)
	oldest := &set[0]
	for i := range set {
		if set[i].fingerprint == 0 {
			oldest = &set[i]
			break
		}
		if int32(set[i].serial-oldest.serial) < 0 { // serials wrap around
			oldest = &set[i]
		}
	}
	*oldest = added
}

func (g *ghostList) grow() {
	old := g.sets
	g.sets = make([][ghostWays]ghost, max(2*len(old), 1))
	for i := range old {
		for _, kept := range old[i] {
			if kept.fingerprint != 0 {
				g.put(kept)
			}
		}
	}
}

// take forgets the key's ghost, and returns its serial or 0.
func (g *ghostList) take(hash uint64) uint32 {
	if len(g.sets) == 0 {
		return 0
	}
	wanted := fingerprint(hash)
	set := g.set(wanted)
	for i, found := range set {
		if found.fingerprint == wanted {
			set[i] = ghost{}
			return found.serial
		}
	}
	return 0
}
