package backend

import (
	"bytes"
	"math"
	"net"
	"slices"
	"time"

	"github.com/hearthcache/hearth/protocols/resp/internal/wire"
)

const (
	abortedError = "EXECABORT Transaction discarded because of previous errors."
	// maxTransaction bounds the commands that a session keeps for an EXEC on a cluster.
	maxTransaction = 512 << 20
)

// watch is the state of WATCH. Only one server can make a check and a
// transaction atomic, so in a cluster both keep to one slot.
type watch struct {
	link   *link
	slot   int
	asking bool
	// broken is set once it cannot be known that the keys are unchanged.
	broken bool
}

// transaction is an open MULTI.
//
// Its commands are queued on link, so that Redis itself says which it accepts.
// With one primary or after WATCH, that is where they run. Otherwise their slots
// are not known until EXEC: the queue on link is then discarded, and steps run.
type transaction struct {
	link   *link
	direct bool
	steps  []step
	// refusals has a place for each command not yet answered: "" if that is up to Redis.
	refusals []string
	size     int
	writes   bool
	aborted  bool
}

// batchTransaction adds a transaction to the batch like one command, if it has
// arrived whole and keeps to one slot. That saves two round trips.
func (s *session) batchTransaction(multi request) bool {
	if !s.admitted || s.multi != nil || s.watch.link != nil || s.subscriptions.any() {
		return false
	}
	whole := part{slot: noSlot, inner: 1, manyKeys: s.backend.isCluster()}
	st, parser := step{}, wire.Parser{MaxBulk: math.MaxInt}
	for length := 0; ; whole.inner++ {
		n, _ := parser.Next(s.rest[length:])
		if length += n; len(parser.Args) == 0 || n == 0 {
			return false
		}
		r := s.describe(parser.Args, parser.Frame)
		if r.name == "exec" {
			whole.frame, s.rest = slices.Concat(multi.frame, s.rest[:length]), s.rest[length:]
			st.parts = []part{whole}
			s.add(st)
			s.caching = ""
			return true
		}
		if r.command == nil || r.name == "discard" || r.name == "reset" || r.name == "quit" || s.statefulHandler(r.name) != nil {
			return false
		}
		inner, refusal := s.plan(r)
		if refusal != "" || inner.merge != nil {
			return false
		}
		if slot := inner.parts[0].slot; slot != noSlot {
			if whole.slot != noSlot && whole.slot != slot {
				return false
			}
			whole.slot = slot
		}
		st.writes = st.writes || inner.writes
	}
}

func (s *session) watchKeys(r request) {
	slot, several := s.slotOfAll(r.args, r.command.Keys(nil, r.args))
	if several || s.watch.link != nil && slot != s.watch.slot {
		s.emit(wire.Error(crossSlotError))
		return
	}
	st, p := step{}, part{frame: r.frame, slot: slot, node: s.owner(slot)}
	if s.send(&st, &p, true, false); p.err == nil {
		s.transmit(p.link)
	}
	if failure := s.settle(&st, &p); failure != nil {
		s.emit(failure)
		return
	}
	s.relay(p.link)
	p.link.owed--
	if s.watch.link == nil {
		s.watch = watch{link: p.link, slot: slot, asking: p.unseen > 0}
	} else if p.link != s.watch.link {
		s.watch.broken, p.link.dirty = true, true
	}
}

func (s *session) unwatch(r request) {
	l := s.watch.link
	if l == nil || l.err != nil {
		s.watch = watch{}
		s.enqueue(r)
		return
	}
	reply := s.call(l, r.frame)
	if !isError(reply) {
		s.watch = watch{}
	}
	s.emit(reply)
}

func (s *session) beginTransaction(r request) {
	begin := func(l *link) {
		direct := l == s.watch.link || !s.backend.isCluster()
		if !s.backend.isCluster() {
			s.applyName(l) // in case of a splice, when it would be too late
		}
		if direct && s.watch.asking {
			s.call(l, wire.Command("ASKING"))
		} else if direct && s.caching != "" {
			s.call(l, []byte(s.caching))
		}
		reply := s.call(l, r.frame)
		if !isError(reply) {
			s.multi = &transaction{link: l, direct: direct}
		}
		s.emit(reply)
	}
	l := s.watch.link
	if l != nil && l.err == nil && (l.kept || l.quiet()) {
		begin(l)
		return
	}
	if l != nil {
		s.watch.broken = true
		_ = s.lose(l, net.ErrClosed)
	}
	s.onHome(begin)
}

// isQueued reports whether a request inside MULTI is simply added to the transaction, or refused.
func (s *session) isQueued(r request) bool {
	switch r.name {
	case "discard", "multi", "watch", "reset", "quit":
		return false
	}
	return !wire.Is(r.args[0], "exec") && (s.backend.isCluster() || !s.changesState(r))
}

// queue has Redis check a command. The answer is read by answerQueued.
func (s *session) queue(r request) {
	t := s.multi
	st, refusal := s.planQueued(r)
	if t.refusals = append(t.refusals, refusal); refusal != "" {
		return
	}
	t.link.out = append(t.link.out, r.frame...)
	if t.writes = t.writes || st.writes; !t.direct && !t.aborted {
		t.steps = append(t.steps, st)
	}
}

func (s *session) answerQueued() {
	t := s.multi
	s.transmit(t.link)
	for _, refusal := range t.refusals {
		reply := wire.Error(refusal)
		if refusal == "" {
			var err error
			if reply, err = s.next(t.link, nil); err != nil {
				reply = lostReply(t.link.node, err)
			}
		}
		if refusal == "" && isMisplaced(reply) {
			s.watch.broken, reply = s.watch.broken || t.direct, wire.AppendStatus(nil, "QUEUED")
		}
		t.aborted = t.aborted || isError(reply)
		s.emit(reply)
	}
	t.refusals = t.refusals[:0]
}

// isMisplaced reports whether Redis, which checks arity and rights first, has only the slots against a command.
func isMisplaced(reply []byte) bool { return isElsewhere(reply) || hasPrefix(reply, "-CROSSSLOT") }

// inTransaction handles the requests inside MULTI that are not queued.
func (s *session) inTransaction(r request) {
	t := s.multi
	switch r.name {
	case "exec":
		s.exec(r)
	case "discard":
		s.discard()
		s.emit(wire.AppendOK(nil))
	case "multi", "watch":
		// Redis refuses these without harm to the transaction.
		reply := s.call(t.link, r.frame)
		if isMisplaced(reply) {
			reply, s.watch.broken = wire.Error("ERR WATCH inside MULTI is not allowed"), s.watch.broken || t.direct
		}
		s.emit(reply)
	case "": // an EXEC with arguments, which ends the transaction
		s.emit(s.call(t.link, r.frame))
		s.multi, s.watch, t.link.dirty = nil, watch{}, true
	default:
		s.splice(r)
	}
}

func (s *session) changesState(r request) bool {
	switch {
	case r.name == "unwatch", r.name == "select" && s.backend.isCluster():
		return false
	case r.name == "wait", r.name == "waitaof":
		return s.backend.isCluster()
	}
	return s.statefulHandler(r.name) != nil
}

// planQueued is plan for a command whose step must outlast the input.
func (s *session) planQueued(r request) (st step, refusal string) {
	t := s.multi
	st, refusal = s.plan(r)
	st.parts, s.batch.parts = slices.Clone(st.parts), s.batch.parts[:0]
	if refusal != "" || !s.backend.isCluster() {
		return st, refusal
	}
	if t.size += len(r.frame); t.size > maxTransaction {
		return st, "ERR the transaction is too large"
	}
	if s.changesState(r) || len(st.parts) > 0 && st.parts[0].node != nil {
		return st, "ERR '" + r.name + "' is not allowed inside a transaction on a cluster"
	}
	for i := range st.parts {
		p := &st.parts[i]
		if s.watch.link != nil && p.slot != noSlot && p.slot != s.watch.slot {
			return st, crossSlotError
		}
		p.frame = bytes.Clone(p.frame)
	}
	return st, ""
}

func (s *session) discard() {
	if l := s.multi.link; isError(s.call(l, wire.Command("DISCARD"))) {
		_ = s.lose(l, net.ErrClosed)
	}
	s.multi, s.watch = nil, watch{}
}

func (s *session) exec(r request) {
	t, broken := s.multi, s.watch.broken
	if t.direct && !t.aborted && !broken {
		s.execDirect(r)
		return
	}
	switch s.discard(); {
	case t.aborted:
		s.emit(wire.Error(abortedError))
	case broken:
		s.emitWatchFailure()
	default:
		s.add(bySlot(t))
		s.runBatch()
	}
}

func (s *session) execDirect(r request) {
	l := s.multi.link
	if s.multi.writes {
		s.noteWriter(l)
		s.lastWrite = time.Now()
	}
	s.multi, s.watch = nil, watch{}
	s.request(l, r.frame)
	switch kind, err := s.peek(l, forReply); {
	case err != nil:
		s.emit(lostReply(l.node, err))
	case kind != '-':
		s.relay(l)
	default:
		failure, err := s.next(l, nil)
		if l.dirty = l.dirty || !hasPrefix(failure, "-EXECABORT"); err != nil {
			failure = lostReply(l.node, err)
		}
		if isElsewhere(failure) {
			s.backend.refresh.raise()
			s.emitWatchFailure()
		} else {
			s.emit(failure)
		}
	}
}

// emitWatchFailure answers EXEC as if a watched key had changed, on which clients start again.
func (s *session) emitWatchFailure() {
	if s.who.resp3 {
		s.emit(wire.AppendNull(nil, 3))
	} else {
		s.emit(wire.AppendArray(nil, -1))
	}
}

// bySlot makes one transaction for each slot. A command without keys joins that
// of the command before it or, at the start, of the first with keys.
func bySlot(t *transaction) step {
	slot := noSlot
	for _, st := range slices.Backward(t.steps) {
		if len(st.parts) > 0 && st.parts[0].slot != noSlot {
			slot = st.parts[0].slot
		}
	}
	blocks := []part{{frame: wire.Command("MULTI"), slot: slot, inner: 1}}
	blockOf := map[int]int{slot: 0}
	var places [][2]int // the block of each part, and its position there
	for _, st := range t.steps {
		for _, p := range st.parts {
			if p.slot != noSlot {
				slot = p.slot
			}
			at, known := blockOf[slot]
			if !known {
				at, blockOf[slot] = len(blocks), len(blocks)
				blocks = append(blocks, part{frame: wire.Command("MULTI"), slot: slot, inner: 1})
			}
			places = append(places, [2]int{at, blocks[at].inner - 1})
			blocks[at].frame = append(blocks[at].frame, p.frame...)
			blocks[at].inner++
		}
	}
	for i := range blocks {
		blocks[i].frame = wire.AppendCommand(blocks[i].frame, "EXEC")
	}
	return step{parts: blocks, writes: t.writes, merge: func(replies []wire.Value) []byte {
		return mergeBlocks(t.steps, places, replies)
	}}
}

// mergeBlocks gives each command of a block that failed the block's error, since other blocks may have run.
func mergeBlocks(steps []step, places [][2]int, blocks []wire.Value) []byte {
	if !slices.ContainsFunc(blocks, func(v wire.Value) bool { return !v.IsError() }) {
		return blocks[0].Raw
	}
	merged := wire.AppendArray(nil, len(steps))
	for _, st := range steps {
		replies := make([]wire.Value, len(st.parts))
		for i := range replies {
			if replies[i] = blocks[places[0][0]]; places[0][1] < len(replies[i].Items) {
				replies[i] = replies[i].Items[places[0][1]]
			}
			places = places[1:]
		}
		if st.merge != nil {
			merged = append(merged, st.merge(replies)...)
		} else {
			merged = append(merged, replies[0].Raw...)
		}
	}
	return merged
}
