package resolver

import (
	"time"

	"github.com/hearthcache/hearth/engine"
	"github.com/hearthcache/hearth/protocols/dns/wire"
)

// Kind is a sort of thing that the resolver keeps. The numbers are stored in keys.
type Kind uint8

// The kinds.
const (
	// KindDelegation is a zone's servers as its parent gave them, or word that a name begins no zone.
	KindDelegation Kind = 1 + iota
	// KindKeys is a zone's validated keys, or word that it has none.
	KindKeys
	// KindAddress is the unvalidated answer for a name server's address.
	KindAddress
	// KindTarget is the answer for the target of a CNAME, validated if validation is on.
	KindTarget
	// KindReferral is the DS or denial that came with a referral, until it has been validated.
	KindReferral
)

func (k Kind) String() string {
	if names := [...]string{"", "delegation", "keys", "server address", "CNAME target", "referral"}; k > 0 && int(k) < len(names) {
		return names[k]
	}
	return "unknown"
}

// Key names something that the resolver keeps.
type Key struct {
	Kind   Kind
	Name   wire.Name
	Type   uint16
	Source uint64
}

// Item is what is kept under a key. Nobody writes to Value.
type Item struct {
	Value         []byte
	Born, Expires engine.Instant
	// Passing is set on what is not worth fetching ahead of time.
	Passing bool
}

// Cache is the server's own, so that what the resolver keeps is bounded, saved, purged and
// prefetched with the answers. Values come back from files, and may be any bytes.
type Cache interface {
	// Get returns only what is fresh. With demand, a client is behind the call.
	Get(key Key, demand bool) (Item, bool)
	Put(key Key, item Item, demand bool)
	// Purges grows with every purge.
	Purges() uint64
}

type localKey struct {
	kind  Kind
	rtype uint16
	name  string
}

// get prefers what the task has found out itself, which holds for it whatever its TTL.
func (t *task) get(kind Kind, name wire.Name, rtype uint16) (Item, bool) {
	if item, found := t.learnt[localKey{kind, rtype, string(name)}]; found || t.Trace != nil {
		return item, found && item.Value != nil
	}
	item, found := t.host.Cache.Get(Key{kind, name, rtype, t.Source}, !t.renewing)
	return item, found && item.Expires > t.FreshUntil
}

func (t *task) put(kind Kind, name wire.Name, rtype uint16, item Item) {
	item.Born = t.host.Clock.Now()
	if t.note(kind, name, rtype, item); t.Trace == nil && item.Expires > item.Born {
		t.host.Cache.Put(Key{kind, name, rtype, t.Source}, item, !t.renewing)
	}
}

// note is put for this task alone. An item with no value hides what the cache holds.
func (t *task) note(kind Kind, name wire.Name, rtype uint16, item Item) {
	if t.learnt == nil {
		t.learnt = map[localKey]Item{}
	}
	t.learnt[localKey{kind, rtype, string(name)}] = item
}

// after returns when a TTL that begins now ends, under cache.max_ttl.
func (t *task) after(ttl uint32) engine.Instant {
	return t.host.Clock.Now().Add(time.Duration(min(ttl, t.settings.MaxTTL)) * time.Second)
}

// until returns the whole seconds left to an instant.
func (t *task) until(expires engine.Instant) uint32 {
	return uint32(max(expires.Sub(t.host.Clock.Now()), 0) / time.Second)
}

// format begins each value. To the rest of the server it reads as an answer with no traits.
const format = 0x10
