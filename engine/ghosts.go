package engine

const ghostWays = 8

// ghostList remembers the keys that left most recently, about as many as the
// cache holds, in a table of fingerprints with no pointers.
type ghostList struct {
	sets [][ghostWays]ghost
	// serial counts additions; a ghost lives for span of them.
	serial, span uint32
}

type ghost struct{ fingerprint, serial uint32 }

func fingerprint(hash uint64) uint32 { return uint32(hash>>16) | 1<<31 } // truncation is meant

func (g *ghostList) set(fingerprint uint32) *[ghostWays]ghost {
	return &g.sets[int(fingerprint&^(1<<31))&(len(g.sets)-1)]
}

// add remembers a key that is leaving a cache of so many entries.
func (g *ghostList) add(hash uint64, entries int) {
	g.span = uint32(entries) // far fewer than 2^32 fit in memory
	for 2*len(g.sets)*ghostWays < 3*entries {
		g.grow()
	}
	g.serial++
	g.put(ghost{fingerprint(hash), g.serial})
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
		if g.serial-set[i].serial > g.serial-oldest.serial {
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

// take reports whether the key is remembered, and forgets it.
func (g *ghostList) take(hash uint64) bool {
	if len(g.sets) == 0 {
		return false
	}
	wanted := fingerprint(hash)
	set := g.set(wanted)
	for i, found := range set {
		if found.fingerprint == wanted {
			set[i] = ghost{}
			return g.serial-found.serial < g.span
		}
	}
	return false
}
