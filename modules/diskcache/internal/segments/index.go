package segments

const (
	indexShards = 256
	// mostTexts bounds the different texts of markers.
	mostTexts = 4096
)

// slot says where the newest record with some ID is. It holds no pointer, so the collector skips
// the index. A slot outlives its record's use, as a tombstone, until its segment goes: Knows
// relies on that.
type slot struct {
	segment, offset, size uint32
	text                  uint16 // a marker's place in texts
	kind                  kind
	reads                 uint8
}

// index is guarded by the log's lock. It is in shards so that a sweep can be short.
type index struct {
	shards [indexShards]table
	// oldest is the first segment that exists. Slots of earlier ones count as absent until they are swept.
	oldest uint32
	swept  int
	// objects counts the slots of objects, by segment.
	objects map[uint32]int

	texts  []string
	places map[string]uint16
}

func newIndex() *index {
	return &index{objects: map[uint32]int{}, places: map[string]uint16{}}
}

func (x *index) get(id uint64) (slot, bool) {
	if s := x.shards[id%indexShards].get(id); s.kind != 0 && s.segment >= x.oldest {
		return s, true
	}
	return slot{}, false
}

func (x *index) set(id uint64, s slot) {
	if old, _ := x.get(id); old.kind == kindObject {
		x.objects[old.segment]--
	}
	if s.kind == kindObject {
		x.objects[s.segment]++
	}
	x.shards[id%indexShards].set(id, s)
}

// add files a record that has been written.
func (x *index) add(segment uint32, l listing) {
	s := slot{segment: segment, offset: l.offset, size: l.size, kind: l.kind}
	if l.kind == kindMarker {
		var known bool
		if s.text, known = x.intern(string(l.text)); !known {
			s.kind = kindTombstone
		}
	}
	x.set(l.id, s)
}

// bury makes a tombstone of a slot, unless it has moved.
func (x *index) bury(id uint64, where slot) {
	if s, found := x.get(id); found && s.segment == where.segment && s.offset == where.offset {
		x.set(id, slot{segment: s.segment, kind: kindTombstone})
	}
}

func (x *index) noteRead(id uint64, s slot) {
	if s.reads < MostReads {
		s.reads++
		x.shards[id%indexShards].set(id, s)
	}
}

func (x *index) intern(text string) (uint16, bool) {
	place, known := x.places[text]
	if !known && len(x.texts) < mostTexts && len(text) <= longestText {
		place, known = uint16(len(x.texts)), true
		x.texts, x.places[text] = append(x.texts, text), place
	}
	return place, known
}

// drop forgets a segment, which is the oldest.
func (x *index) drop(segment uint32) {
	delete(x.objects, segment)
	x.oldest = segment + 1
}

// sweep frees the slots of dropped segments in the next shard.
func (x *index) sweep() {
	x.shards[x.swept].rebuild(x.oldest)
	x.swept = (x.swept + 1) % indexShards
}
