package engine

import (
	"slices"
	"sync/atomic"
	"time"
)

// Forever is the longest lifetime; longer ones are cut to it.
const Forever = 50 * 365 * 24 * time.Hour

// Draft is a response on its way into the cache. Store hooks may change
// Lifetime, Stale and Tags, or Refuse it.
type Draft struct {
	// Value is copied into the entry. Body is taken over instead, so a large
	// payload is held once and can be shared by the entry that renews it.
	Value, Body []byte
	// Length is the size of a body that has not arrived yet, if known.
	Length int64
	// InParts is set if that body is kept apart, by StorePart, and so need not fit in an entry.
	InParts bool

	// Age is how old the response already is. Lifetime counts from its birth.
	Age, Lifetime time.Duration
	// MaxLifetime, if not 0, caps whatever hooks make of Lifetime and Stale together.
	MaxLifetime time.Duration
	// Unstated is set when the origin gave no lifetime and did not forbid
	// caching, so that a module may choose one.
	Unstated bool
	// Stale is how long the entry is kept after it expires.
	Stale time.Duration
	// NeverStale is set when the origin forbids answers from an expired entry.
	NeverStale bool

	// Tags are added to the request's.
	Tags []string
	// Vary tells the front end which parts of a request choose the variant, and
	// Variant is their value. Complete fills in Variant.
	Vary, Variant string
	// Extra is what the origin needs, beside the key, to repeat the request.
	Extra string
	// Once is set when the request must not be repeated without its client.
	Once bool
	// Local keeps the response out of snapshots and from other nodes, as befits a cached failure.
	Local bool

	refusal  Refusal
	reviewed bool
}

// Refuse keeps the response out of the cache. The client is still served.
func (d *Draft) Refuse(why Reason) {
	if d.refusal.Reason == "" {
		d.refusal.Reason = why
	}
}

// Size is the size of the payload, as far as it is known.
func (d *Draft) Size() int64 { return int64(len(d.Value)) + max(int64(len(d.Body)), d.Length) }

// Entry is a stored response. It never changes, so anyone may keep and read it
// without a lock; nobody may write to the slices that it returns.
type Entry struct {
	// What a hit reads comes first, to share a cache line.
	next    atomic.Pointer[Entry] // hash chain; written under the shard's lock
	hash    uint64
	data    []byte // key, then value
	expires Instant
	extras  *entryExtras
	keyLen  uint32
	uses    atomic.Uint32 // S3-FIFO's count of recent hits

	// prefetch is the job that stored the entry, until it has been used or wasted.
	prefetch atomic.Pointer[Job]
	// demanded is the second in which demand hooks last heard of the entry.
	demanded atomic.Uint32
	// refreshAt is the first second in which another refresh may be queued.
	refreshAt   atomic.Uint32
	born, drops Instant

	// Guarded by the eviction order's lock.
	older, newer *Entry
	queue        queueID

	once, neverStale, local bool
	// tiered says what the tier has heard of the entry.
	tiered atomic.Uint32
	// varies spares a hit the look at extras, which lie elsewhere in memory.
	varies bool

	// Guarded by the shard's lock.
	linked    bool
	heapIndex int32
}

// entryExtras is what a small answer does without.
type entryExtras struct {
	body                 []byte
	tags                 []string
	vary, variant, extra string
	splitLen             int
}

// Key returns the key that the front end gave, without what hooks split it by.
func (e *Entry) Key() []byte {
	end := int(e.keyLen) - e.more().splitLen
	return e.data[:end:end]
}

// FullKey returns the key with what hooks split it by.
func (e *Entry) FullKey() []byte { return e.data[:e.keyLen:e.keyLen] }

func (e *Entry) more() entryExtras {
	if e.extras == nil {
		return entryExtras{}
	}
	return *e.extras
}

// Hash is the Request.Hash of the requests that the entry answers.
func (e *Entry) Hash() uint64 { return e.hash }

// Value returns Draft.Value.
func (e *Entry) Value() []byte { return e.data[e.keyLen:len(e.data):len(e.data)] }

// Body returns Draft.Body.
func (e *Entry) Body() []byte { return e.more().body }

// Size is the size of the payload.
func (e *Entry) Size() int64 { return int64(len(e.Value()) + len(e.Body())) }

// Tags returns the tags of the request and the draft.
func (e *Entry) Tags() []string { return e.more().tags }

// Vary returns Draft.Vary.
func (e *Entry) Vary() string { return e.more().vary }

// Variant tells apart the entries of one key. It is empty if they do not vary.
func (e *Entry) Variant() string { return e.more().variant }

// variantID places an entry among those of its key.
type variantID struct{ vary, variant string }

func (e *Entry) variantID() variantID {
	more := e.more()
	return variantID{more.vary, more.variant}
}

// displaces reports whether entries of one key with these ids cannot both be stored.
func (v variantID) displaces(other variantID) bool {
	return v.vary != other.vary || v.variant == other.variant
}

// Born is when the origin made the response.
func (e *Entry) Born() Instant { return e.born }

// Expires is the first instant at which the entry is no longer fresh.
func (e *Entry) Expires() Instant { return e.expires }

// Lifetime is the whole time for which the entry is fresh.
func (e *Entry) Lifetime() time.Duration { return e.expires.Sub(e.born) }

// NeverStale returns Draft.NeverStale.
func (e *Entry) NeverStale() bool { return e.neverStale }

// Local returns Draft.Local.
func (e *Entry) Local() bool { return e.local }

// Repeatable reports whether the entry's request may be prefetched.
func (e *Entry) Repeatable() bool { return !e.once }

// Recipe describes the entry's request to its origin.
func (e *Entry) Recipe() Recipe { return Recipe{Key: string(e.Key()), Extra: e.more().extra} }

// Matches reports whether the entry is the variant that req asks for.
func (e *Entry) Matches(req *Request) bool {
	return !e.varies || string(req.variantFor(e.extras.vary)) == e.extras.variant
}

// Draft returns a draft that would make the same entry at now.
func (e *Entry) Draft(now Instant) Draft {
	more := e.more()
	return Draft{
		Value: e.Value(), Body: more.body,
		Age: now.Sub(e.born), Lifetime: e.Lifetime(), Stale: e.drops.Sub(e.expires), NeverStale: e.neverStale,
		Tags: slices.Clone(more.tags), Vary: more.vary, Variant: more.variant, Extra: more.extra, Once: e.once, Local: e.local,
	}
}

func newEntry[Key string | []byte](key Key, splitLen int, hash uint64, draft *Draft, now Instant) *Entry {
	e := allocateEntry(len(key) + len(draft.Value))
	e.hash, e.data, e.keyLen = hash, append(append(e.data, key...), draft.Value...), uint32(len(key)) // Lookup bounds keys
	e.once, e.neverStale, e.local = draft.Once || splitLen > 0, draft.NeverStale, draft.Local
	e.born = now.Add(-clampLifetime(draft.Age))
	e.expires = e.born.Add(draft.lifetime())
	e.drops = e.expires.Add(draft.stale())
	if len(draft.Body) > 0 || len(draft.Tags) > 0 || draft.Vary != "" || draft.Extra != "" || splitLen > 0 {
		e.varies, e.extras = draft.Vary != "", &entryExtras{
			body: draft.Body, tags: slices.Compact(slices.Sorted(slices.Values(draft.Tags))),
			vary: draft.Vary, variant: draft.Variant, extra: draft.Extra, splitLen: splitLen,
		}
	}
	return e
}

func clampLifetime(d time.Duration) time.Duration { return min(max(d, 0), Forever) }

func (d *Draft) lifetime() time.Duration {
	if d.MaxLifetime != 0 {
		return clampLifetime(min(d.Lifetime, d.MaxLifetime))
	}
	return clampLifetime(d.Lifetime)
}

func (d *Draft) stale() time.Duration {
	if d.MaxLifetime != 0 {
		return clampLifetime(min(d.Stale, d.MaxLifetime-d.lifetime()))
	}
	return clampLifetime(d.Stale)
}

// What an entry costs beyond its bytes: its struct and its slots in the index,
// the expiry heap and the ghost list; its extras; each tag's slot in the tag index.
const (
	entryOverhead  = 128 + 16 + 24 + 16
	extrasOverhead = 112
	tagOverhead    = 64
)

// cost is what the entry counts for against the cache's size.
func (e *Entry) cost() int64 {
	cost := entryOverhead + cap(e.data)
	if x := e.extras; x != nil {
		cost += extrasOverhead + cap(x.body) + len(x.vary) + len(x.variant) + len(x.extra)
		for _, tag := range x.tags {
			cost += tagOverhead + len(tag)
		}
		if x.splitLen > 0 {
			cost += tagOverhead
		}
	}
	return int64(cost)
}

// second returns the instant as a count of whole seconds.
func (i Instant) second() uint32 {
	return uint32(i / Instant(time.Second)) // good until 2106
}
