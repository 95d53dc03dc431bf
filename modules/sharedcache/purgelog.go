package sharedcache

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"hash/maphash"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/hearthcache/hearth/engine"
)

const (
	// streamLength is how many purges Redis and each node remember.
	streamLength = 20000
	// maxPatterns bounds the remembered purges that each borrowed value is tested against.
	maxPatterns = 256
	// Past maxPending purges that wait to be announced, each protocol's become one of everything.
	maxPending = 1000
)

// position is the id of an entry in a Redis stream. The zero position precedes all.
type position struct{ millisecond, sequence uint64 }

func parsePosition(id string) position {
	first, second, _ := strings.Cut(id, "-")
	var p position
	p.millisecond, _ = strconv.ParseUint(first, 10, 64) // Redis makes the ids
	p.sequence, _ = strconv.ParseUint(second, 10, 64)
	return p
}

func (p position) String() string { return fmt.Sprintf("%d-%d", p.millisecond, p.sequence) }

func (p position) before(other position) bool {
	return cmp.Or(cmp.Compare(p.millisecond, other.millisecond), cmp.Compare(p.sequence, other.sequence)) < 0
}

func later(a, b position) position {
	if a.before(b) {
		return b
	}
	return a
}

// notice is a purge as the fleet hears of it. One without a protocol only marks a time.
type notice struct {
	sender, protocol string
	purge            engine.Purge
	// first is where it stood in a stream that was lost, if it is announced again.
	first position
	// match is set for a pattern and for digests.
	match func(key []byte, tags []string) bool
}

func (n *notice) covers(protocol string, entry *engine.Packed) bool {
	switch {
	case n.protocol != protocol:
		return false
	case n.purge.Kind == engine.PurgeKey:
		return n.purge.Text == entry.PlainKey()
	case n.purge.Kind == engine.PurgeTag:
		return slices.Contains(entry.Draft.Tags, n.purge.Text)
	}
	return n.purge.Kind == engine.PurgeAll || n.match([]byte(entry.PlainKey()), entry.Draft.Tags)
}

// subject is what a purge names.
type subject struct {
	protocol, text string
	kind           engine.PurgeKind
}

// record is one entry of the stream.
type record struct {
	// at is where it stands, and identity where it stood first.
	at, identity position
	subject      uint64
	// notice is kept for this node's own purges and for patterns.
	notice *notice
}

// purgeLog is what this node knows of the fleet's purges.
type purgeLog struct {
	node string
	// began is when this node's cache, apart from a snapshot, was still empty.
	began engine.Instant
	seed  maphash.Seed

	mu sync.Mutex
	// read is the last entry read, and newest the last known to exist.
	read, newest position
	// Purges up to settled need no carrying out here; of later ones, those in done.
	settled position
	done    map[position]bool
	// Values stamped before horizon may have been purged without this node knowing.
	horizon    position
	records    []record
	forgotten  bool                // records have been dropped
	lastPurged map[uint64]position // by subject
	patterns   []record
	pending    []*notice
}

func newPurgeLog(now engine.Instant) *purgeLog {
	return &purgeLog{node: rand.Text()[:12], began: now, seed: maphash.MakeSeed(), done: map[position]bool{}, lastPurged: map[uint64]position{}}
}

func (l *purgeLog) hash(protocol string, kind engine.PurgeKind, text string) uint64 {
	if kind == engine.PurgeAll {
		text = ""
	}
	return maphash.Comparable(l.seed, subject{protocol, text, kind})
}

// outdated reports whether a purge may have come after a value's fetch began.
func (l *purgeLog) outdated(protocol string, entry *engine.Packed, stamp position) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	purged := func(kind engine.PurgeKind, text string) bool {
		return stamp.before(l.lastPurged[l.hash(protocol, kind, text)])
	}
	return stamp.before(l.horizon) || purged(engine.PurgeAll, "") || purged(engine.PurgeKey, entry.PlainKey()) ||
		slices.ContainsFunc(entry.Draft.Tags, func(tag string) bool { return purged(engine.PurgeTag, tag) }) ||
		slices.ContainsFunc(l.patterns, func(r record) bool { return stamp.before(r.at) && r.notice.covers(protocol, entry) }) ||
		slices.ContainsFunc(l.pending, func(n *notice) bool { return n.covers(protocol, entry) })
}

func (l *purgeLog) latest() position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.newest
}

// receive takes in an entry of the stream, perhaps not for the first time, and
// reports whether its purge has yet to be carried out here.
func (l *purgeLog) receive(at position, n *notice) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.add(at, n)
}

func (l *purgeLog) add(at position, n *notice) bool {
	l.newest = later(l.newest, at)
	r := record{at: at, identity: cmp.Or(n.first, at), subject: l.hash(n.protocol, n.purge.Kind, n.purge.Text)}
	if n.protocol == "" || l.done[at] {
		return false
	}
	due := n.sender != l.node && l.settled.before(r.identity) && !l.done[r.identity]
	if l.done[at] = true; n.sender == l.node || n.match != nil {
		r.notice = n
	}
	if due {
		l.done[r.identity] = true
	}
	if n.match == nil {
		l.lastPurged[r.subject] = later(l.lastPurged[r.subject], at)
	} else if l.patterns = append(l.patterns, r); len(l.patterns) > maxPatterns {
		l.horizon, l.patterns = later(l.horizon, l.patterns[0].at), l.patterns[1:]
	}
	if l.records = append(l.records, r); len(l.records) > streamLength {
		l.forget(l.records[0])
		l.records = l.records[1:]
	}
	return due
}

func (l *purgeLog) forget(r record) {
	l.forgotten, l.horizon = true, later(l.horizon, r.at)
	// An own purge is noted when it is sent, which may be ahead of what has been read.
	if !l.read.before(r.at) {
		l.settled = later(l.settled, r.identity)
	}
	delete(l.done, r.at)
	delete(l.done, r.identity)
	if l.lastPurged[r.subject] == r.at {
		delete(l.lastPurged, r.subject)
	}
}

// progress returns the last entry read, and how far purges are known to be carried out.
func (l *purgeLog) progress() (read, heard position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.read, later(l.read, l.settled)
}

func (l *purgeLog) advance(to position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.read = to
}

// settle says that earlier purges cannot concern this node, unless that is known already.
func (l *purgeLog) settle(upTo position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.settled = cmp.Or(l.settled, upTo)
}

// restart notes that the stream is about to be read from its first entry.
func (l *purgeLog) restart(first position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.horizon = later(l.horizon, first)
}

// rewind has the purges after heard carried out again, for entries from a snapshot.
func (l *purgeLog) rewind(heard position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.read, l.settled, l.records, l.patterns = position{}, heard, nil, nil
	clear(l.done)
}

// repeat queues this node's purges again, for those who missed them in a stream
// that was lost. Whoever is further behind than it remembers gets a purge of everything.
func (l *purgeLog) repeat(protocols []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var again []*notice
	var beyond position
	if l.forgotten {
		beyond = l.settled
	}
	repeated := map[position]bool{}
	for _, r := range slices.Backward(l.records) {
		if r.notice == nil || r.notice.sender != l.node || repeated[r.identity] {
			continue
		}
		if len(again) == maxPending/2 {
			beyond = r.identity
			break
		}
		n := *r.notice
		n.first, repeated[r.identity] = r.identity, true
		again = append(again, &n)
	}
	for _, protocol := range protocols {
		if beyond != (position{}) {
			again = append(again, &notice{protocol: protocol, purge: engine.Purge{Kind: engine.PurgeAll}, first: beyond})
		}
	}
	for _, n := range slices.Backward(again) {
		l.push(n)
	}
}

func (l *purgeLog) queue(n *notice) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.push(n)
}

func (l *purgeLog) push(n *notice) {
	n.sender = l.node
	if l.pending = append(l.pending, n); len(l.pending) <= maxPending {
		return
	}
	var merged []*notice
	for _, old := range l.pending {
		if !slices.ContainsFunc(merged, func(m *notice) bool { return m.protocol == old.protocol }) {
			merged = append(merged, &notice{sender: l.node, protocol: old.protocol, purge: engine.Purge{Kind: engine.PurgeAll}})
		}
	}
	l.pending = merged
}

// state returns how far purges have been carried out, and those not yet announced.
func (l *purgeLog) state() (heard position, pending []*notice) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return later(l.read, l.settled), slices.Clone(l.pending)
}

func (l *purgeLog) pendingCount() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.pending)
}

// announced moves a purge from those pending to the records.
func (l *purgeLog) announced(n *notice, at position) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.add(at, n)
	if i := slices.Index(l.pending, n); i >= 0 {
		l.pending = slices.Delete(l.pending, i, i+1)
	}
}
