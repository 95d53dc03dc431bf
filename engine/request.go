package engine

import (
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"slices"
	"time"
)

// Access says how far a request may use the cache.
type Access uint8

// The kinds of access.
const (
	// ReadWrite may be answered from the cache, and its response stored.
	ReadWrite Access = iota
	// ReadOnly may be answered from the cache, but its response is never stored.
	ReadOnly
	// Observe always goes to the origin. Modules still learn whether its key is
	// cached, and are asked to admit it if not.
	Observe
	// NoAccess goes to the origin; only request and finish hooks see it.
	NoAccess
)

// Outcome is how a request ended.
type Outcome uint8

// The outcomes.
const (
	OutcomeHit      Outcome = iota // answered from a fresh entry or another request's fetch
	OutcomeStale                   // answered from an expired entry
	OutcomeMiss                    // looked up, then sent to the origin
	OutcomeBypass                  // sent to the origin without using the cache
	OutcomeDenied                  // refused by a module or rule
	OutcomeAnswered                // answered by a module or rule
	OutcomeError                   // the origin failed
	outcomeCount
)

func (o Outcome) String() string {
	return [...]string{"hit", "stale", "miss", "bypass", "denied", "answered", "error"}[o]
}

// Reason names why something was not cached, as a short phrase. Modules and
// front ends declare their own beside these.
type Reason string

// The engine's own reasons.
const (
	ReasonNotInvited  Reason = "no module admitted it"
	ReasonNotStorable Reason = "this kind of request is never stored"
	ReasonNoLifetime  Reason = "the response has no lifetime"
	ReasonTooLarge    Reason = "larger than the cache's share allows"
	ReasonVoided      Reason = "purged while it was being fetched"
	ReasonSuperseded  Reason = "a later fetch ended first"
	ReasonFresh       Reason = "already cached or being fetched"
)

// Refusal is a Reason and the module that gave it, if one did.
type Refusal struct {
	Reason Reason
	Module string
}

// Detail is a protocol's own view of a request, as scripts see it. Built-in
// modules may look for further methods on it. Only Name and Field must work
// after the request has been answered.
type Detail interface {
	// Name is what users call the thing asked for: a domain, a key or a URL.
	Name() string
	// Field returns a property such as "qtype", or false if there is none.
	Field(name string) (Value, bool)
	// Method returns a function such as "header" or "answer", or nil. One that
	// answers the request keeps the answer and calls Request.Answer.
	Method(name string) func(args []Value) (Value, error)
}

// Varier is the Detail of a protocol whose entries have variants.
type Varier interface {
	// AppendVariant appends the request's values for a Draft.Vary. It may be
	// called under a lock.
	AppendVariant(dst []byte, vary string) []byte
}

// Route is the rule that matched a request.
type Route struct {
	// Name identifies the rule to users, and stays the same across reloads.
	Name string
	// Options holds, by module name, the settings that replace the module's own.
	Options map[string]Settings
}

// Request is one request on its way through a cache. A front end keeps one per
// reader and reuses it, setting the exported fields before each Lookup. It
// belongs to one goroutine at a time; hooks must not keep it or its slices.
type Request struct {
	// Key identifies the response, and everything that it depends on, in the same
	// way in every process. No key may be another key followed by a zero byte and more.
	Key []byte
	// Tags name what the response depends on, where that is known before the fetch.
	Tags   [][]byte
	Client netip.Addr
	Route  *Route
	Detail Detail
	Access Access
	// Job is set when the request repeats a recipe for the refresh queue.
	Job *Job
	// Internal marks any other request that the server makes of itself.
	Internal bool
	// Alone keeps the request from joining or leading a shared fetch.
	Alone bool
	// Unsent marks a request that the front end answers itself if the status is Pass.
	Unsent bool
	// Usable, if set, replaces "not yet expired" as the test of whether a found
	// entry can answer the request.
	Usable func(entry *Entry, now Instant) bool

	// Outcome is set by Lookup. The front end corrects it before Finish when it
	// serves a stale entry or the origin fails.
	Outcome Outcome
	// Length is the size that the origin stated for its response, if the front
	// end sets it between Lookup and Finish.
	Length int64

	lookupState
	stripe  int
	splits  []byte // what Split has added to the key
	fullKey []byte // Key and splits, when there are any
	variant []byte
}

// lookupState is what each Lookup starts afresh.
type lookupState struct {
	cache *Cache
	// chain is fixed at Lookup, so one set of modules sees the whole request.
	chain      *chain
	began, now Instant // of Lookup, and of the last Retry
	key        []byte
	hash       uint64
	found      *Entry
	joined     *Fill
	decision   decision
	refusal    Refusal
	staleAfter time.Duration
	mayBeStale bool
	// purges is the store's count of purges when the request joined a fill.
	purges uint64
	// ruling is the status that Settle was given.
	ruling Status
	script any
	pause
	// loaded is what was read from the tier, and release gives back its body.
	loaded  *Entry
	release func()
}

// decision is what hooks have made of a request; a later value overrules an earlier.
type decision uint8

const (
	undecided decision = iota
	decidedStale
	decidedBypass
	decidedAnswer
	decidedDeny
)

// Cache returns the cache that the request was looked up in.
func (r *Request) Cache() *Cache { return r.cache }

// Now is when the request was looked up.
func (r *Request) Now() Instant { return r.now }

// Hash identifies the key within this process. It is 0 during request hooks,
// which may still change the key, and for requests that skip the lookup.
func (r *Request) Hash() uint64 { return r.hash }

// Stripe is a number that differs between readers. State that is split by it
// is rarely shared between cores.
func (r *Request) Stripe() int { return r.stripe }

// IsInternal reports whether the server, not a client, made the request.
func (r *Request) IsInternal() bool { return r.Internal || r.Job != nil }

// Found returns the entry that the lookup found, fresh or not, or nil.
func (r *Request) Found() *Entry { return r.found }

// Renewal reports whether the response would replace an entry that is cached: one
// that has expired, is being refreshed, or that the client would not take.
func (r *Request) Renewal() bool { return r.found != nil }

// Joined reports whether the request shares another request's fetch.
func (r *Request) Joined() bool { return r.joined != nil }

// Refusal says why the request was denied, or its response not stored.
func (r *Request) Refusal() Refusal { return r.refusal }

// Bypass sends the request to the origin, past the cache. It is for hooks.
func (r *Request) Bypass(why Reason) { r.decide(decidedBypass, why) }

// Deny refuses the request. It is for hooks.
func (r *Request) Deny(why Reason) { r.decide(decidedDeny, why) }

// Answer says that the Detail now holds the answer. It is for hooks.
func (r *Request) Answer() { r.decide(decidedAnswer, "answered by a module") }

// UseStale answers the request from the expired entry that was found, if there
// is one. It is for miss hooks.
func (r *Request) UseStale() {
	if r.found != nil {
		r.decide(decidedStale, "")
	}
}

// AllowStale lets the front end answer from the expired entry that was found if
// the fetch fails or takes longer than after. It is for miss hooks.
func (r *Request) AllowStale(after time.Duration) { r.mayBeStale, r.staleAfter = r.found != nil, after }

// StaleAfter tells the front end what AllowStale allowed.
func (r *Request) StaleAfter() (after time.Duration, allowed bool) { return r.staleAfter, r.mayBeStale }

// Split gives the request an entry apart from requests with another text. It is
// for request hooks. Such entries are never prefetched, because nothing says
// what the text was made from.
func (r *Request) Split(text string) {
	r.splits = append(binary.AppendUvarint(append(r.splits, 0), uint64(len(text))), text...)
}

func (r *Request) decide(d decision, why Reason) {
	if d > r.decision {
		r.decision, r.refusal = d, Refusal{Reason: why}
	}
}

// credit names the module whose hook has just run, if it decided something.
func (r *Request) credit(module string) {
	if r.decision != undecided && r.refusal.Module == "" {
		r.refusal.Module = module
	}
}

// Clone returns a copy that shares no buffer with r, for finishing a miss after
// the reader has moved on. The caller gives it a Detail that lives as long.
func (r *Request) Clone() *Request {
	clone := new(Request)
	r.CloneInto(clone)
	return clone
}

// CloneInto is Clone for a caller that has the memory. The key is written over clone.Key.
func (r *Request) CloneInto(clone *Request) {
	r.release = nil                        // the clone may use the body for longer
	key := append(clone.Key[:0], r.Key...) //nolint:gocritic // it goes back into the clone
	*clone = *r
	clone.Key, clone.splits = key, slices.Clone(r.splits)
	clone.fullKey, clone.variant, clone.Tags = nil, nil, nil
	for _, tag := range r.Tags {
		clone.Tags = append(clone.Tags, slices.Clone(tag))
	}
	clone.joinKey()
}

func (r *Request) joinKey() {
	r.key = r.Key
	if len(r.splits) > 0 {
		r.fullKey = append(append(r.fullKey[:0], r.Key...), r.splits...)
		r.key = r.fullKey
	}
}

func (r *Request) fixKey() {
	r.joinKey()
	r.hash = maphash.Bytes(r.cache.store.seed, r.key)
}

// variantFor returns the request's values for vary, valid until the next call.
func (r *Request) variantFor(vary string) []byte {
	r.variant = r.variant[:0]
	if varier, ok := r.Detail.(Varier); ok {
		r.variant = varier.AppendVariant(r.variant, vary)
	}
	return r.variant
}
