// Package journal remembers the purges that concern a disk cache, so that none has to scan it.
// Purges are numbered, and each object is stamped with the count of them when it was stored. An
// object that is read is checked against the purges after its stamp.
//
// Keys, tags and prefixes are kept only as keyed hashes, so a purge puts no URL on the disk. Two
// that collide purge too much, never too little.
package journal

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Kind says what the text of a purge is.
type Kind uint8

// The kinds of purge. The values are saved.
const (
	All Kind = iota
	Key
	Tag
	Prefix
	// Digest names a key or a tag by the first eight bytes of its SHA-256, as other nodes may.
	Digest
)

// DigestSize is the length of the text of a Digest.
const DigestSize = 8

// Purge names objects.
type Purge struct {
	Kind Kind
	Text string
	// Soft makes them expire instead of removing them.
	Soft bool
	At   time.Time
}

// Journal is the purges of one cache, in memory and in a file.
type Journal struct {
	config Config
	secret [secretSize]byte

	mu sync.RWMutex
	// count is written under the lock. Stamp takes none, since its callers hold the engine's.
	count  atomic.Uint64
	floor  uint64
	latest map[subject]event
	// lengths are those of the purged prefixes, in order.
	lengths    []uint32
	hasDigests bool
	// capacity is how many records the file may have.
	capacity int
	// next is what the writer has yet to take.
	next *batch

	wake, stop, stopped chan struct{}
	file
}

// Hash returns a hash of text that is the same for as long as the cache's contents last, and that
// nobody without its folder can foresee. Each domain has hashes of its own; those below 16 are the journal's.
func (j *Journal) Hash(domain byte, text []byte) uint64 {
	var buffer [512]byte
	sum := sha256.Sum256(append(append(append(buffer[:0], j.secret[:]...), domain), text...))
	return binary.BigEndian.Uint64(sum[:])
}

func (j *Journal) subjectOf(kind Kind, text []byte) subject {
	switch kind {
	case All:
		return subject{}
	case Prefix:
		return subject{kind: kind, hash: j.Hash(byte(kind), text), length: uint32(len(text))}
	}
	return subject{kind: kind, hash: j.Hash(byte(kind), text)}
}

// Stamp returns the stamp of an object that is stored now.
func (j *Journal) Stamp() uint64 { return j.count.Load() }

// Len returns the number of purges that are remembered.
func (j *Journal) Len() int {
	j.mu.RLock()
	defer j.mu.RUnlock()
	return len(j.latest)
}

// Verdict is what purges have made of an object.
type Verdict struct {
	Removed bool
	// Expired is when a soft purge made it expire, if one did.
	Expired time.Time
}

// Check judges an object by the purges since its stamp.
func (j *Journal) Check(stamp uint64, key string, tags []string) (v Verdict) {
	j.mu.RLock()
	defer j.mu.RUnlock()
	if stamp < j.floor || stamp >= j.Stamp() {
		return Verdict{Removed: stamp < j.floor}
	}
	consider := func(kind Kind, text string) {
		s := j.subjectOf(kind, []byte(text))
		v.Removed = v.Removed || j.latest[s].number > stamp
		s.soft = true
		if e := j.latest[s]; e.number > stamp && (v.Expired.IsZero() || e.at < v.Expired.UnixNano()) {
			v.Expired = time.Unix(0, e.at)
		}
	}
	considerName := func(kind Kind, name string) {
		if consider(kind, name); j.hasDigests {
			sum := sha256.Sum256([]byte(name))
			consider(Digest, string(sum[:DigestSize]))
		}
	}
	consider(All, "")
	considerName(Key, key)
	for _, tag := range tags {
		considerName(Tag, tag)
	}
	for _, length := range j.lengths {
		if int64(length) > int64(len(key)) {
			break
		}
		consider(Prefix, key[:length])
	}
	return v
}

// Add puts purges in force at once, then waits until they would outlast a crash of the process or,
// with sync, of the machine. An error means that they may not.
func (j *Journal) Add(sync bool, purges ...Purge) error {
	j.mu.Lock()
	b := j.next
	b.sync = b.sync || sync
	for _, p := range purges {
		r := record{j.subjectOf(p.Kind, []byte(p.Text)), event{j.count.Add(1), p.At.UnixNano()}}
		r.soft = p.Soft
		if j.note(r); len(b.records) < j.capacity {
			b.records = append(b.records, r)
		} else {
			b.rewrite = true
		}
		if len(j.latest) > j.capacity {
			j.forget(0)
		}
	}
	j.mu.Unlock()
	return j.await(b)
}

// note needs the lock.
func (j *Journal) note(r record) {
	j.latest[r.subject], j.hasDigests = r.event, j.hasDigests || r.kind == Digest
	if at, known := slices.BinarySearch(j.lengths, r.length); r.kind == Prefix && !known {
		j.lengths = slices.Insert(j.lengths, at, r.length)
	}
}

// forget drops the purges that concern no object from the stamp least on, and returns the rest in
// order. If those fill more than half the capacity, the oldest go too, and with them every object
// from before them. It needs the lock.
func (j *Journal) forget(least uint64) []record {
	j.floor = max(j.floor, min(least, j.Stamp()), j.latest[subject{}].number)
	var kept []record
	for s, e := range j.latest {
		if e.number > j.floor {
			kept = append(kept, record{s, e})
		}
	}
	slices.SortFunc(kept, func(a, b record) int { return cmp.Compare(a.number, b.number) })
	if extra := len(kept) - j.capacity/2; extra > 0 {
		j.floor, kept = kept[extra-1].number, kept[extra:]
	}
	j.latest, j.lengths, j.hasDigests = make(map[subject]event, len(kept)), nil, false
	for _, r := range kept {
		j.note(r)
	}
	return kept
}
