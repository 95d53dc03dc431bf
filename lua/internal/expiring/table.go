// Package expiring is a table bounded in entries and bytes, whose entries expire.
package expiring

import (
	"container/heap"
	"container/list"
	"math"

	"github.com/hearthcache/hearth/engine"
)

// Never is the expiry of an entry that stays until it is pushed out.
const Never = engine.Instant(math.MaxInt64)

// entryOverhead is what an entry costs beside its key and text.
const entryOverhead = 256

// Table drops what has expired first, and then what was used longest ago. It is
// not safe for concurrent use.
type Table struct {
	maxEntries, maxBytes, bytes int

	entries map[string]*entry
	recency list.List // most recent first
	expiry  expiryHeap
}

type entry struct {
	key     string
	value   engine.Value
	expires engine.Instant
	recency *list.Element
	index   int // in the heap
}

func (e *entry) cost() int { return entryOverhead + len(e.key) + len(e.value.Text()) }

// New returns an empty table.
func New(maxEntries, maxBytes int) *Table {
	return &Table{maxEntries: maxEntries, maxBytes: maxBytes, entries: map[string]*entry{}}
}

// Get returns a live entry, which counts as a use.
func (t *Table) Get(key string, now engine.Instant) (value engine.Value, expires engine.Instant, found bool) {
	e := t.entries[key]
	if e == nil || e.expires <= now {
		return engine.Value{}, 0, false
	}
	t.recency.MoveToFront(e.recency)
	return e.value, e.expires, true
}

// Set stores a scalar. It reports false, and changes nothing, if that alone would overfill the table.
func (t *Table) Set(key string, value engine.Value, expires, now engine.Instant) bool {
	if (&entry{key: key, value: value}).cost() > t.maxBytes {
		return false
	}
	if e := t.entries[key]; e != nil {
		t.bytes += len(value.Text()) - len(e.value.Text())
		e.value, e.expires = value, expires
		t.recency.MoveToFront(e.recency)
		heap.Fix(&t.expiry, e.index)
	} else {
		e = &entry{key: key, value: value, expires: expires}
		e.recency = t.recency.PushFront(e)
		heap.Push(&t.expiry, e)
		t.entries[key] = e
		t.bytes += e.cost()
	}
	// Two for each one added keeps up with expiry, without a long pause.
	t.dropExpired(now, 2)
	for len(t.entries) > t.maxEntries || t.bytes > t.maxBytes {
		if t.dropExpired(now, 1) == 0 {
			oldest, _ := t.recency.Back().Value.(*entry)
			t.Delete(oldest.key)
		}
	}
	return true
}

// Delete removes an entry, if there is one.
func (t *Table) Delete(key string) {
	if e := t.entries[key]; e != nil {
		delete(t.entries, key)
		t.recency.Remove(e.recency)
		heap.Remove(&t.expiry, e.index)
		t.bytes -= e.cost()
	}
}

// Clear removes every entry.
func (t *Table) Clear() { *t = *New(t.maxEntries, t.maxBytes) }

// Len counts the live entries.
func (t *Table) Len(now engine.Instant) int {
	t.dropExpired(now, len(t.entries))
	return len(t.entries)
}

func (t *Table) dropExpired(now engine.Instant, most int) (dropped int) {
	for ; dropped < most && len(t.expiry) > 0 && t.expiry[0].expires <= now; dropped++ {
		t.Delete(t.expiry[0].key)
	}
	return dropped
}

type expiryHeap []*entry

func (h *expiryHeap) Len() int           { return len(*h) }
func (h *expiryHeap) Less(i, j int) bool { return (*h)[i].expires < (*h)[j].expires }

func (h *expiryHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (h *expiryHeap) Push(item any) {
	e, _ := item.(*entry)
	e.index = len(*h)
	*h = append(*h, e)
}

func (h *expiryHeap) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return e
}
