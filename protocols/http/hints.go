package http

import (
	"sync/atomic"
	"time"

	"github.com/hearthcache/hearth/engine"
)

// hintTime is how long a hint is believed.
const hintTime = 2 * time.Minute

// hint is something that a fetch showed of a key, and that no entry records.
type hint uint64

const (
	// hintPrivate: the response could not be stored.
	hintPrivate hint = iota + 1
	// hintPrivateWithCredentials: the same, for a request with credentials.
	hintPrivateWithCredentials
	// hintNeedsClient: the origin turned away a refresh that was made without the client.
	hintNeedsClient
)

// hints remembers a few thousand of them without a lock. One that is lost or mistaken costs only speed.
type hints struct {
	// A slot has half of the key's hash, and the second at which the hint ends.
	slots [8192]atomic.Uint64
}

func (h *hints) slot(lookup *engine.Request, kind hint) *atomic.Uint64 {
	return &h.slots[(lookup.Hash()+uint64(kind))%uint64(len(h.slots))]
}

func (h *hints) note(lookup *engine.Request, kind hint) {
	h.slot(lookup, kind).Store(lookup.Hash()>>32<<32 | uint64(uint32(lookup.Now().Add(hintTime)/engine.Instant(time.Second))))
}

func (h *hints) has(lookup *engine.Request, kind hint) bool {
	slot := h.slot(lookup, kind).Load()
	return slot>>32 == lookup.Hash()>>32 && uint32(slot) > uint32(lookup.Now()/engine.Instant(time.Second))
}

func (h *hints) forget(lookup *engine.Request, kind hint) {
	if h.has(lookup, kind) {
		h.slot(lookup, kind).Store(0)
	}
}

// privateHint returns the hint that says that requests like this one get private answers.
func (q *request) privateHint() hint {
	if q.personal() {
		return hintPrivateWithCredentials
	}
	return hintPrivate
}

func (q *request) knownPrivate() bool { return q.server.hints.has(q.lookup, q.privateHint()) }
