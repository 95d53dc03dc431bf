package engine

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"
)

// Packed is an entry apart from any process, as a snapshot or a second tier
// holds it. docs/snapshot.md has the encoding, which must stay readable.
type Packed struct {
	// Key includes what hooks split it by.
	Key   string
	Draft Draft

	splitLen int
}

// PlainKey returns the key that the front end gave.
func (p *Packed) PlainKey() string { return p.Key[:len(p.Key)-p.splitLen] }

const (
	packedOnce = 1 << iota
	packedNeverStale
	packedFlagLimit
)

// AppendHead appends the entry as of now, all but its Body, which the caller
// puts directly after it.
func (e *Entry) AppendHead(dst []byte, now Instant) []byte {
	more := e.more()
	var flags uint64
	if e.once {
		flags |= packedOnce
	}
	if e.neverStale {
		flags |= packedNeverStale
	}
	dst = binary.AppendUvarint(dst, flags)
	for _, d := range [...]time.Duration{now.Sub(e.born), e.Lifetime(), e.drops.Sub(e.expires)} {
		dst = binary.AppendVarint(dst, int64(d))
	}
	dst = binary.AppendUvarint(appendSized(dst, e.FullKey()), uint64(more.splitLen))
	dst = appendSized(appendSized(appendSized(dst, more.vary), more.variant), more.extra)
	dst = binary.AppendUvarint(dst, uint64(len(more.tags)))
	for _, tag := range more.tags {
		dst = appendSized(dst, tag)
	}
	return appendSized(dst, e.Value())
}

func appendSized[T string | []byte](dst []byte, text T) []byte {
	return append(binary.AppendUvarint(dst, uint64(len(text))), text...)
}

var errBadPacking = errors.New("malformed entry")

// Unpack reads what AppendHead and Body gave. Only Draft.Value refers to data.
// The age is negative for an entry born after the time given to AppendHead.
func Unpack(data []byte) (Packed, error) {
	var p Packed
	r, d := unpacker{rest: data}, &p.Draft
	flags := r.number(packedFlagLimit - 1)
	d.Once, d.NeverStale = flags&packedOnce != 0, flags&packedNeverStale != 0
	d.Age, d.Lifetime, d.Stale = r.duration(), r.duration(), r.duration()
	p.Key = string(r.sized())
	p.splitLen = r.number(len(p.Key))
	d.Vary, d.Variant, d.Extra = string(r.sized()), string(r.sized()), string(r.sized())
	for tags := r.number(len(r.rest)); tags > 0 && !r.failed; tags-- {
		d.Tags = append(d.Tags, string(r.sized()))
	}
	d.Value = r.sized()
	if r.failed || len(p.Key) > maxKeySize || d.Lifetime < 0 || d.Stale < 0 {
		return Packed{}, errBadPacking
	}
	if len(r.rest) > 0 {
		d.Body = slices.Clone(r.rest)
	}
	return p, nil
}

// unpacker gives zero values from its first failure on.
type unpacker struct {
	rest   []byte
	failed bool
}

func (r *unpacker) take(size int, valid bool) bool {
	if r.failed = r.failed || size <= 0 || !valid; r.failed {
		return false
	}
	r.rest = r.rest[size:]
	return true
}

func (r *unpacker) number(most int) int {
	if n, size := binary.Uvarint(r.rest); r.take(size, n <= uint64(most)) {
		return int(n)
	}
	return 0
}

func (r *unpacker) duration() time.Duration {
	if n, size := binary.Varint(r.rest); r.take(size, n >= int64(-Forever) && n <= int64(2*Forever)) {
		return time.Duration(n)
	}
	return 0
}

func (r *unpacker) sized() []byte {
	length := r.number(len(r.rest))
	if r.failed = r.failed || length > len(r.rest); r.failed {
		return nil
	}
	text := r.rest[:length:length]
	r.rest = r.rest[length:]
	return text
}

// Restore stores an entry that was saved earlier, without asking any hook, and
// reports whether it had time left and fitted. It does not notice purges, so it
// is for start-up only.
func (c *Cache) Restore(p *Packed) bool {
	now := c.engine.clock.Now()
	entry := newEntry(p.Key, p.splitLen, c.Hash(p.Key), &p.Draft, now)
	if entry.drops <= now {
		return false
	}
	var buffer [4]departure
	gone, refused := c.store.insert(buffer[:0], entry, nil, now)
	c.departed(gone)
	return refused == ""
}
