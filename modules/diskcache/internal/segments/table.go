package segments

// table is a hash table with linear probing, for IDs that are random already. It is sized to its
// contents, whereas Go's map doubles and so can take twice the memory.
type table struct {
	cells []cell // empty if the kind is 0
	count int
}

type cell struct {
	id uint64
	slot
}

// find returns the cell of an ID, or the empty one that it would take.
func (t *table) find(id uint64) *cell {
	for i := int(id >> 32 * uint64(len(t.cells)) >> 32); ; i++ {
		if i == len(t.cells) {
			i = 0
		}
		if c := &t.cells[i]; c.kind == 0 || c.id == id {
			return c
		}
	}
}

func (t *table) get(id uint64) slot {
	if t.count == 0 {
		return slot{}
	}
	return t.find(id).slot
}

func (t *table) set(id uint64, s slot) {
	if t.count >= len(t.cells)*7/8 {
		t.rebuild(0)
	}
	c := t.find(id)
	if c.kind == 0 {
		t.count++
	}
	*c = cell{id, s}
}

// rebuild leaves out the slots of segments before oldest, and makes the table two-thirds full.
func (t *table) rebuild(oldest uint32) {
	old, kept := t.cells, func(c *cell) bool { return c.kind != 0 && c.segment >= oldest }
	t.count = 0
	for i := range old {
		if kept(&old[i]) {
			t.count++
		}
	}
	t.cells = make([]cell, t.count*3/2+8)
	for i := range old {
		if kept(&old[i]) {
			*t.find(old[i].id) = old[i]
		}
	}
}
