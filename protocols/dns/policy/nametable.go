package policy

import (
	"encoding/binary"
	"hash/maphash"

	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// scope says which of a name's two actions is meant.
type scope int

const (
	exactly scope = iota
	below

	idSize     = 4
	idsSize    = 2 * idSize
	firstSlots = 8
	chunkSize  = 1 << 20
	// depthLimit and deeper share one bit.
	depthLimit = 63
)

// nameTable holds millions of names with few pointers for the collector to follow.
// A name that is absent, as most are, is usually ruled out by one byte of tags.
type nameTable struct {
	// chunks hold records: two action ids, then the name. One growing array
	// would take twice the memory while a list loads.
	chunks [][]byte
	// tags has 0 for a free slot and otherwise a byte of the hash; offsets has the record.
	tags    []uint8
	offsets []uint32
	count   int
	seed    maphash.Seed
	// depths has, for each scope, a bit for each number of labels that occurs.
	depths [2]uint64
}

// probe returns the name's slot, or the free one where it would go.
func (t *nameTable) probe(name wire.Name) (slot int, tag uint8) {
	hash, mask := maphash.Bytes(t.seed, name), len(t.tags)-1
	tag = max(uint8(hash>>56), 1)
	for slot = int(hash) & mask; t.tags[slot] != 0; slot = (slot + 1) & mask {
		if t.tags[slot] != tag {
			continue
		}
		// No name is a prefix of another, so the stored one need not be measured.
		if stored := t.record(slot)[idsSize:]; len(stored) >= len(name) && string(stored[:len(name)]) == string(name) {
			break
		}
	}
	return slot, tag
}

func (t *nameTable) put(name wire.Name, s scope, action ActionID) {
	if 2*t.count >= len(t.tags) {
		t.grow()
	}
	slot, tag := t.probe(name)
	if t.tags[slot] == 0 {
		t.tags[slot], t.offsets[slot] = tag, t.store(name)
		t.count++
	}
	binary.LittleEndian.PutUint32(t.record(slot)[s*idSize:], uint32(action))
	t.depths[s] |= 1 << min(name.Depth(), depthLimit)
}

func (t *nameTable) grow() {
	if t.tags == nil {
		t.seed = maphash.MakeSeed()
	}
	size := max(2*len(t.tags), firstSlots)
	t.tags, t.offsets = make([]uint8, size), make([]uint32, size)
	for i, chunk := range t.chunks {
		for at := 0; at < len(chunk); {
			name := chunk[at+idsSize:]
			name = name[:wire.NameLength(name)]
			slot, tag := t.probe(name)
			t.tags[slot], t.offsets[slot] = tag, uint32(i*chunkSize+at)
			at += idsSize + len(name)
		}
	}
}

// record returns the bytes from a slot's record on.
func (t *nameTable) record(slot int) []byte {
	return t.chunks[t.offsets[slot]/chunkSize][t.offsets[slot]%chunkSize:]
}

// store returns the offset of a new record with no actions.
func (t *nameTable) store(name wire.Name) uint32 {
	if t.chunks == nil {
		t.chunks = [][]byte{nil} // most rules have a few names
	} else if len(t.chunks[len(t.chunks)-1])+idsSize+len(name) > chunkSize {
		t.chunks = append(t.chunks, make([]byte, 0, chunkSize))
	}
	last := len(t.chunks) - 1
	offset := last*chunkSize + len(t.chunks[last])
	t.chunks[last] = append(append(t.chunks[last], make([]byte, idsSize)...), name...)
	return uint32(offset)
}

func (t *nameTable) get(name wire.Name, s scope) ActionID {
	if t.count == 0 {
		return 0
	}
	slot, _ := t.probe(name)
	if t.tags[slot] == 0 {
		return 0
	}
	return ActionID(binary.LittleEndian.Uint32(t.record(slot)[s*idSize:]))
}

// matches visits the name's own action and then those of the names above it, until visit returns false.
func (t *nameTable) matches(name wire.Name, visit func(ActionID) bool) {
	if t.count == 0 {
		return
	}
	for s, depth := exactly, name.Depth(); ; s, depth, name = below, depth-1, name.Parent() {
		if t.depths[s]&(1<<min(depth, depthLimit)) != 0 {
			if action := t.get(name, s); action != 0 && !visit(action) {
				return
			}
		}
		if depth == 0 {
			return
		}
	}
}

// find returns the name's own action, or else that of the closest name above it.
func (t *nameTable) find(name wire.Name) (found ActionID) {
	t.matches(name, func(action ActionID) bool {
		found = action
		return false
	})
	return found
}

// each visits every name once for each scope in which it has an action.
func (t *nameTable) each(visit func(wire.Name, scope)) {
	for _, chunk := range t.chunks {
		for len(chunk) > 0 {
			name := chunk[idsSize:][:wire.NameLength(chunk[idsSize:])]
			for _, s := range [...]scope{exactly, below} {
				if binary.LittleEndian.Uint32(chunk[s*idSize:]) != 0 {
					visit(name, s)
				}
			}
			chunk = chunk[idsSize+len(name):]
		}
	}
}
