package backend

import (
	"slices"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	maxBatch = 1024
	// ownWriteWindow is how long after a write a session reads from primaries only.
	ownWriteWindow = time.Second
)

// part is what one server is asked for one command.
type part struct {
	frame []byte
	slot  int
	// node is set beforehand only if the part is for one particular server.
	node *node
	// inner counts the replies before the last, in a whole transaction. lead collects them.
	inner int
	lead  []byte
	// manyKeys parts can be refused during a migration while later ones on the same keys succeed.
	manyKeys bool

	replica bool
	link    *link
	err     error // why there is no link
	unseen  int   // replies to what was sent before frame
}

// step is one command, as parts whose replies make up its own.
type step struct {
	parts []part
	// merge is nil if there is one part, whose reply is streamed.
	merge merger
	// writes is set unless the command is known to change nothing.
	writes, blocks, anyReader bool
	// unknown commands go where they are redirected to, whatever the slot.
	unknown bool
	// fillKey is set in a cache fill.
	fillKey []byte
	caching string
}

// batch is the commands that are sent together before any reply is read.
type batch struct {
	steps []step
	parts []part // backs the steps that have one part
	// fences has the slots of manyKeys parts, and whether one of those writes.
	fences                  map[int]bool
	usesReplicas, usesSlots bool
	// untracked is set when a read that CLIENT CACHING asked for could not be tracked.
	untracked bool
	rotation  uint32
	keys      []int
}

// single returns the parts of a step that has only one.
func (b *batch) single(p part) []part {
	b.parts = append(b.parts, p)
	return b.parts[len(b.parts)-1:]
}

// mustWait reports whether sending a step with the batch could let it overtake an earlier one.
func (b *batch) mustWait(st *step) bool {
	if len(b.steps) >= maxBatch || st.blocks || st.writes && b.usesReplicas {
		return true
	}
	// FLUSHALL or PUBLISH must follow the commands before it, on whichever server those end up.
	if b.usesSlots && len(st.parts) > 0 && st.parts[0].slot == noSlot && (st.writes || st.merge != nil) {
		return true
	}
	for i := range st.parts {
		p := &st.parts[i]
		if writes, fenced := b.fences[p.slot]; fenced && (writes || st.writes) {
			return true
		}
	}
	return false
}

// add queues a step's parts on their links.
func (s *session) add(st step) {
	b := &s.batch
	if len(b.steps) > 0 && b.mustWait(&st) {
		st.parts = slices.Clone(st.parts)
		s.runBatch()
	}
	if st.caching = s.caching; s.backend.readsReplicas() {
		s.chooseReaders(&st)
	}
	for i := range st.parts {
		p := &st.parts[i]
		if p.node == nil {
			p.node = s.owner(p.slot)
		}
		if st.anyReader {
			reader := s.layout.reader(p.node, b.rotation)
			p.node, p.replica = reader, reader != p.node
			b.usesReplicas = b.usesReplicas || p.replica
		}
		b.usesSlots = b.usesSlots || p.slot != noSlot && s.backend.isCluster()
		if p.manyKeys {
			if b.fences == nil {
				b.fences = map[int]bool{}
			}
			b.fences[p.slot] = b.fences[p.slot] || st.writes
		}
		s.send(&st, p, false, false)
	}
	if b.steps = append(b.steps, st); st.blocks {
		s.runBatch()
	}
}

func (s *session) chooseReaders(st *step) {
	if len(s.batch.steps) == 0 {
		s.batch.rotation = s.backend.rotation.Add(1)
	}
	st.anyReader = st.anyReader && s.watch.link == nil && len(s.settings) == 0 &&
		time.Since(s.lastWrite) > ownWriteWindow
	if st.writes {
		s.lastWrite = time.Now()
	}
}

func (s *session) owner(slot int) *node {
	if slot == noSlot {
		return s.home()
	}
	return s.layout.owner(slot)
}

// send queues a part on a link to its node.
func (s *session) send(st *step, p *part, again, asking bool) {
	if p.link, p.err = s.linkTo(p.node, p.replica, again); p.err != nil {
		return
	}
	l := p.link
	// Both apply to the next command only, so there is room for just one.
	switch p.unseen = 1; {
	case asking:
		l.out = wire.AppendCommand(l.out, "ASKING")
	case st.caching != "":
		l.out = append(l.out, st.caching...)
	default:
		p.unseen = 0
	}
	l.out = append(l.out, p.frame...)
	l.owed++
	p.node.requests.Add(1)
	if st.writes {
		s.noteWriter(l)
	}
}

// runBatch sends the batch, and answers its commands in order.
func (s *session) runBatch() {
	b := &s.batch
	if s.multi != nil {
		s.answerQueued()
	}
	if len(b.steps) == 0 {
		return
	}
	for _, l := range s.links {
		s.transmit(l)
	}
	for i := range b.steps {
		st := &b.steps[i]
		if st.merge != nil {
			s.emit(s.gather(st))
		} else {
			s.pass(st, &st.parts[0])
		}
		if st.writes && s.backend.readsReplicas() {
			s.lastWrite = time.Now() // a blocked command writes when it ends
		}
	}
	clear(b.steps)
	clear(b.parts)
	clear(b.fences)
	b.steps, b.parts, b.usesReplicas, b.usesSlots = b.steps[:0], b.parts[:0], false, false
	if b.untracked {
		// A read that tracking missed is made good by voiding the client's whole cache.
		b.untracked = false
		s.emit(wire.AppendNull(wire.AppendBulk(wire.AppendHeader(nil, '>', 2), "invalidate"), 3))
	}
	s.release()
	s.layout = s.backend.layout.Load()
}

// pass streams the reply of a step's only part.
func (s *session) pass(st *step, p *part) {
	failure := s.settle(st, p)
	s.emit(p.lead)
	if failure != nil {
		s.emit(failure)
		return
	}
	s.relay(p.link)
	p.link.owed--
}

// gather merges the replies of a step's parts.
func (s *session) gather(st *step) []byte {
	replies, room := make([]wire.Value, len(st.parts)), maxHeldReply
	for i := range st.parts {
		p := &st.parts[i]
		reply := s.settle(st, p)
		if reply == nil {
			var err error
			if reply, err = s.hold(p.link, nil, room); err != nil {
				reply = lostReply(p.node, err)
			}
			p.link.owed--
			room -= len(reply)
		}
		replies[i] = parse(reply)
	}
	return st.merge(replies)
}

// parse takes apart a reply that has been scanned.
func parse(reply []byte) wire.Value {
	value, err := wire.Parse(reply)
	if err != nil {
		value, _ = wire.Parse(wire.Error("ERR " + err.Error()))
	}
	return value
}
