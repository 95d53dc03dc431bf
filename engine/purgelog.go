package engine

import (
	"sync"
	"sync/atomic"
)

const (
	purgeSlots = 1 << 14
	// purgeLogSize is how many purges are remembered by name. A fetch that outlasts
	// more than that may be voided needlessly.
	purgeLogSize = 1 << 17
)

// purgeLog remembers the keys and tags that were purged last, so that a fill can
// be voided by a tag that only its response reveals. Purges are numbered from 1
// and kept in a ring. Those whose hashes share a slot form a chain, newest first.
// Reads need no lock.
type purgeLog struct {
	// mu guards writes. Whoever holds it keeps purges from beginning.
	mu     sync.Mutex
	count  atomic.Uint64
	newest [purgeSlots]atomic.Uint64
	// ring is made for the first purge, before that is entered in newest.
	ring *[purgeLogSize]purgeRecord
}

type purgeRecord struct{ hash, older atomic.Uint64 }

func (p *purgeLog) add(hash uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ring == nil {
		p.ring = new([purgeLogSize]purgeRecord)
	}
	// Counting first lets a reader see that the record in this place is lost.
	number, slot := p.count.Add(1), &p.newest[hash%purgeSlots]
	record := &p.ring[number%purgeLogSize]
	record.hash.Store(hash)
	record.older.Store(slot.Load())
	slot.Store(number)
}

// since reports whether the hash was purged after the first count purges. If the
// ring no longer says, it may have been.
func (p *purgeLog) since(hash, count uint64) bool {
	for number := p.newest[hash%purgeSlots].Load(); number > count; {
		record := &p.ring[number%purgeLogSize]
		purged, older := record.hash.Load(), record.older.Load()
		if purged == hash || p.count.Load() >= number+purgeLogSize {
			return true
		}
		number = older
	}
	return false
}
